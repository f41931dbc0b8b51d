"""One output's candidate terms, with their costs and the equations that they make."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from ..fitting.compliance import complying
from ..fitting.shapes import Spread, spreads_of
from ..records import Records, rows_of
from ..search.request import HEREDITY, OTHERS, SCREENING, Request
from ..solvers.qr import Triangle
from ..terms import Dictionary, Equation, Term
from . import centring


@dataclass(frozen=True, eq=False)
class Candidates:
    """One output's candidate terms, on signals that may have been centred."""

    records: Records
    dictionary: Dictionary
    segments: np.ndarray
    request: Request
    cost: np.ndarray  # (candidates,): each term's critical value, which is zero if it is forced
    cap: int  # the most terms in a model
    width: int  # the most terms in an agent before pruning
    evidence: int  # the sample size in significance tests
    offsets: Mapping[str, float] = field(default_factory=dict)  # that were taken from the signals
    given: Request | None = None  # the request from before that

    @property
    def n_forced(self) -> int:
        """How many of the first candidates are in every structure."""
        return len(self.request.include)

    @property
    def error_rate(self) -> float:
        """The chance of keeping a spurious term."""
        return self.request.error_rate

    @cached_property
    def rows(self) -> np.ndarray:
        """The samples that are fitted, shape (rows,)."""
        return rows_of(self.segments)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The candidates, in the order of their numbers."""
        return self.dictionary.terms(range(len(self.dictionary)))

    @cached_property
    def costs(self) -> dict[Term, float]:
        """Every candidate's cost."""
        return dict(zip(self.terms, self.cost.tolist(), strict=True))

    @cached_property
    def spreads(self) -> dict[str, Spread]:
        """The spread of values of each signal that functions may be applied to."""
        return spreads_of(self.records, self.request.functions)

    def cost_of(self, terms: Iterable[Term], nonlinear: float = 1) -> float:
        """The summed cost of some terms, with each nonlinear one's multiplied by ``nonlinear``.

        One that was screened out costs as much as any.
        """
        total = 0.0
        for term in terms:
            if (cost := self.costs.get(term)) is None:
                cost = self.request.function_cost(term) if term.functions else None
                cost = cost or float(self.cost.max())
            total += cost * (1 if term.linear else nonlinear)
        return total

    def fitted(self, structures: Iterable[np.ndarray]) -> list[Equation]:
        """Fit structures by QR, simplest term first, without any that it cannot tell apart."""
        return self.fits([sorted(map(self.terms.__getitem__, terms)) for terms in structures])

    def fits(self, groups: Sequence[Sequence[Term]]) -> list[Equation]:
        """Fit each group of terms by QR, in its own order."""
        every = (term for terms in groups for term in terms)
        return [*map(Triangle.of(every, self.records, self.rows).fit, groups)] if groups else []

    def equation(self, structure: np.ndarray, coef: np.ndarray) -> Equation:
        """The equation of a padded structure and its coefficients, both of shape (terms,)."""
        kept = structure < len(self.terms)
        return Equation(
            tuple([self.terms[i] for i in structure[kept].tolist()]), coef[kept]
        ).sorted()

    def restored(self, equation: Equation, output: str) -> Equation | None:
        """An equation in the user's units, unless that breaks what was asked for."""
        return centring.restored(equation, self.offsets, output, self.given or self.request)

    def complying(self, equation: Equation) -> Equation:
        """A least squares equation moved to keep to what is known of the plant, if it can."""
        return (complying((equation,), self.records) or (equation,))[0]

    def favouring(self, structure: np.ndarray) -> np.ndarray:
        """Each candidate's cost, with cheaper products of a structure's linear terms.

        This is heredity: systems tend to be nonlinear in the signals that they are linear in. These
        products are few, so they can be tested at a higher level at the same overall error rate.
        """
        factors, degrees = self.dictionary.factors, self.dictionary.degrees
        is_linear = self.dictionary.linear & (degrees == 1)
        linear = [i for i in structure.tolist() if i < len(factors) and is_linear[i]]
        eligible = np.isin(factors, [0, *factors[linear, -1]]).all(axis=1) & (degrees == 2)
        favoured = eligible * HEREDITY * self.error_rate / (eligible.sum() + 1)
        costs, each = np.unique(self.cost + 1j * favoured, return_inverse=True)  # which are few
        levels = np.maximum(special.chdtrc(1, costs.real) * OTHERS / SCREENING, costs.imag)
        return special.chdtri(1, levels)[each] * np.sign(self.cost)
