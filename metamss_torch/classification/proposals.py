"""Searches that propose structures for the log-odds of classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..candidates import centring
from ..candidates.gathering import gather
from ..candidates.table import Candidates
from ..fitting.evidence import variance_inflation
from ..records import Records, rows_of
from ..search.context import Context, Place, TooLittleData, attempted
from ..search.request import Request, variables_of
from ..solvers.least_squares import forward_paths
from ..solvers.logistic import TO_REPORT
from ..solvers.ragged import stacked
from ..solvers.structures import Structures, compact, together
from ..swarm.runner import polish, swarm
from ..swarm.space import Space
from ..terms import Equation, Term
from .fitter import LogisticFitter, shuffle_of
from .objectives import LikelihoodObjective

_SEED_TERMS = 16


class Labelled(NamedTuple):
    """The search for one class's log-odds."""

    records: Records
    request: Request
    weight: np.ndarray  # (samples,)
    place: Place  # of its setting, whose classes take their numbers in turn


@dataclass(frozen=True, eq=False)
class LogOddsProposals:
    """The result of a search for one class, on signals that may have been centred."""

    candidates: Candidates
    row: int  # in its space
    structures: list[np.ndarray]  # the best of each size, best first; and then any others
    history: tuple[float, ...]

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        row: int,
        ranked: list[np.ndarray],
        others: list[np.ndarray],
        history: tuple[float, ...],
    ) -> LogOddsProposals:
        """Give empty structures the constant: if nothing explains a class, its frequency does."""
        constant = candidates.dictionary.find(Term())
        every = (ranked or [np.arange(candidates.n_forced)]) + others
        empty = np.array([] if constant is None else [constant], np.int64)
        return cls(candidates, row, [terms if len(terms) else empty for terms in every], history)

    def fitted(self, fitter: LogisticFitter, space: Space) -> list[tuple[Equation, float]]:
        """Each equation that the request allows, in the user's units, and its deviance."""
        structures = space.structures(self.structures, [self.row] * len(self.structures))
        fit, candidates = fitter.fit(structures, TO_REPORT), self.candidates
        terms, coef = (
            part.cpu().numpy()
            for part in (fit.structures, fit.beta * fitter.scale[self.row, fit.structures])
        )
        restored = (candidates.restored(e, "") for e in map(candidates.equation, terms, coef))
        return [
            (e, deviance)
            for e, deviance in zip(restored, fit.sse.tolist(), strict=True)
            if e is not None
        ]


def _offsets(records: Records, request: Request) -> dict[str, float]:
    """The means of the inputs that are far from zero. Without powers, a constant absorbs those."""
    offsets = centring.offsets(records, request) if request.degree > 1 else {}
    return {name: offset for name, offset in offsets.items() if name not in records.outputs}


def gather_labelled(
    searches: Mapping[Place, Labelled], context: Context, by_sgd: bool = False
) -> tuple[list[tuple[Place, Candidates]], Space | None, LogisticFitter | None]:
    """`gather`, and the fitter of those rows. Unless it is ``by_sgd``, inputs are also centred."""

    def checked(search: Labelled) -> tuple[Records, Request]:
        records, request, *_ = search
        rows = rows_of(records.segments(variables_of(records.names, [request.lags])))
        if len(rows) and np.ptp(records.measured[0, rows]) == 0:
            raise TooLittleData(
                f"{records.outputs[0]!r} has one class in the rows that the lags and gaps leave."
            )
        return records, request

    rows, space = gather(attempted(checked, dict(searches)), context, None if by_sgd else _offsets)
    each = [candidates for _, candidates in rows]
    weights = [searches[place].weight for place, _ in rows]
    return rows, space, LogisticFitter.of(each, space.gram, weights, by_sgd) if space else None


def propose(
    rows: Sequence[tuple[Place, Candidates]], space: Space, fitter: LogisticFitter, context: Context
) -> list[LogOddsProposals]:
    """Polish each row's seeds, and run its swarm."""
    each, first = [candidates for _, candidates in rows], LikelihoodObjective(space, fitter)
    places = {row: place.reserved(2) for row, (place, _) in enumerate(rows)}
    paths = space.forward_paths(space.width.minimum(space.n_forced + _SEED_TERMS))
    pruned = first.prune(paths._replace(terms=compact(paths.terms, space.n)), space.cap)
    archive = first.archive(together([space.smallest, space.prefixes(paths), pruned], space.n))
    leaders = Structures(archive.leaders, space.smallest.search)
    # Correlated labels make every term look stronger than it is.
    factors = inflations(each, fitter, leaders)
    costs = [
        c.favouring(own) * f
        for c, own, f in zip(each, leaders.terms.cpu().numpy(), factors, strict=True)
    ]
    objective = LikelihoodObjective(space.costing(costs), fitter)
    found = swarm(
        objective,
        polish(objective, objective.archive(archive.entries()[0]), places, context),
        places,
        context,
    )
    lists = zip(
        each,
        range(len(each)),
        found.archive.ranked(),
        _linear_paths(each, space),
        found.histories.values(),
        strict=True,
    )
    return [LogOddsProposals.of(*parts) for parts in lists]


def _linear_paths(each: Sequence[Candidates], space: Space) -> list[list[np.ndarray]]:
    """The greedy path without products, which a product must beat and may have displaced."""
    banned = stacked([np.append(~c.dictionary.linear & (c.cost > 0), True) for c in each], True)
    steps = space.cap.minimum(space.n_forced + _SEED_TERMS // 4)
    cost = space.cost.masked_fill(space.sent(banned), torch.inf)
    paths = forward_paths(space.gram, space.smallest, steps, cost, pays=False).terms.cpu().numpy()
    return [
        [np.sort(path[:size]) for size in range(max(c.n_forced, 1), (path < space.n).sum() + 1)]
        for c, path in zip(each, paths, strict=True)
    ]


def inflations(each: Sequence[Candidates], fitter: LogisticFitter, fair: Structures) -> list[float]:
    """How far correlation and class weights inflate a test statistic, given each fair model."""
    target, weights = (part[fair.search] for part in fitter.labels)
    residuals, factors = (target - fitter.fitted_logits(fair).sigmoid()).nan_to_num(), []
    for row, *shuffled in zip(
        fair.search.tolist(), residuals.cpu().numpy(), weights.cpu().numpy(), strict=True
    ):
        records, used = each[row].records, np.unique(each[row].dictionary.signal)
        residual, weight = np.array(shuffled)[:, np.argsort(shuffle_of(each[row]))]
        signals = np.nan_to_num(records.signals - records.levels()[:, None])[used[used >= 0]]
        score = weight * residual
        uneven = score @ score / max(score @ residual, 1e-300)
        factors.append(variance_inflation(score, signals[:, each[row].rows]) * max(uneven, 1.0))
    return factors
