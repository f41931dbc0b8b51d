"""From records to a model: propose, fit, score, choose, refit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..records import Records
from ..records.limits import Limits
from ..search.candidates import Request
from ..search.method import Method
from . import coupling
from .choice import Ranking, choose, or_by_prediction
from .fitting import Fits, fit
from .horizon import drifts
from .problem import Problem, Trial
from .proposals import Proposals, propose
from .refitting import finished, refit
from .specification import Verdict


@dataclass(frozen=True, eq=False)
class Selection:
    """What each stage gave for one output."""

    proposals: Proposals
    fits: Fits
    ranking: Ranking


@dataclass(frozen=True, eq=False)
class Identified:
    """The result of a search. Held-out errors are mean squares, in the outputs' own units."""

    trials: list[Trial]  # the winner, then the best of each other size
    horizon: int | None  # how far ahead they were judged; None for a free run
    drifts: bool  # that was because the plant integrates or is unstable
    plausible: bool  # the best predictor passed for the plant's own equation
    histories: list[tuple[float, ...]]


def select(problem: Problem, request: Request, method: Method) -> Selection:
    """The stages for one output."""
    proposals = propose(problem, request, method)
    fits = fit(problem, proposals, method)
    return Selection(proposals, fits, refit(choose(problem, fits), fits, method))


def identify(
    records: Records, requests: Sequence[Request], limits: Limits, method: Method
) -> Identified:
    """Search for each output's equation, given what is allowed in each."""
    problem = Problem.of(records, requests, limits, method.device)
    pairs = list(zip(map(problem.focus, records.outputs), requests, strict=True))
    linked = [select(own, request, method) for own, request in pairs]
    fits, ranking = linked[0].fits, linked[0].ranking
    if len(linked) > 1:
        fits = coupling.predictors(problem, [selection.fits for selection in linked], method)
        if fits.verdict is not Verdict.CONFIRMED:
            # So far each equation has read the others' measured past, which a free run lacks.
            alone = [
                own
                if method.runner.stop()
                else select(p, coupling.uncoupled(r, p, records), method)
                for own, (p, r) in zip(linked, pairs, strict=True)
            ]
            rankings = [[own.ranking.trials for own in group] for group in (linked, alone)]
            fits = coupling.mixed(problem, fits, rankings, method)
        ranking = refit(choose(problem, fits), fits, method)
    ranking = or_by_prediction(ranking, fits)
    proposals, horizon = [selection.proposals for selection in linked], ranking.problem.horizon
    return Identified(
        finished(ranking, fits, proposals, requests, method),
        horizon,
        horizon is not None and drifts(problem, fits.predictors[0]),
        fits.verdict is not Verdict.REJECTED,
        [own.history for own in proposals],
    )
