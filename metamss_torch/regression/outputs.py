"""Searching for every output's equation as one population, and joining them into models."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..records.limits import Limits
from ..records.runs import count_rows, thinned
from ..search.context import Context, Place, TooLittleData, attempted
from ..search.outcome import Search
from ..search.request import Request, variables_of
from ..solvers.problem import MOST_ROWS, Problem
from ..solvers.refiner import Problems
from ..solvers.shortlist import FULL_GRAM_LIMIT
from . import coupling
from .proposal import Proposal
from .specification import Verdict

# A search holds so many copies of its signals; and Gram matrices, plain, centred and narrowed.
_COPIES, _GRAMS = 16, 4


class Output(NamedTuple):
    """The search for one output's equation."""

    problem: Problem
    request: Request
    only_predictors: bool  # no model is wanted from a free run


class Ranking(NamedTuple):
    """What a search gives, best first, for one output or for all."""

    proposals: list[Proposal]
    predictor: Proposal
    predictors: Callable[[], list[Proposal]]  # of every size, which most searches never need
    histories: list[tuple[float, ...]]
    verdict: Verdict  # on the best predictor, or the worst on any output's


class Joint(NamedTuple):
    """One search's models of all its outputs."""

    problem: Problem
    segments: np.ndarray  # all the usable rows, of which the problem may have only some
    ranking: Ranking


OutputSearch = Callable[[dict[Place, Output], Context], dict[Place, Ranking]]


def search_outputs(
    searches: Mapping[Place, Search], limits: Limits, context: Context, search: OutputSearch
) -> dict[Place, Joint]:
    """Run the ``search`` for every output of every setting, and join each one's equations."""

    def posed(own: Search) -> tuple[Problem, np.ndarray]:
        variables = variables_of(own.records.names, [request.lags for request in own.requests])
        if count_rows(segments := own.records.segments(variables)) < 3:
            raise TooLittleData("The lags and gaps leave too few rows to fit.")
        depth, renewed = int(variables[:, 1].max()), limits.renewed(own.records)
        return Problem(own.records, thinned(segments, MOST_ROWS), depth, renewed), segments

    problems, outputs = attempted(posed, dict(searches)), dict[Place, list[Output]]()
    several = any(len(own.requests) > 1 for own in searches.values())
    for place, (problem, _) in problems.items():
        records, requests = searches[place]
        if (
            several and records.knowledge
        ):  # an equation that reads other outputs has no rest of its own
            problem = replace(problem, records=records.knowing(records.knowledge.only_bounds()))
        pairs = zip(records.outputs, requests, strict=True)
        outputs[place] = [Output(problem.focus(y), request, several) for y, request in pairs]
    found = _each_output(outputs, search, context, 0.3 if several else 0.95)
    if several:
        found = _joined(searches, {p: problems[p][0] for p in found}, found, search, context)
    return {place: Joint(*problems[place], ranking) for place, (ranking,) in found.items()}


def _each_output(
    outputs: Mapping[Place, list[Output]], search: OutputSearch, context: Context, until: float
) -> dict[Place, list[Ranking]]:
    """Each output's ranking, for the searches in which none has failed."""
    branches = {place: place.branches(len(own)) for place, own in outputs.items()}
    found: dict[Place, Ranking] = {}
    every = {b: one for p, own in outputs.items() for b, one in zip(branches[p], own, strict=True)}
    sizes = {
        branch: _GRAMS * min(request.count, FULL_GRAM_LIMIT) ** 2
        + _COPIES * problem.records.signals.size
        for branch, (problem, request, _) in every.items()
    }
    for group, part in context.groups(sizes, until):
        found |= search({branch: every[branch] for branch in group}, part)
    for place, own in branches.items():
        place.rejoin(own)
    return {p: [found[branch] for branch in own] for p, own in branches.items() if not p.failures}


def _combined(each: list[Ranking]) -> list[Proposal]:
    return coupling.combined([own.predictors() for own in each])


def _joined(
    searches: Mapping[Place, Search],
    problems: Mapping[Place, Problem],
    found: Mapping[Place, list[Ranking]],
    search: OutputSearch,
    context: Context,
) -> dict[Place, list[Ranking]]:
    """Each search's predictors as one model; and unless they are confirmed, its rivals."""
    joint, outputs = dict[Place, Ranking](), dict[Place, list[Output]]()
    for place, each in found.items():
        (best,) = coupling.combined([[own.predictor] for own in each])
        records, requests = searches[place]
        verdict = min((own.verdict for own in each), key=[*Verdict].index)
        if verdict is Verdict.CONFIRMED and not coupling.complies(problems[place], best):
            verdict = Verdict.OPEN
        predictors = functools.partial(_combined, each)
        histories = [own.histories[0] for own in each]
        stands = verdict is Verdict.CONFIRMED or context.stop()
        joint[place] = Ranking(predictors() if stands else [], best, predictors, histories, verdict)
        if not stands:
            # So far each equation has read the others' measured past, which a free run lacks.
            pairs = zip(map(problems[place].focus, records.outputs), requests, strict=True)
            outputs[place] = [
                Output(one, coupling.uncoupled(r, one, records), False) for one, r in pairs
            ]
    if apart := _each_output(outputs, search, context, 0.9):
        context.progress.enter("joining the outputs", 0.95)
        alone = {
            place: coupling.combined([own.proposals for own in each])
            for place, each in apart.items()
        }
        rivals = [(models[0], joint[place].predictor) for place, models in alone.items()]
        together = Problems([problems[place] for place in alone], context.device)
        for place, ranked in zip(
            alone, coupling.ranked_by_joint_run(together, rivals, context), strict=True
        ):
            histories = [own.histories[0] for own in apart[place]]
            joint[place] = joint[place]._replace(
                proposals=ranked + alone[place], histories=histories
            )
    return {place: [ranking] for place, ranking in joint.items() if not place.failures}
