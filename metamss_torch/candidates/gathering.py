"""From a user's lags and constraints to the candidates that a search chooses among."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import special

from .. import kernels
from ..fitting.compliance import complying
from ..fitting.evidence import term_costs
from ..fitting.shapes import Spread, spreads_of
from ..kernels import Gram
from ..records import Records, rows_of
from ..search.context import Context, Place, TooLittleData, attempted
from ..search.request import HEREDITY, OTHERS, SCREENING, Request
from ..solvers.gram import distinct, subset
from ..solvers.interruptible import interruptible_gram
from ..solvers.qr import Triangle
from ..solvers.regressors import Rows
from ..solvers.shortlist import FULL_GRAM_LIMIT, shortlist
from ..swarm.space import Space
from ..terms import Dictionary, Equation, Term
from . import centring

# The most terms in a model when the user sets no cap.
DEFAULT_CAP = 64


class KnowledgeUnmet(TooLittleData):
    """No model that was found keeps to what is known of the plant."""


class DependentInclude(TooLittleData):
    """An included term adds nothing to the other included ones."""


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
    device: torch.device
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
        return Triangle.of(every, self.records, self.rows, self.device).fits(groups)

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


def gather(
    searches: Mapping[Place, tuple[Records, Request]],
    context: Context,
    offsets_of: Callable[[Records, Request], dict[str, float]] | None = None,
) -> tuple[list[tuple[Place, Candidates]], Space | None]:
    """Each row's search and its candidates, and the space of all; ``None`` if there are no rows.

    A search that has any offsets gets a second row, with those taken from its signals.
    """

    def versions(search: tuple[Records, Request]) -> list[tuple[Candidates, Gram]]:
        (records, request), means = search, (context.device, context.pause, context.as_published)
        found = [gather_candidates(records, request, *means)]
        if offsets := offsets_of(records, request) if offsets_of else {}:
            about = records.centred(offsets), centring.centred_request(request, offsets)
            with contextlib.suppress(DependentInclude):  # which make a constant already
                candidates, gram = gather_candidates(about[0], about[1], *means)
                found.append((replace(candidates, offsets=offsets, given=request), gram))
        return found

    found = attempted(versions, dict(searches))
    rows = [(place, candidates) for place, own in found.items() for candidates, _ in own]
    grams = [gram for own in found.values() for _, gram in own]
    return rows, Space.of([candidates for _, candidates in rows], grams) if rows else None


def gather_candidates(
    records: Records,
    request: Request,
    device: torch.device,
    stop: Callable[[], bool] = lambda: False,
    whole: bool = False,
) -> tuple[Candidates, Gram]:
    """The first output's candidates that are neither zero nor duplicates, and their Gram matrix.

    With ``whole``, models have no default cap and an agent may hold every candidate.
    """
    if whole and request.count > FULL_GRAM_LIMIT:
        raise ValueError(
            f"algorithm='published' starts each agent with half of the {request.count:,} "
            f"candidate terms, and takes at most {FULL_GRAM_LIMIT:,}. Lower the degree or the "
            "lags, or use algorithm='enhanced'."
        )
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
    evidence = max(records.effective_rows(rows), min(len(rows), cap + 2))
    gram, keep = gram._replace(rows=0 * gram.rows + evidence), distinct(gram)
    if n_forced:
        forced = torch.arange(n_forced, device=device)
        fitted = kernels.solve(gram, forced[None], forced[:1]).structures[0]
        if len(lost := ((fitted == len(dictionary)) | ~keep[:n_forced]).nonzero()):
            raise DependentInclude(
                f"include lists {request.include[int(lost[0])]}, but on this data it is zero or "
                "a combination of the other included terms."
            )
    keep[0] |= ~keep.any()
    kept = (index := keep.nonzero()[:, 0]).cpu().numpy()
    cap = min(cap, len(kept))
    width = max(cap, len(rows) - 2 if whole else min(cap + max(32, cap // 2), 2 * len(rows) // 3))
    sizes = cap, min(width, len(kept)), evidence
    candidates = Candidates(
        records, dictionary.take(kept), segments, request, cost[kept], *sizes, device
    )
    return candidates, subset(gram, index) if len(kept) < len(dictionary) else gram
