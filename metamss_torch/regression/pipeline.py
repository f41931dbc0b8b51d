"""From records to a model, at one setting of the lags and the degree."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from ..records import Records
from ..records.limits import Limits
from ..search.candidates import Candidates
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request
from . import noise
from .free_run import as_proposals, refine_and_rank, search_structures
from .horizon import horizon_for
from .outputs import OutputRanking, outcome_of, search_outputs
from .predictor import PredictorSearch, constant_if_empty, search_predictor
from .problem import Problem, Proposal
from .ranking import best_first
from .shapes import predictor_as_written
from .specification import Verdict, holds_against, specification_test


def identify(
    records: Records, requests: Sequence[Request], limits: Limits, method: Method
) -> Outcome:
    """Search for each output's equation, within its request."""
    joint = search_outputs(records, requests, limits, method, _search)
    # A search that was cut short has not shown that no model runs well.
    judged = joint.confirmed or not method.runner.stop.reason
    horizon = horizon_for(joint.problem, joint.proposals[0], joint.predictor) if judged else None
    return outcome_of(joint, requests, horizon, method)


def _search(
    problem: Problem, request: Request, method: Method, only_predictors: bool
) -> OutputRanking:
    """Search by one-step error and, unless that finds the plant's own equation, by free run."""
    records, runner = problem.records, method.runner
    runner.progress.enter("gathering candidates", 0.1)
    candidates = noise.candidates_for(records, request, method)
    runner.progress.enter("searching by one-step error", 0.3)
    findings = search_predictor(candidates, method)
    first = constant_if_empty(findings.best or findings.equations(), candidates)[:1]
    (equation,) = noise.refitted_with_noise(first, candidates)
    verdict = specification_test(problem, candidates.complying(equation), candidates)
    if verdict is not Verdict.REJECTED:
        equation = predictor_as_written(equation, candidates)
    (predictor,) = as_proposals([equation], candidates)
    predictors = functools.partial(_predictors, predictor, findings, candidates, verdict, method)
    if verdict is Verdict.CONFIRMED or only_predictors:
        ranking = predictors()
        return OutputRanking(ranking, predictor, ranking.copy, findings.found.history, verdict)
    runner.progress.enter("searching by free run", 0.6)
    if records.noise:  # it is zero in a free run, so that search is blind to it
        candidates = method.candidates(records, noise.process_request(request, records))
        findings = search_predictor(candidates, method)
    proposals, history = search_structures(problem, findings, candidates, method)
    if method.refine is False or runner.stop():
        ranking = best_first(problem, problem.simulated(proposals))
    else:
        runner.progress.enter("refining", 1)
        ranking = refine_and_rank(problem, predictor, proposals, candidates, method)
    if verdict is Verdict.OPEN and holds_against(problem, predictor, ranking[0]):
        ranking = [predictor, *ranking]
    return OutputRanking(ranking, predictor, predictors, history, verdict)


def _predictors(
    best: Proposal,
    findings: PredictorSearch,
    candidates: Candidates,
    verdict: Verdict,
    method: Method,
) -> list[Proposal]:
    """The best one-step predictor, and then the best of each other size."""
    others = constant_if_empty(findings.equations(), candidates)[1:]
    if verdict is Verdict.CONFIRMED:
        others = noise.refitted_with_noise(others, candidates, method.runner.pause)
    return [best, *as_proposals(others, candidates)]
