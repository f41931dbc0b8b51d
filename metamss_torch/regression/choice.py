"""Choose: rank the fitted models by held-out error and size."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .fitting import Fits
from .folds import with_least_squares_folds
from .horizon import horizon_for
from .problem import Problem, Trial
from .scoring import evidence, lead, ranked, scored
from .specification import Verdict

# Among several settings held-out error has more to choose from, so this divides the size charge.
_LENIENCY = 3.0


@dataclass(frozen=True, eq=False)
class Ranking:
    """Scored models, best first."""

    trials: list[Trial]
    problem: Problem  # with the horizon that they were judged over


def choose(problem: Problem, fits: Fits) -> Ranking:
    """Rank by held-out error in a free run."""
    return Ranking(_ranked(problem, fits.simulators, fits), problem)


def or_by_prediction(ranking: Ranking, fits: Fits) -> Ranking:
    """The same ranking or, if even its winner's free run says nothing, one by prediction."""
    horizon = horizon_for(ranking.problem, ranking.trials[0], fits.predictors[0])
    if horizon is None:
        return ranking
    problem = replace(ranking.problem, horizon=horizon)
    predictors = with_least_squares_folds(problem, fits.predictors)
    return Ranking(_ranked(problem, predictors, replace(fits, predictors=predictors)), problem)


def _ranked(problem: Problem, trials: list[Trial], fits: Fits) -> list[Trial]:
    """If the best predictor may be the plant's own equation, its t-tests are the sharper tool."""
    if fits.verdict is Verdict.CONFIRMED:
        return scored(problem, fits.predictors, ranking=False)
    fresh = iter(scored(problem, [trial for trial in trials if trial.held_out is None]))
    trials = [next(fresh) if t.held_out is None else t for t in trials]
    trials = ranked(trials, evidence(problem, trials, _LENIENCY if problem.several else 1.0))
    if fits.verdict is Verdict.REJECTED:
        return trials
    (predictor,) = scored(problem, fits.predictors[:1], ranking=False)
    # The plant's own equation may extrapolate badly, so only held-out error counts against it.
    best = trials[0] if trials[0].held_out is None else trials[0]._replace(error=trials[0].held_out)
    # A misfit's t-tests pass a long tail of terms, which the plant's own equation would not have.
    sparse = predictor.size < 2 * trials[0].size
    if sparse and lead(problem, best, predictor) < 1:
        return [predictor, *trials]
    return trials
