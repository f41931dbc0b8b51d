"""Running the search of each output side by side, and joining the results into one model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.refinement import EXACT
from ..fitting.coefficients import one_step_errors
from ..records import Records
from ..records.limits import Limits
from ..records.runs import count_rows, thinned
from ..search.candidates import TooLittleData
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request, variables_of
from . import coupling, noise
from .horizon import drifts
from .problem import Problem, Proposal, first_of_each
from .refiner import Refiner
from .simulator import MOST_ROWS
from .specification import Verdict


class OutputRanking(NamedTuple):
    """What the searches for one output give, best first."""

    proposals: list[Proposal]
    predictor: Proposal
    predictors: Callable[[], list[Proposal]]  # of every size, which most searches never need
    history: tuple[float, ...]
    verdict: Verdict  # on the best predictor


# From one output's problem and request, and whether only its predictors are wanted.
OutputSearch = Callable[[Problem, Request, Method, bool], OutputRanking]


class JointRanking(NamedTuple):
    """Models of all the outputs, best first."""

    problem: Problem
    segments: np.ndarray  # all the usable rows, of which the problem may have only some
    proposals: list[Proposal]
    predictor: Proposal
    predictors: Callable[[], list[Proposal]]
    histories: list[tuple[float, ...]]
    confirmed: bool  # every predictor passes for the plant's own equation
    plausible: bool  # none was rejected


def search_outputs(
    records: Records,
    requests: Sequence[Request],
    limits: Limits,
    method: Method,
    search: OutputSearch,
) -> JointRanking:
    """Run a search for each output, and join their equations."""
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
    found = method.together(_strands(search, pairs, several), at_once)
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
            found = method.together(_strands(search, pairs, False), at_once)
            progress.enter("joining the outputs", 0.95)
            alone = coupling.joined([each.proposals for each in found])
            ranking = coupling.ranked_by_joint_run(problem, predictor, alone[0], method) + alone
    histories = [each.history for each in found]
    return JointRanking(
        problem, segments, ranking, predictor, predictors, histories, confirmed, plausible
    )


def _strands(
    search: OutputSearch, pairs: Sequence[tuple[Problem, Request]], only_predictors: bool
) -> list[Callable[[Method], OutputRanking]]:
    def strand(problem: Problem, request: Request, method: Method) -> OutputRanking:
        return search(problem, request, method, only_predictors)

    return [functools.partial(strand, *pair) for pair in pairs]


def outcome_of(
    joint: JointRanking, requests: Sequence[Request], horizon: int | None, method: Method
) -> Outcome:
    """The winner, fitted to all the rows, and the best model of each other size.

    With a ``horizon``, models are judged by predictions so many samples ahead.
    """
    problem, segments, ranking, predictor, predictors, histories, confirmed, plausible = joint
    records = problem.records
    ranking = predictors() if horizon else ranking
    method.runner.progress.enter("refining", 1)
    winner = _on_all_rows(problem, segments, ranking[0], predictor, horizon, method)
    models = [
        noise.with_noise_model(p, predictor if p is winner else None, requests, records)
        for p in first_of_each([winner, *ranking], "size")
    ]
    drifting = horizon is not None and drifts(problem, predictor)
    left = ranking[0].error * problem.variance if ranking[0].white else None
    if confirmed:
        left = one_step_errors(ranking[0].model, records, problem.segments)
    log_noise = None if left is None else float(np.log(left + EXACT * problem.variance).sum())
    return Outcome(models, histories, winner.refined, horizon, drifting, plausible, log_noise)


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
