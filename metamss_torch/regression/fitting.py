"""Fit: coefficients for the proposals, on all the rows and without each held-out block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..engine.fixed import LONG, SHORT
from ..engine.qr import fits_without_each
from ..records import Records, rows_of
from ..search.candidates import Candidates
from ..search.method import Method
from ..search.validation import count_folds, fold_of
from .problem import Problem, Trial, first_of_each
from .proposals import Proposals
from .refiner import Refiner
from .scoring import by_merit, evidence, scored, scores, with_errors
from .specification import Verdict
from .stepwise import stepwise


@dataclass(frozen=True, eq=False)
class Fits:
    """Models with their folds."""

    simulators: list[Trial]  # what a free run chooses among
    predictors: list[Trial]  # least squares fits, the best one step ahead first
    verdict: Verdict  # on that one
    closest: Trial | None = None  # the best refined model by its training error on the pieces
    candidates: Candidates | None = None  # of a single output


def fit(problem: Problem, proposals: Proposals, method: Method) -> Fits:
    """Fit by least squares and, unless that found the plant's equation, by multiple shooting."""
    candidates, verdict = proposals.candidates, proposals.verdict
    families = [
        [Trial((equation,), candidates.costs_of(equation.terms)[None]) for equation in family]
        for family in proposals.families
    ]
    plain = first_of_each([trial for family in families for trial in family], "terms")
    if not method.published:
        plain = _with_folds(problem, plain, candidates.records)
    if verdict is Verdict.CONFIRMED or method.refine is False or method.runner.stop():
        return Fits(plain, plain, verdict)
    # Neighbouring sizes end in much the same place, and stepwise selection fills in between them.
    starts = [trial for family in families for trial in first_of_each(family, "band")]
    refiner = Refiner.of(problem, plain, plain[0], method.runner.pause)
    short = refiner.refined(first_of_each(starts, "terms"), SHORT)
    long = refiner.refined(first_of_each(by_merit(problem, short), "band", "linear"), LONG)
    refiner = Refiner.of(problem, long, plain[0], method.runner.pause)
    long = by_merit(problem, long + stepwise(refiner, long, candidates))
    simulators = _contenders(refiner, plain + short + long)
    if method.runner.stop():  # keep the best so far, at the price of validating that one
        last = replace(refiner, stop=lambda: False)
        simulators += last.with_folds(last.refined(long[:1], LONG))
    return Fits(simulators, plain, verdict, long[0], candidates)


def _with_folds(problem: Problem, trials: Sequence[Trial], records: Records) -> list[Trial]:
    """Least squares models with their folds. ``records`` holds any noise signal."""
    rows, fold = rows_of(problem.segments), fold_of(problem.rows)
    blocks = [rows[fold == k] for k in range(count_folds(problem.rows))]
    fits = fits_without_each([trial.model[0] for trial in trials], records, blocks)
    return [
        trial._replace(folds=tuple((equation,) for equation in own))
        for trial, own in zip(trials, fits, strict=True)
    ]


def _contenders(refiner: Refiner, trials: Sequence[Trial]) -> list[Trial]:
    """The trials that could win or stand in the front, with their folds."""
    problem = refiner.problem
    trials = _past_the_linear(by_merit(problem, with_errors(problem, trials)))
    plain = [trial for trial in trials if not any(trial.refined)]
    refined = first_of_each([t for t in trials if any(t.refined)], "size", "linear", "pieces")
    front = [trial for trial in first_of_each(refined, "size") if trial.size <= trials[0].size]
    if not (ready := scored(problem, plain + refiner.with_folds(front))):
        return []
    # Held-out error is seldom below training error, so most of the rest have lost already.
    charge, done = evidence(problem, ready), set(map(id, front))
    bound = scores(ready, charge).min()
    rest = [t for t in refined if id(t) not in done and scores([t], charge)[0] < bound]
    return ready + refiner.with_folds(first_of_each(rest, "band", "linear", "pieces"))


def _past_the_linear(trials: list[Trial]) -> list[Trial]:
    """The linear trials, and those that rank above them all.

    Otherwise a nonlinear one could win by luck, on data that cannot show a nonlinearity.
    """
    first = next((i for i, trial in enumerate(trials) if trial.linear), len(trials))
    return [trial for i, trial in enumerate(trials) if trial.linear or i < first]
