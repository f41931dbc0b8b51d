"""From records to a model: propose, fit, score, choose, refit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..records import Records
from ..records.limits import Limits
from ..search.method import Method
from ..search.request import Request
from . import coupling
from .choice import Ranking, choose, or_by_prediction
from .fitting import Fits, fit
from .horizon import drifts
from .problem import Problem, Trial
from .proposals import Proposals, propose
from .refitting import finished, refit
from .rivals import beats_polynomial
from .specification import Verdict


@dataclass(frozen=True, eq=False)
class Selection:
    """What each stage gave for one output."""

    proposals: Proposals
    fits: Fits
    ranking: Ranking
    rival: Selection | None = None  # of the settings with functions, or without, if those lost


@dataclass(frozen=True, eq=False)
class Identified:
    """The result of a search. Held-out errors are mean squares, in the outputs' own units."""

    trials: list[Trial]  # the winner, then the best of each other size
    drifts: bool  # they were judged by prediction, as the plant integrates or is unstable
    verdict: Verdict  # on whether the best predictor is the plant's own equation
    histories: list[tuple[float, ...]]
    ranking: Ranking
    selections: list[list[Selection]]  # for each output; then, if there are several, each alone

    @property
    def horizon(self) -> int | None:
        """How far ahead the models were judged; ``None`` for a free run."""
        return self.ranking.problem.horizon


def select(problem: Problem, requests: Sequence[Request], method: Method) -> Selection:
    """The stages for one output, with a request for each setting.

    Settings that offer functions go through them apart, and so cannot disturb the others.
    """
    kinds = [
        {s: r for s, r in enumerate(requests) if bool(r.functions) == own} for own in (False, True)
    ]
    first, *more = filter(None, kinds)
    plain = _stages(problem, first, method)
    if not more or method.runner.stop():
        return plain
    other = _stages(problem, more[0], method)
    exact = other.fits.verdict is Verdict.CONFIRMED
    if beats_polynomial(problem, other.ranking.trials[0], plain.ranking.trials[0], requests, exact):
        return replace(other, rival=plain)
    return replace(plain, rival=other)


def _stages(problem: Problem, requests: Mapping[int, Request], method: Method) -> Selection:
    proposals = propose(problem, requests, method)
    fits = fit(problem, proposals, method)
    return Selection(proposals, fits, refit(choose(problem, fits), fits, method))


def identify(
    records: Records, requests: Sequence[Sequence[Request]], limits: Limits, method: Method
) -> Identified:
    """Search for each output's equation, given what each setting allows in it."""
    problem = Problem.of(records, [r for own in requests for r in own], limits, method)
    pairs = list(zip(map(problem.focus, records.outputs), requests, strict=True))
    linked = [select(own, request, method) for own, request in pairs]
    groups = [linked]
    fits, ranking = linked[0].fits, linked[0].ranking
    if len(linked) > 1:
        fits = coupling.predictors(problem, [selection.fits for selection in linked], method)
        if fits.verdict is not Verdict.CONFIRMED:
            # So far each equation has read the others' measured past, which a free run lacks.
            alone = [
                own
                if method.runner.stop()
                else select(p, [coupling.uncoupled(x, p, records) for x in r], method)
                for own, (p, r) in zip(linked, pairs, strict=True)
            ]
            groups.append(alone)
            rankings = [[own.ranking.trials for own in group] for group in groups]
            fits = coupling.mixed(problem, fits, rankings, method)
        ranking = refit(choose(problem, fits), fits, method)
    ranking = or_by_prediction(ranking, fits)
    proposals, horizon = [selection.proposals for selection in linked], ranking.problem.horizon
    return Identified(
        finished(ranking, fits, proposals, [own[0] for own in requests], method),
        horizon is not None and drifts(problem, fits.predictors[0]),
        fits.verdict,
        [own.history for own in proposals],
        ranking,
        groups,
    )
