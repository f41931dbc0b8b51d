"""From labelled records to log-odds equations, for a population of settings."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..records import Records
from ..search.context import Context, Place, attempted
from ..search.outcome import Outcome, Search, at_each_size
from ..solvers.shortlist import FULL_GRAM_LIMIT
from ..terms import Equation, Term
from .proposals import Labelled, LogOddsProposals, gather_labelled, inflations, propose

# Samples times candidates times agents. A search issues some thousands of operations, and a GPU
# takes about ten microseconds to start each. Below this, a CPU has finished them in that time.
_WORTH_A_GPU = 16_000_000


class ClassRanking(NamedTuple):
    """Equations for one class's log-odds, best first, and the history of the best one's search."""

    equations: list[Equation]
    history: tuple[float, ...]


def identify_classes(
    searches: Mapping[Place, Search],
    weight_of: Callable[[Records], np.ndarray],
    context: Context,
    search: Callable[[Mapping[Place, Labelled], Context], dict[Place, ClassRanking]],
) -> dict[Place, Outcome]:
    """Run the ``search`` for the log-odds of every class of every setting."""
    weights = attempted(lambda own: weight_of(own.records), dict(searches))
    found: dict[Place, ClassRanking] = {}
    branches = {place: place.branches(len(searches[place].requests)) for place in weights}
    every = {}
    for place, weight in weights.items():
        records, requests = searches[place]
        for branch, output, request in zip(branches[place], records.outputs, requests, strict=True):
            every[branch] = Labelled(records.focus(output), request, weight, place)
    agents = context.settings.n_agents * context.workers.n_restarts
    if agents * sum(len(own.weight) * own.request.count for own in every.values()) >= _WORTH_A_GPU:
        context = context.wholly_borrowing()
    sizes = {
        branch: 2
        * (min(request.count, FULL_GRAM_LIMIT) ** 2 + (request.n_variables + 8) * len(weight))
        for branch, (_, request, weight, _) in every.items()
    }
    for group, part in context.groups(sizes):
        found |= search({branch: every[branch] for branch in group}, part)
    outcomes = {}
    for place, own in branches.items():
        if not place.failures:
            equations, histories = zip(*map(found.__getitem__, own), strict=True)
            outcomes[place] = Outcome(at_each_size(equations), [*histories])
    return outcomes


def search_classes(
    searches: Mapping[Place, Labelled], context: Context
) -> dict[Place, ClassRanking]:
    """Propose equations for each class, and rank them by deviance plus the cost of their terms."""
    context.progress.enter("searching", 1)
    rows, space, fitter = gather_labelled(searches, context)
    if space is None or fitter is None:
        return {}
    found: dict[Place, list[LogOddsProposals]] = {}
    for (place, _), proposals in zip(
        rows,
        propose([(searches[p].place, own) for p, own in rows], space, fitter, context),
        strict=True,
    ):
        found.setdefault(place, []).append(proposals)
    # The best model may have fitted the slow part of the residual, which the smallest has not.
    plain = [own[0] for own in found.values()]
    pairs = space.structures(
        [s for own in plain for s in _best_and_smallest(own)],
        np.repeat([own.row for own in plain], 2),
    )
    factors = np.reshape(
        inflations([candidates for _, candidates in rows], fitter, pairs), (-1, 2)
    ).max(axis=1)
    return {
        place: _ranked(own, [proposals.fitted(fitter, space) for proposals in own], factor)
        for (place, own), factor in zip(found.items(), factors, strict=True)
    }


def _ranked(
    searches: Sequence[LogOddsProposals],
    fits: Sequence[list[tuple[Equation, float]]],
    factor: float,
) -> ClassRanking:
    """One class's equations in order, if correlated labels inflate statistics by a ``factor``."""
    found = [
        (e, loss, own.history) for own, some in zip(searches, fits, strict=True) for e, loss in some
    ]
    cost_of = searches[0].candidates.cost_of
    equations, deviances, histories = zip(*found, strict=True)
    cost = np.array(
        [
            [cost_of(t for t in e.terms if t.linear is kind) for kind in (True, False)]
            for e in equations
        ]
    )
    deviance = np.nan_to_num(deviances, nan=np.inf)
    # A product, which can single out a stretch of time, is inflated by more.
    scores = deviance + cost @ [factor, 2 * factor - 1]
    # Long runs of labels leave little power, and a constant is of no use. So it wins only if it
    # would on independent labels too.
    if equations[int((deviance + cost.sum(axis=1)).argmin())].signals:
        scores[[not equation.signals for equation in equations]] = np.inf
    order = np.argsort(scores, kind="stable")
    return ClassRanking([equations[i] for i in order], histories[order[0]])


def _best_and_smallest(found: LogOddsProposals) -> list[np.ndarray]:
    """The best structure, and the smallest that reads a signal.

    That one gets the constant too, or its residual would hold the labels' own long runs.
    """
    constant = [i for i in [found.candidates.dictionary.find(Term())] if i is not None]
    varying = [np.setdiff1d(terms, constant) for terms in found.structures]
    smallest = min(varying, key=lambda terms: len(terms) or np.inf)
    return [found.structures[0], np.union1d(smallest, constant).astype(np.int64)]
