"""Slow states: signals with an equation and no measurement."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from .equation import Equation
from .factor import signal_text
from .term import Term


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A low-pass copy of an input, ``s(k) = a*s(k-1) + b*x(k)``, which terms read as a signal.

    Attributes
    ----------
    name, input : str
    time_constant : float
        In samples: ``a = exp(-1 / time_constant)``.
    terms, coef
        Those of its own equation, as for a model.
    """

    name: str
    equation: Equation

    @classmethod
    def low_pass(cls, name: str, source: str, time_constant: float) -> State:
        """The copy of an input that settles at the input's own level."""
        share = -math.expm1(-1 / time_constant)
        terms = Term(((name, 1),)), Term(((source, 0),))
        return cls(name, Equation(terms, np.array([1 - share, share])))

    @property
    def terms(self) -> list[Term]:
        """Its own past, and then its input."""
        return list(self.equation.terms)

    @property
    def coef(self) -> np.ndarray:
        """The coefficients, shape (terms,)."""
        return self.equation.coef.copy()

    @property
    def input(self) -> str:
        """The signal that it follows."""
        return self.equation.signals[-1]

    @property
    def time_constant(self) -> float:
        """The samples in which it forgets all but 1/e of its past."""
        return -1 / math.log1p(-self.equation.coef[1])

    def named(self, name: str) -> State:
        """The same state under another name."""
        return State(name, self.equation.renamed({self.name: name}))

    def __repr__(self) -> str:
        equation = self.equation.text(signal_text(self.name, 0))
        return f"{equation}  [time constant {self.time_constant:.3g} samples]"


States = tuple[State, ...]


def states_in(equations: Iterable[Equation], states: States) -> States:
    """Those of the states that the equations read."""
    read = {name for equation in equations for name in equation.signals}
    return tuple(state for state in states if state.name in read)


def state_names(sources: Iterable[str], taken: Collection[str]) -> list[str]:
    """A name for a state of each of these inputs: ``x_slow``, then ``x_slow2``, and so on."""
    names: list[str] = []
    for source in sources:
        options = (f"{source}_slow{n if n > 1 else ''}" for n in range(1, 2**31))
        names.append(next(name for name in options if name not in taken and name not in names))
    return names
