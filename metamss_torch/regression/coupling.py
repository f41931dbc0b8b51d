"""Several outputs: one equation for each, put together by their coupled run."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..equations.fixed import LONG, WHOLE
from ..records import Records
from ..search.method import Method
from ..search.request import Request
from .fitting import Fits
from .folds import with_least_squares_folds
from .problem import Problem, Trial, first_of_each
from .refiner import Refiner
from .scoring import by_merit, effective_sizes, evidence, scored, scores, with_errors
from .specification import POWER, Verdict

Parts = list[Trial]  # one for each output


def uncoupled(request: Request, own: Problem, records: Records) -> Request:
    """The request without the other outputs, except those that an included term needs."""
    needed = {*own.records.outputs, *(name for t in request.include for name, _ in t.variables)}
    return request.without([name for name in records.outputs if name not in needed])


def predictors(problem: Problem, each: Sequence[Fits], method: Method) -> Fits:
    """Every output's best predictor as one model, and smaller ones."""
    pools = [
        fits.predictors
        if method.published
        else with_least_squares_folds(problem.focus(output), fits.predictors)
        for output, fits in zip(problem.records.outputs, each, strict=True)
    ]
    leaders = [pool[0] for pool in pools]
    smaller = shrinking(problem, leaders, pools, method.runner.pause)
    trials = [joined(problem, parts) for parts in (leaders, *smaller)]
    if any(fits.verdict is not Verdict.CONFIRMED for fits in each):
        return Fits(trials, trials, Verdict.REJECTED)
    # Feedback through the other outputs can hide a fault from each equation's own tests.
    driven = any(name in problem.records.inputs for e in trials[0].model for name in e.signals)
    sizes = effective_sizes(problem, with_errors(problem, trials[:1]))
    conclusive = (sizes >= [POWER * leader.size for leader in leaders]).all()
    settled = method.published or conclusive or not driven
    return Fits(trials, trials, Verdict.CONFIRMED if settled else Verdict.OPEN)


def mixed(
    problem: Problem, fits: Fits, rankings: Sequence[Sequence[list[Trial]]], method: Method
) -> Fits:
    """The coupled predictors, and the best mixes of groups of rankings with one for each output."""
    plain = first_of_each(fits.predictors, "band")
    starts = [[trials[0] for trials in group] for group in rankings]
    each_output = list(zip(*rankings, strict=True))
    pools = [[t for trials in own for t in first_of_each(trials, "band")] for own in each_output]
    charge = evidence(problem, scored(problem, [joined(problem, parts) for parts in starts]))
    starts += [descended(problem, parts, pools, charge, method.runner.pause) for parts in starts]
    starts = list({tuple(map(id, parts)): parts for parts in starts}.values())
    trials = [joined(problem, parts) for parts in starts]
    closest = None
    if method.refine is not False and not method.runner.stop():
        refiner = Refiner.of(problem, trials, plain[0], method.runner.pause)
        together = by_merit(problem, refiner.refined(trials, LONG))
        closest, trials = together[0], trials + refiner.with_folds(together)
    pools = [[trial for trials in own for trial in trials] for own in each_output]
    smaller = shrinking(problem, _best(problem, starts, charge), pools, method.runner.pause)
    trials += [joined(problem, parts) for parts in smaller]
    return Fits(trials + plain, plain, fits.verdict, closest)


def joined(problem: Problem, parts: Parts) -> Trial:
    """One model from each output's own, with the starts and the folds joined likewise."""
    whole = problem.in_pieces(WHOLE)
    starts = whole.measured_starts.clone()
    for own, part in enumerate(parts):
        if part.starts is not None:
            own_pieces = problem.in_pieces(part.pieces)
            fitted = part.starts.expand(1, -1, len(parts), -1)
            starts[:, own] = whole.starts_from(own_pieces, fitted)[0, :, own]
    return Trial(
        tuple(part.model[0] for part in parts),
        np.concatenate([part.cost for part in parts]),
        tuple(part.refined[0] for part in parts),
        starts=starts,
        folds=tuple(own for part in parts for own in part.folds),
    )


def _best(problem: Problem, options: Sequence[Parts], evidence: np.ndarray | float) -> Parts:
    trials = scored(problem, [joined(problem, parts) for parts in options])
    return options[int(scores(trials, evidence).argmin())]


def _replaced(parts: Parts, output: int, trial: Trial) -> Parts:
    return [*parts[:output], trial, *parts[output + 1 :]]


def descended(
    problem: Problem,
    parts: Parts,
    pools: Sequence[Sequence[Trial]],
    evidence: np.ndarray,
    stop: Callable[[], bool],
) -> Parts:
    """Replace one output's equation at a time with the best in its pool, until none helps."""
    before = None
    while parts is not before and not (before and stop()):
        before = parts
        for own, pool in enumerate(pools):
            others = [_replaced(parts, own, trial) for trial in pool if trial is not parts[own]]
            parts = _best(problem, [parts, *others], evidence)
    return parts


def shrinking(
    problem: Problem, parts: Parts, pools: Sequence[Sequence[Trial]], stop: Callable[[], bool]
) -> list[Parts]:
    """Ever smaller models, each by the step down a ranked pool that costs the coupled run least."""
    chain: list[Parts] = []
    while not stop() and (
        options := [
            _replaced(parts, own, max(smaller, key=lambda trial: trial.size))
            for own, pool in enumerate(pools)
            if (smaller := [trial for trial in pool if 0 < trial.size < parts[own].size])
        ]
    ):
        runs = with_errors(problem, [joined(problem, option) for option in options])
        parts = options[int(scores(runs, np.inf).argmin())]
        chain.append(parts)
    return chain
