"""The right-hand side of one output's difference equation."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from .factor import Applied, Factor, Variable, variables_in
from .term import Term, term_of


@dataclass(frozen=True, eq=False)
class Equation:
    """Terms and their coefficients, shape (terms,)."""

    terms: tuple[Term, ...]
    coef: np.ndarray

    @classmethod
    def of(cls, coefficients: Mapping[Term, float]) -> Equation:
        """Build an equation in the mapping's order."""
        return cls(tuple(coefficients), np.array(list(coefficients.values()), dtype=np.float64))

    def as_dict(self) -> dict[Term, float]:
        """Each term's coefficient."""
        return dict(zip(self.terms, self.coef.tolist(), strict=True))

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def max_lag(self) -> int:
        """The longest lag of any term."""
        return max((term.max_lag for term in self.terms), default=0)

    @property
    def signals(self) -> list[str]:
        """The signals that the terms read, in order of appearance."""
        return list(dict.fromkeys(name for term in self.terms for name, _ in term.variables))

    def with_functions(self, change: Callable[[Applied], Applied]) -> Equation:
        """The equation with a change made to each function. Terms that become equal add up."""
        total: dict[Term, float] = defaultdict(float)
        for term, coef in zip(self.terms, self.coef.tolist(), strict=True):
            total[term.with_functions(change) if term.functions else term] += coef
        return Equation.of(total)

    def renamed(self, names: Mapping[str, str]) -> Equation:
        """The equation with other names for some signals. Terms that become equal add up."""
        total: dict[Term, float] = defaultdict(float)
        for term, coef in self.as_dict().items():
            total[term_of(tuple((names.get(f[0], f[0]), *f[1:]) for f in term.factors))] += coef
        return Equation.of(total)

    def sorted(self) -> Equation:
        """The same equation with the simplest terms first."""
        places = sorted(range(len(self)), key=[term.order for term in self.terms].__getitem__)
        return Equation(tuple([self.terms[i] for i in places]), self.coef[places])

    def without(self, signals: Collection[str]) -> Equation:
        """The equation that remains when these signals are zero."""
        if not signals:
            return self
        pairs = self.as_dict().items()
        return Equation.of(
            {t: c for t, c in pairs if all(n not in signals for n, _ in t.variables)}
        )

    def uncentred(self, offsets: Mapping[str, float], output: str) -> Equation:
        """Rewrite an equation in ``signal - offset`` as one in the signals themselves.

        Factors that apply a function are left as they are.
        """
        total: dict[Term, float] = defaultdict(float)
        if output in offsets:
            total[Term()] = offsets[output]
        shifts = tuple(offsets.items())
        for term, coef in zip(self.terms, self.coef.tolist(), strict=True):
            for part, weight in _multiplied_out(term, shifts):
                total[part] += coef * weight
        return Equation.of(total)

    def at_rest(self, levels: Mapping[str, float]) -> tuple[float, dict[Variable, float]]:
        """The value, and the slope by each lagged signal, with every signal held at its level."""
        value, slopes = 0.0, defaultdict[Variable, float](float)
        for term, coef in self.as_dict().items():
            pairs = [_value_and_slope(f, np.float64(levels[f[0]])) for f in term.factors]
            factors = np.array([factor_value for factor_value, _ in pairs])
            value += coef * factors.prod()
            for i, factor in enumerate(term.factors):
                slope = coef * pairs[i][1] * np.delete(factors, i).prod()
                for variable, sign in zip(variables_in(factor), (1, -1), strict=False):
                    slopes[variable] += sign * slope
        return value, slopes

    def text(self, left: str) -> str:
        """The equation as one line."""
        parts = [
            f"{'-' if coef < 0 else '+'} {abs(coef):.5g}" + (f"*{term}" if term.factors else "")
            for term, coef in self.as_dict().items()
        ]
        right = " ".join(parts).removeprefix("+ ") or "0"
        return f"{left} = {'-' + right[2:] if right[0] == '-' else right}"


@functools.lru_cache(maxsize=2**14)
def _multiplied_out(term: Term, shifts: tuple[tuple[str, float], ...]) -> list[tuple[Term, float]]:
    """A term of signals less their offsets, as terms of the signals and their weights."""
    offsets, parts = dict(shifts), []
    plain = [f[0] in offsets and f not in term.functions for f in term.factors]
    for kept in itertools.product(*((True, False) if shifted else (True,) for shifted in plain)):
        pairs = list(zip(term.factors, kept, strict=True))
        weight = math.prod(-offsets[factor[0]] for factor, keep in pairs if not keep)
        parts.append((term_of(tuple(factor for factor, keep in pairs if keep)), weight))
    return parts


def _value_and_slope(factor: Factor, level: np.float64) -> tuple[float, float]:
    return factor.value_and_slope(lambda _: level) if isinstance(factor, Applied) else (level, 1.0)
