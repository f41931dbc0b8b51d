"""From records to a model, at one setting of the lags and the degree."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.refinement import EXACT
from ..equations.fixed import one_step_errors
from ..records import Records
from ..records.limits import Limits
from ..records.runs import count_rows, thinned
from ..search.candidates import Candidates, TooLittleData
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request, variables_of
from . import coupling, noise
from .free_run import proposed, refine, search_structures
from .horizon import drifts, horizon_for
from .predictor import Findings, or_constant, search_predictor
from .problem import Problem, Proposal, first_of_each
from .published import search_as_published
from .ranking import best_first
from .refiner import Refiner
from .shapes import predictor_as_written
from .simulator import MOST_ROWS
from .specification import Verdict, holds_against, specification_test


class _Rankings(NamedTuple):
    """What the searches for one output give, best first."""

    proposals: list[Proposal]
    predictor: Proposal
    predictors: Callable[[], list[Proposal]]  # of every size, which most searches never need
    history: tuple[float, ...]
    verdict: Verdict  # on the best predictor


def identify(
    records: Records, requests: Sequence[Request], limits: Limits, method: Method
) -> Outcome:
    """Search for each output's equation, within its request."""
    variables = variables_of(records.names, [request.lags for request in requests])
    if count_rows(segments := records.segments(variables)) < 3:
        raise TooLittleData("The lags and gaps leave too few rows to fit.")
    depth = int(variables[:, 1].max())
    problem = Problem(records, thinned(segments, MOST_ROWS), depth, limits, method.device)
    several, knowledge, first = len(requests) > 1, records.knowledge, problem
    if several and knowledge:  # an equation that reads other outputs has no rest of its own
        first = replace(problem, records=records.knowing(knowledge.only_bounds()))
    pairs = list(zip(map(first.focus, records.outputs), requests, strict=True))
    at_once, progress = method.at_once(records, requests[:1]), method.runner.progress
    progress.enter("searching", 0.3 if several else 0.95)
    searches = [functools.partial(_search, *pair, only_predictors=several) for pair in pairs]
    found = method.together(searches, at_once)
    verdicts = {each.verdict for each in found}
    confirmed, plausible = verdicts == {Verdict.CONFIRMED}, Verdict.REJECTED not in verdicts
    ranking, predictor, predictors, *_ = found[0]
    if several:
        ranking = coupling.joined([each.proposals for each in found])
        predictor, predictors = ranking[0], ranking.copy
        confirmed = confirmed and coupling.complies(problem, predictor)
        if not (confirmed or method.runner.stop()):
            # So far each equation has read the others' measured past, which a free run lacks.
            each = zip(map(problem.focus, records.outputs), requests, strict=True)
            pairs = [(one, coupling.uncoupled(request, one, records)) for one, request in each]
            progress.enter("searching", 0.9)
            found = method.together([functools.partial(_search, *p) for p in pairs], at_once)
            progress.enter("joining the outputs", 0.95)
            alone = coupling.joined([each.proposals for each in found])
            ranking = coupling.better_of(problem, predictor, alone[0], method) + alone
    # A search that was cut short has not shown that no model runs well.
    judged = not method.published and (confirmed or not method.runner.stop.reason)
    horizon = horizon_for(problem, ranking[0], predictor) if judged else None
    ranking = predictors() if horizon else ranking
    progress.enter("refining", 1)
    winner = _on_all_rows(problem, segments, ranking[0], predictor, horizon, method)
    models = [
        noise.completed(p, predictor if p is winner else None, requests, records)
        for p in first_of_each([winner, *ranking], "size")
    ]
    drifting = horizon is not None and drifts(problem, predictor)
    left = ranking[0].error * problem.variance if ranking[0].white else None
    if confirmed:
        left = one_step_errors(ranking[0].model, records, problem.segments)
    log_noise = None if left is None else float(np.log(left + EXACT * problem.variance).sum())
    histories = [each.history for each in found]
    return Outcome(models, histories, winner.refined, horizon, drifting, plausible, log_noise)


def _search(
    problem: Problem, request: Request, method: Method, only_predictors: bool = False
) -> _Rankings:
    """Search by one-step error and, unless that finds the plant's own equation, by free run."""
    records, runner = problem.records, method.runner
    runner.progress.enter("gathering candidates", 0.1)
    candidates = noise.candidates_for(records, request, method)
    if method.published:
        runner.progress.enter("searching", 1)
        equations, history = search_as_published(candidates, runner)
        fits = proposed(equations, candidates)
        return _Rankings(fits, fits[0], fits.copy, history, Verdict.CONFIRMED)
    runner.progress.enter("searching by one-step error", 0.3)
    findings = search_predictor(candidates, method)
    first = or_constant(findings.best or findings.equations(), candidates)[:1]
    (equation,) = noise.extended(first, candidates)
    verdict = specification_test(problem, candidates.complying(equation), candidates)
    if verdict is not Verdict.REJECTED:
        equation = predictor_as_written(equation, candidates)
    (predictor,) = proposed([equation], candidates)
    predictors = functools.partial(_predictors, predictor, findings, candidates, verdict, method)
    if verdict is Verdict.CONFIRMED or only_predictors:
        ranking = predictors()
        return _Rankings(ranking, predictor, ranking.copy, findings.found.history, verdict)
    runner.progress.enter("searching by free run", 0.6)
    if records.noise:  # it is zero in a free run, so that search is blind to it
        candidates = method.candidates(records, noise.left_out(request, records))
        findings = search_predictor(candidates, method)
    proposals, history = search_structures(problem, findings, candidates, method)
    if method.refine is False or runner.stop():
        ranking = best_first(problem, problem.simulated(proposals))
    else:
        runner.progress.enter("refining", 1)
        ranking = refine(problem, predictor, proposals, candidates, method)
    if verdict is Verdict.OPEN and holds_against(problem, predictor, ranking[0]):
        ranking = [predictor, *ranking]
    return _Rankings(ranking, predictor, predictors, history, verdict)


def _predictors(
    best: Proposal, findings: Findings, candidates: Candidates, verdict: Verdict, method: Method
) -> list[Proposal]:
    """The best predictor, and then that of each other size."""
    others = or_constant(findings.equations(), candidates)[1:]
    if verdict is Verdict.CONFIRMED:
        others = noise.extended(others, candidates, method.runner.pause)
    return [best, *proposed(others, candidates)]


def _on_all_rows(
    problem: Problem,
    segments: np.ndarray,
    winner: Proposal,
    predictor: Proposal,
    horizon: int | None,
    method: Method,
) -> Proposal:
    """The winner, refined if the user insists, or again if a long record's rows were left out."""
    full = replace(problem, segments=segments)
    insists = method.refine is True and not all(winner.refined)
    if not (insists or (any(winner.refined) and full.rows > problem.rows)) or method.runner.stop():
        return winner
    (start,) = full.simulated([winner._replace(starts=None)])
    pieces = winner.pieces if horizon is None else -(-full.rows // horizon)
    return Refiner.of(full, [start], predictor, method.runner.pause).converged(start, pieces)
