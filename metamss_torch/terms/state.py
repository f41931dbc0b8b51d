"""Slow states: signals with an equation and no measurement."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .equation import Equation
from .factor import signal_text
from .term import Term


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A signal that follows one input by an equation of its own, and that terms read.

    Most are low-pass copies: ``s(k) = a*s(k-1) + (1 - a)*x(k)``.

    Attributes
    ----------
    name, input : str
    time_constant : float
        In samples, ``-1 / log(a)``. For another equation, that of its slowest pole at the means.
    terms, coef
        The terms and coefficients of the state's equation, as for a model.
    """

    name: str
    input: str
    equation: Equation
    time_constant: float
    level: float | None = None  # where it is thought to rest, if not at its input's mean

    @classmethod
    def low_pass(cls, name: str, source: str, time_constant: float) -> State:
        """A low-pass copy of an input, which settles at the input's own level."""
        share = -math.expm1(-1 / time_constant)
        terms = Term(((name, 1),)), Term(((source, 0),))
        return cls(
            name, source, Equation(terms, np.array([1 - share, share])), float(time_constant)
        )

    @classmethod
    def of(cls, name: str, source: str, equation: Equation, levels: Mapping[str, float]) -> State:
        """A state with any equation in itself and its input, which lie about these levels."""
        polynomial = np.eye(1, equation.max_lag + 1)[0]
        for (signal, lag), slope in equation.at_rest(levels)[1].items():
            polynomial[lag] -= slope * (signal == name)
        slowest = np.abs(np.roots(np.nan_to_num(polynomial))).max(initial=1e-300)
        time_constant = -1 / math.log(slowest) if slowest < 1 else math.inf
        return cls(name, source, equation, time_constant, levels[name])

    @property
    def grown(self) -> bool:
        """Whether the state's equation was searched for, so that it is not a low-pass copy."""
        return self.level is not None

    @property
    def terms(self) -> list[Term]:
        """The terms of the state's equation."""
        return list(self.equation.terms)

    @property
    def coef(self) -> np.ndarray:
        """The coefficients, shape (terms,)."""
        return self.equation.coef.copy()

    def named(self, name: str) -> State:
        """The same state under another name."""
        return replace(self, name=name, equation=self.equation.renamed({self.name: name}))

    def __repr__(self) -> str:
        equation = self.equation.text(signal_text(self.name, 0))
        return f"{equation}  [time constant {self.time_constant:.3g} samples]"


States = tuple[State, ...]


def states_in(equations: Iterable[Equation], states: States) -> States:
    """The states that the equations read."""
    read = {name for equation in equations for name in equation.signals}
    return tuple(state for state in states if state.name in read)


def depth_of(states: States) -> int:
    """How far back the states' own equations read, and at least one sample."""
    return max([1, *(state.equation.max_lag for state in states)])


def state_names(sources: Iterable[str], taken: Collection[str]) -> list[str]:
    """A name for a state of each of these inputs: ``x_slow``, then ``x_slow2``, and so on."""
    names, used = [], set(taken)
    for source in sources:
        options = (f"{source}_slow{n if n > 1 else ''}" for n in itertools.count(1))
        names.append(next(name for name in options if name not in used))
        used.add(names[-1])
    return names
