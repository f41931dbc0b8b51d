"""Fit: coefficients for the proposals, on all the rows and without each held-out block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ..engine.refinement import ROUGHLY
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
_LEADING = 4  # settings that stay in the running once all have been roughly refined


@dataclass(frozen=True, eq=False)
class Fits:
    """Models with their folds."""

    simulators: list[Trial]  # what a free run chooses among
    predictors: list[Trial]  # least squares fits: the best one step ahead, with its folds, first
    verdict: Verdict  # on that first predictor
    closest: Trial | None = None  # the best refined model by its training error on the pieces
    candidates: dict[int, Candidates] = field(default_factory=dict)  # of a single output's settings
    each_setting: list[Trial] = field(default_factory=list)  # the best of each, if several


def fit(problem: Problem, proposals: Proposals, method: Method) -> Fits:
    """Fit by least squares and, unless that found the plant's equation, by multiple shooting."""
    candidates, verdict = proposals.candidates, proposals.verdict
    families = [
        [Trial((e,), candidates[s].costs_of(e.terms)[None], setting=s) for e in family]
        for s, family in proposals.families
    ]
    plain = first_of_each([trial for family in families for trial in family], "terms", "setting")
    if verdict is Verdict.CONFIRMED or method.refine is False or method.runner.stop():
        if not method.published:
            plain = with_least_squares_folds(problem, plain, candidates[plain[0].setting].records)
        return Fits(plain, plain, verdict)
    plain[:1] = with_least_squares_folds(problem, plain[:1])
    # Neighbouring sizes end in much the same place, and stepwise selection fills in between them.
    starts = [trial for family in families for trial in first_of_each(family, "band")]
    refiner, unrefined = Refiner.of(problem.sample, plain, plain[0], method.runner.pause), plain
    starts = first_of_each(starts, "terms", "setting")
    if problem.sample is not problem:  # with so many rows, refinement is no risk
        starts, unrefined = _screened(refiner, starts), plain[:1]
        refiner = replace(refiner, problem=problem)
    short = by_merit(
        problem, refiner.refined(starts, SHORT, _SCREENING if problem.several else ROUGHLY)
    )
    leading = [trial.setting for trial in first_of_each(short, "setting")[:_LEADING]]
    hopeful = [trial for trial in short if trial.setting in leading]
    long = refiner.refined(first_of_each(hopeful, "band", "linear", "setting"), LONG)
    refiner = Refiner.of(problem, long, plain[0], method.runner.pause)
    long = by_merit(problem, long + stepwise(refiner, long, candidates))
    simulators, each = _contenders(refiner, unrefined + short + long)
    if method.runner.stop():  # keep the best so far, at the price of validating that one
        last = replace(refiner, stop=lambda: False)
        simulators += last.with_folds(plain[:1] + last.refined(long[:1], LONG))
    return Fits(simulators, plain, verdict, long[0], candidates, each)


def _screened(refiner: Refiner, trials: list[Trial]) -> list[Trial]:
    """The trials that do best once roughly refined on a long record's sample."""
    rough = by_merit(refiner.problem, refiner.refined(trials, WHOLE, _SCREENING))
    # A larger model than the best is only of use if it is closer too.
    useful = [t for t in rough if t.size <= rough[0].size or t.error[0] < rough[0].error[0]]
    kept = first_of_each(useful, "band", "linear") + first_of_each(rough, "setting")
    return [trial._replace(starts=None) for trial in first_of_each(kept, "terms", "setting")]


def _contenders(refiner: Refiner, trials: Sequence[Trial]) -> tuple[list[Trial], list[Trial]]:
    """The trials that could win or stand in the front, and each setting's best, with folds."""
    problem = refiner.problem
    every = by_merit(problem, with_errors(problem, trials))
    trials = first_of_each(
        _past_the_linear(every), "size", "linear", "refined", "pieces", "setting"
    )
    front = [trial for trial in first_of_each(trials, "size") if trial.size <= trials[0].size]
    each = first_of_each(every, "setting") if problem.several else []
    both = refiner.with_folds(front + each)
    if not (ready := scored(problem, both[: len(front)])):
        return [], []
    # Held-out error is seldom below training error, so most of the rest have lost already.
    charge, done = evidence(problem, ready), set(map(id, front))
    hopeful = scores(trials, charge) < scores(ready, charge).min()
    rest = [t for t, own in zip(trials, hopeful, strict=True) if own and id(t) not in done]
    rest = first_of_each(rest, "band", "linear", "refined", "pieces", "setting")
    return ready + scored(problem, refiner.with_folds(rest)), both[len(front) :]


def _past_the_linear(trials: list[Trial]) -> list[Trial]:
    """The linear trials, and those that rank above them all.

    Otherwise a nonlinear one could win by luck, on data that cannot show a nonlinearity.
    """
    first = next((i for i, trial in enumerate(trials) if trial.linear), len(trials))
    return [trial for i, trial in enumerate(trials) if trial.linear or i < first]
