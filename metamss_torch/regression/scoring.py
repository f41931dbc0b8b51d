"""Score: errors on blocks that the coefficients have not seen, and a charge for size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..engine.refinement import EXACT
from ..equations import validation
from ..equations.evidence import independent_share
from .problem import Problem, Trial

# Users start runs from measured samples, so the error from there has this share in the score.
_MEASURED_START = 0.25
ACCURATE = 0.05  # a mean squared error, as a share of the variance


def with_errors(problem: Problem, trials: Sequence[Trial], pieces: int = 1) -> list[Trial]:
    """The trials with their training error on so many pieces."""
    errors = problem.in_pieces(pieces).errors(problem.batch(trials, pieces)).cpu().numpy()
    return [trial._replace(error=error) for trial, error in zip(trials, errors, strict=True)]


def scored(problem: Problem, trials: Sequence[Trial], ranking: bool = True) -> list[Trial]:
    """The trials with their held-out error. Without folds, the training error stands in.

    For a ``ranking``, their ``error`` also counts how they do from other starts and levels.
    """
    if not trials:
        return []
    if not all(trial.folds for trial in trials):
        return with_errors(problem, trials)
    held_out = error = fold_errors(problem, trials, problem.pieces, bool(problem.horizon))
    if ranking and not problem.horizon:
        restarted = fold_errors(problem, trials, problem.folds, True)
        error = held_out ** (1 - _MEASURED_START) * restarted**_MEASURED_START
        error = error * extrapolation_penalty(problem, trials)
    return [
        t._replace(error=e, held_out=h) for t, e, h in zip(trials, error, held_out, strict=True)
    ]


def extrapolation_penalty(problem: Problem, trials: Sequence[Trial]) -> np.ndarray:
    """A factor of 1 or more for going astray on stretched records, shape (trials, outputs).

    Held-out blocks do not show a model that runs away just outside the training range. A linear
    one errs there as it does here, and a mildly nonlinear one not much more.
    """
    factors = np.ones((len(trials), len(problem.spread)))
    if nonlinear := [i for i, trial in enumerate(trials) if not trial.linear]:
        own = [trials[i]._replace(starts=None) for i in nonlinear]
        here, there = (
            np.array([trial.error for trial in with_errors(records, own, validation.FOLDS)])
            for records in (problem, problem.stretched)
        )
        excess = there - 2 * (here.clip(max=1e200) + ACCURATE)
        factors[nonlinear] += np.maximum(excess, 0) / ACCURATE
    return factors


def fold_errors(
    problem: Problem, trials: Sequence[Trial], pieces: int, measured: bool
) -> np.ndarray:
    """Run every fold's model, and add up their errors on their own blocks, (trials, outputs)."""
    shooting, count = problem.in_pieces(pieces), len(problem.blocks)
    batch = shooting.by_folds(problem.batch(trials, pieces, measured), problem.blocks)
    coef = np.zeros((len(trials), count, *batch.coef.shape[1:]))
    for own, trial in zip(coef, trials, strict=True):
        for output, folds in enumerate(trial.folds):
            own[:, output, : folds.shape[1]] = folds
    batch = batch._replace(coef=torch.as_tensor(coef, device=problem.device).flatten(0, 1))
    sse = shooting.run(batch).held_out.cpu().numpy().reshape(len(trials), count, -1).sum(axis=1)
    return np.maximum(sse / (problem.rows * problem.spread), 1e-300)


def effective_sizes(problem: Problem, trials: Sequence[Trial]) -> np.ndarray:
    """How many independent samples the most accurate trial's residual holds, shape (outputs,)."""
    best = trials[int(np.nan_to_num(scores(trials, np.inf), nan=np.inf).argmin())]
    if (key := (id(best.model), id(best.starts))) not in problem.known_sizes:
        shooting = problem.in_pieces(problem.pieces)
        (residuals,) = shooting.residuals(problem.batch([best], problem.pieces))
        sizes = problem.effective_rows * [*map(independent_share, residuals, problem.known)]
        problem.known_sizes[key] = best, sizes  # holding the trial keeps its ids from being reused
    return problem.known_sizes[key][1]


def evidence(problem: Problem, trials: Sequence[Trial], leniency: float = 1.0) -> np.ndarray:
    """What the trials' costs are divided by, shape (outputs, 2).

    A term is asked for ``leniency`` times less, but never less than a significance test asks.
    """
    rows = problem.effective_rows[:, None]
    return np.minimum(leniency * validation.evidence(effective_sizes(problem, trials), rows), rows)


def scores(trials: Sequence[Trial], evidence: np.ndarray | float) -> np.ndarray:
    """Log error plus the charge for size, shape (trials,). Lower is better."""
    errors, costs = np.array([t.error for t in trials]), np.array([t.cost for t in trials])
    return validation.penalised(np.log(np.maximum(errors, EXACT)), costs, evidence)


def ranked(trials: Sequence[Trial], evidence: np.ndarray | float) -> list[Trial]:
    """The trials, best first."""
    return [trials[i] for i in np.argsort(scores(trials, evidence), kind="stable")]


def by_merit(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The trials, best first, on the evidence that they themselves give."""
    return ranked(trials, evidence(problem, trials))


def lead(
    problem: Problem, first: Trial, second: Trial, evidence: np.ndarray | float = np.inf
) -> float:
    """By how many standard errors one trial's score is below another's; by default size is free."""
    gap = np.nan_to_num(scores([second], evidence)) - np.nan_to_num(scores([first], evidence))
    return float(gap[0]) / float(np.sqrt((2 / effective_sizes(problem, [first, second])).sum()))
