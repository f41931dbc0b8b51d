"""From records to models, for a population of settings. Each stage takes all of them at once."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from ..records.limits import Limits
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..solvers.refiner import Problems
from . import noise
from .free_run import search_free_runs
from .objectives import OneStepObjective
from .outcomes import horizons_of, outcomes_of
from .outputs import Output, Ranking, search_outputs
from .predictor import Predictors, constant_if_empty, search_predictors
from .proposal import Proposal
from .refining import rank_unrefined, refine_and_rank
from .shapes import predictors_as_written
from .specification import Verdict, holds_against, specification_test


def identify(
    searches: Mapping[Place, Search], limits: Limits, context: Context
) -> dict[Place, Outcome]:
    """Search for each output's equation at each setting, within its request."""
    joints = search_outputs(searches, limits, context, _search)
    return outcomes_of(searches, joints, horizons_of(joints, context), context)


def _search(outputs: dict[Place, Output], context: Context) -> dict[Place, Ranking]:
    """Search by one-step error and, unless that finds the plant's own equation, by free run."""
    context.progress.enter("searching by one-step error", 0.3)
    given = {place: (problem.records, request) for place, (problem, request, _) in outputs.items()}
    found, objective, findings = search_predictors(
        noise.with_noise_estimated(given, context), context
    )
    if objective is None:
        return {}
    rankings = _tested(outputs, found, objective, context)
    confirmed = {place for place, own in rankings.items() if own.verdict is Verdict.CONFIRMED}
    settled = confirmed | {place for place in rankings if outputs[place].only_predictors}
    rankings |= {p: rankings[p]._replace(proposals=rankings[p].predictors()) for p in confirmed}
    found = {place: own for place, own in found.items() if place not in settled}

    context.progress.enter("searching by free run", 0.6)
    if any(given[place][0].noise for place in found):  # a free run is blind to noise terms
        process = {p: (given[p][0], noise.process_request(given[p][1], given[p][0])) for p in found}
        found, objective, findings = search_predictors(process, context)
    if not found or objective is None or findings is None:
        return rankings
    problems = Problems([outputs[place].problem for place in found], context.device)
    proposals, histories = search_free_runs(problems, found, objective, findings, context)
    predictors = [rankings[place].predictor for place in found]
    del objective, findings  # whose Gram matrices are the largest part of a search

    if context.refine is False or context.stop():
        ranked = rank_unrefined(problems, proposals)
    else:
        context.progress.enter("refining", 1)
        ranked = refine_and_rank(
            problems, predictors, proposals, [own.plain for own in found.values()], context
        )
    if rows := [row for row, place in enumerate(found) if rankings[place].verdict is Verdict.OPEN]:
        rivals = [predictors[row] for row in rows], [ranked[row][0] for row in rows]
        for row, stands in zip(rows, holds_against(problems, *rivals, rows), strict=True):
            ranked[row] = [predictors[row]] * stands + ranked[row]
    each = zip(found, ranked, histories, strict=True)
    return rankings | {p: rankings[p]._replace(proposals=own, histories=[h]) for p, own, h in each}


def _tested(
    outputs: Mapping[Place, Output],
    found: Mapping[Place, Predictors],
    objective: OneStepObjective,
    context: Context,
) -> dict[Place, Ranking]:
    """Each search's best predictor, with the verdict on whether it is the plant's own equation."""
    firsts = [
        constant_if_empty(own.best or own.equations(own.structures), own.plain)[:1]
        for own in found.values()
    ]
    each = [own.plain for own in found.values()]
    equations = [first for (first,) in map(noise.refitted_with_noise, firsts, each)]
    problems = Problems([outputs[place].problem for place in found], context.device)
    held = [candidates.complying(e) for e, candidates in zip(equations, each, strict=True)]
    verdicts, rankings = specification_test(problems, held, [*found.values()], objective.space), {}
    passed = {row: e for row, e in enumerate(equations) if verdicts[row] is not Verdict.REJECTED}
    passed = predictors_as_written(passed, each, context)
    for row, ((place, own), verdict) in enumerate(zip(found.items(), verdicts, strict=True)):
        best = Proposal.of(passed.get(row, equations[row]), own.plain)
        predictors = functools.cache(functools.partial(_predictors, best, own, verdict, context))
        rankings[place] = Ranking([best], best, predictors, [own.history], verdict)
    return rankings


def _predictors(
    best: Proposal, found: Predictors, verdict: Verdict, context: Context
) -> list[Proposal]:
    """The best one-step predictor, and then the best of each other size."""
    others = constant_if_empty(found.equations(found.structures), found.plain)[1:]
    if verdict is Verdict.CONFIRMED:
        others = noise.refitted_with_noise(others, found.plain, context.pause)
    return [best, *(Proposal.of(equation, found.plain) for equation in others)]
