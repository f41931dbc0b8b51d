"""From a user's lags and constraints to the candidates that a search chooses among."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import special

from ..engine.gram import Gram
from ..engine.interruptible import interruptible_gram
from ..engine.least_squares import coefficients, solve
from ..engine.qr import Triangle
from ..engine.regressors import Rows
from ..engine.shortlist import FULL_GRAM_LIMIT, shortlist
from ..fitting.compliance import complying
from ..fitting.evidence import term_costs
from ..fitting.shapes import Spread, spreads_of
from ..records import Records, rows_of
from ..terms import Dictionary, Equation, Term
from .objective import Space
from .request import HEREDITY, OTHERS, SCREENING, Request

# The most terms in a model when the user sets no cap.
DEFAULT_CAP = 64


class TooLittleData(ValueError):
    """The records cannot support a search."""


class KnowledgeUnmet(TooLittleData):
    """No model that was found keeps to what is known of the plant."""


class DependentInclude(TooLittleData):
    """An included term adds nothing to the other included ones."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """One output's candidate terms, with their Gram matrix on the search's device."""

    records: Records
    dictionary: Dictionary
    segments: np.ndarray
    gram: Gram
    space: Space
    request: Request

    @property
    def error_rate(self) -> float:
        """The chance of keeping a spurious term."""
        return self.request.error_rate

    @property
    def rows(self) -> np.ndarray:
        """The samples that are fitted, shape (rows,)."""
        return rows_of(self.segments)

    @cached_property
    def costs(self) -> dict[Term, float]:
        """Every candidate's cost, which is zero if it is forced."""
        terms = self.dictionary.terms(range(self.space.n))
        return dict(zip(terms, self.space.cost[:-1].tolist(), strict=True))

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
                cost = cost or max(self.costs.values())
            total += cost * (1 if term.linear else nonlinear)
        return total

    def terms(self, structures: torch.Tensor) -> list[tuple[Term, ...]]:
        """Each structure's terms, simplest first."""
        rows = [[i for i in row if i < self.space.n] for row in structures.tolist()]
        used = sorted({i for row in rows for i in row})
        term = dict(zip(used, self.dictionary.terms(used), strict=True))
        rank = {i: place for place, i in enumerate(sorted(used, key=term.__getitem__))}
        return [tuple(term[i] for i in sorted(row, key=rank.__getitem__)) for row in rows]

    def fitted(self, groups: Sequence[Sequence[Term]]) -> list[Equation]:
        """Fit each group of terms by QR, without any that it cannot tell apart."""
        every = (term for terms in groups for term in terms)
        return Triangle.of(every, self.records, self.rows, self.gram.rhs.device).fits(groups)

    def complying(self, equation: Equation) -> Equation:
        """A least squares equation moved to keep to what is known of the plant, if it can."""
        return (complying((equation,), self.records) or (equation,))[0]

    def roughly_fitted(self, structures: torch.Tensor) -> list[Equation]:
        """Each structure's equation as the search saw it, from the Gram matrix."""
        return self.equations(*coefficients(self.gram, structures)[:2])

    def equations(self, structures: torch.Tensor, coef: torch.Tensor) -> list[Equation]:
        """Equations from structures and coefficients in the data's units, (models, terms)."""
        terms, n = list(self.costs), self.space.n
        return [
            Equation.of({terms[i]: c for i, c in zip(row, values, strict=True) if i < n}).sorted()
            for row, values in zip(structures.tolist(), coef.tolist(), strict=True)
        ]

    def favouring(self, structure: torch.Tensor) -> Candidates:
        """The candidates with cheaper products of a structure's linear terms, (1, terms).

        This is heredity: systems tend to be nonlinear in the signals that they are linear in. These
        products are few, so they can be tested at a higher level at the same overall error rate.
        """
        factors, degrees = self.dictionary.factors, self.dictionary.degrees
        is_linear = self.dictionary.linear & (degrees == 1)
        linear = [i for i in structure[0].tolist() if i < self.space.n and is_linear[i]]
        eligible = np.isin(factors, [0, *factors[linear, -1]]).all(axis=1) & (degrees == 2)
        levels = special.chdtrc(1, self.space.cost.cpu().numpy())
        favoured = np.append(eligible, False) * HEREDITY * self.error_rate / (eligible.sum() + 1)
        critical = special.chdtri(1, np.maximum(levels * OTHERS / SCREENING, favoured))
        cost = torch.as_tensor(critical, device=self.space.cost.device) * self.space.cost.sign()
        return replace(self, space=replace(self.space, cost=cost))


def gather_candidates(
    records: Records,
    request: Request,
    device: torch.device,
    stop: Callable[[], bool] = lambda: False,
    whole: bool = False,
) -> Candidates:
    """Build the Gram matrix for the first output, without zero or duplicate candidates.

    With ``whole``, models have no default cap and an agent may hold every candidate.
    """
    dictionary, n_forced = request.dictionary(records.names), len(request.include)
    if len(dictionary) == 0:
        raise ValueError("No candidate terms are left: check the lags, intercept and exclude.")
    segments = records.segments(dictionary.variables)
    rows = rows_of(segments)
    if len(rows) < max(n_forced, 1) + 2:
        raise TooLittleData(f"The lags and gaps leave only {len(rows)} rows to fit.")
    cost, polynomial = np.zeros(len(dictionary)), dictionary.polynomial
    cost[polynomial] = term_costs(dictionary.take(polynomial), SCREENING * request.error_rate)
    cost[~polynomial] = [*map(request.function_cost, dictionary.terms(np.flatnonzero(~polynomial)))]
    cost[:n_forced] = 0
    # Tests mean little once a model has nearly as many terms as there are rows.
    default_cap = len(rows) if whole else min(DEFAULT_CAP, len(rows) // 3)
    cap = max(min(request.max_terms or default_cap, len(rows) - 2), n_forced, 1)
    gram = None
    if len(dictionary) > FULL_GRAM_LIMIT:
        at = Rows.of(records, rows, device)
        visited, gram = shortlist(at, dictionary, cost, n_forced, cap, stop)
        dictionary, cost = dictionary.take(visited), cost[visited]
    if gram is None:
        gram, segments = interruptible_gram(records, device, dictionary, segments, n_forced, stop)
    rows = rows_of(segments)
    # Tests count uneven weights as fewer rows.
    gram = gram._replace(rows=max(records.effective_rows(rows), min(len(rows), cap + 2)))
    keep = gram.distinct()
    if n_forced:
        forced = solve(gram, torch.arange(n_forced, device=device)[None]).structures[0]
        lost = ((forced == len(dictionary)) | ~keep[:n_forced]).nonzero()
        if len(lost):
            raise DependentInclude(
                f"include lists {request.include[int(lost[0])]}, but on this data it is zero or "
                "a combination of the other included terms."
            )
    keep[0] |= ~keep.any()
    index = keep.nonzero()[:, 0]
    kept = index.cpu().numpy()
    cap = min(cap, len(kept))
    width = len(rows) - 2 if whole else min(cap + max(32, cap // 2), 2 * len(rows) // 3)
    costs = torch.as_tensor(np.append(cost[kept], 0.0), device=device)
    space = Space(len(kept), n_forced, cap, max(cap, width), costs)
    gram = gram.take(index) if len(kept) < len(dictionary) else gram
    return Candidates(records, dictionary.take(kept), segments, gram, space, request)
