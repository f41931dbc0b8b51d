"""Fit: coefficients for the proposals, on all the rows and without each held-out block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..equations.fixed import LONG, SHORT, WHOLE
from ..search.candidates import Candidates
from ..search.method import Method
from .folds import with_least_squares_folds
from .problem import Problem, Trial, first_of_each
from .proposals import Proposals
from .refiner import Refiner
from .scoring import by_merit, evidence, scored, scores, with_errors
from .specification import Verdict
from .stepwise import stepwise

_SCREENING = (8, 1e-2)  # iterations, and the gain that ends them


@dataclass(frozen=True, eq=False)
class Fits:
    """Models with their folds."""

    simulators: list[Trial]  # what a free run chooses among
    predictors: list[Trial]  # least squares fits: the best one step ahead, with its folds, first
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
    if verdict is Verdict.CONFIRMED or method.refine is False or method.runner.stop():
        if not method.published:
            plain = with_least_squares_folds(problem, plain, candidates.records)
        return Fits(plain, plain, verdict)
    plain[:1] = with_least_squares_folds(problem, plain[:1])
    # Neighbouring sizes end in much the same place, and stepwise selection fills in between them.
    starts = [trial for family in families for trial in first_of_each(family, "band")]
    refiner, unrefined = Refiner.of(problem.sample, plain, plain[0], method.runner.pause), plain
    starts = first_of_each(starts, "terms")
    if problem.sample is not problem:  # with so many rows, refinement is no risk
        starts, unrefined = _screened(refiner, starts), plain[:1]
        refiner = replace(refiner, problem=problem)
    short = refiner.refined(starts, SHORT)
    long = refiner.refined(first_of_each(by_merit(problem, short), "band", "linear"), LONG)
    refiner = Refiner.of(problem, long, plain[0], method.runner.pause)
    long = by_merit(problem, long + stepwise(refiner, long, candidates))
    simulators = _contenders(refiner, unrefined + short + long)
    if method.runner.stop():  # keep the best so far, at the price of validating that one
        last = replace(refiner, stop=lambda: False)
        simulators += last.with_folds(plain[:1] + last.refined(long[:1], LONG))
    return Fits(simulators, plain, verdict, long[0], candidates)


def _screened(refiner: Refiner, trials: list[Trial]) -> list[Trial]:
    """The trials that do best once roughly refined on a long record's sample."""
    rough = by_merit(refiner.problem, refiner.refined(trials, WHOLE, _SCREENING))
    # A larger model than the best is only of use if it is closer too.
    useful = [t for t in rough if t.size <= rough[0].size or t.error[0] < rough[0].error[0]]
    return [trial._replace(starts=None) for trial in first_of_each(useful, "band", "linear")]


def _contenders(refiner: Refiner, trials: Sequence[Trial]) -> list[Trial]:
    """The trials that could win or stand in the front, with their folds."""
    problem = refiner.problem
    trials = _past_the_linear(by_merit(problem, with_errors(problem, trials)))
    trials = first_of_each(trials, "size", "linear", "refined", "pieces")
    front = [trial for trial in first_of_each(trials, "size") if trial.size <= trials[0].size]
    if not (ready := scored(problem, refiner.with_folds(front))):
        return []
    # Held-out error is seldom below training error, so most of the rest have lost already.
    charge, done = evidence(problem, ready), set(map(id, front))
    hopeful = scores(trials, charge) < scores(ready, charge).min()
    rest = [t for t, own in zip(trials, hopeful, strict=True) if own and id(t) not in done]
    return ready + refiner.with_folds(first_of_each(rest, "band", "linear", "refined", "pieces"))


def _past_the_linear(trials: list[Trial]) -> list[Trial]:
    """The linear trials, and those that rank above them all.

    Otherwise a nonlinear one could win by luck, on data that cannot show a nonlinearity.
    """
    first = next((i for i, trial in enumerate(trials) if trial.linear), len(trials))
    return [trial for i, trial in enumerate(trials) if trial.linear or i < first]
