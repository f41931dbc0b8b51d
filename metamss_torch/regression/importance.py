"""What each term of a refined model is worth: the rise in held-out error without it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ..devices.memory import CPU
from ..engine.qr import Triangle
from ..engine.refinement import EXACT
from ..equations.fixed import SHORT
from ..records import rows_of
from .problem import Problem, Trial
from .refiner import Refiner
from .scoring import scored, with_errors


def deferred_rises(problem: Problem, winner: Trial) -> Callable[[], np.ndarray] | None:
    """A call that measures `error_rises` on the CPU, if the winner was refined and validated."""
    if not any(winner.refined) or winner.held_out is None:
        return None
    starts = None if winner.starts is None else winner.starts.cpu()
    return functools.partial(
        error_rises, replace(problem, device=CPU), winner._replace(starts=starts, folds=())
    )


@torch.inference_mode()
def error_rises(problem: Problem, winner: Trial) -> np.ndarray:
    """The relative rise in held-out RMSE without each term, end to end; shape (terms,).

    The other terms are refined and validated as the winner was. The rises of several outputs
    multiply. A noise term has NaN, as a free run cannot see it.
    """
    noise = problem.records.noise
    whole = winner._replace(model=tuple(e.without(noise) for e in winner.model))
    if problem.sample is not problem:  # the work grows with the cube of the terms
        problem, whole = problem.sample, whole._replace(starts=None, pieces=1)
    refiner = Refiner.of(problem, with_errors(problem, [whole], whole.pieces), whole, lambda: False)
    trials = [whole, *_without_each(problem, whole)]
    # Short pieces mend a poor start, but may lead away from a good one. So both are tried.
    routes = (
        refiner.refined(own, whole.pieces) for own in (trials, refiner.refined(trials, SHORT))
    )
    closer = [min(pair, key=_log_error) for pair in zip(*routes, strict=True)]
    validated = scored(problem, refiner.with_folds(closer), ranking=False)
    errors = np.array([*map(_log_error, validated)])
    kept = [
        term in own.terms
        for e, own in zip(winner.model, whole.model, strict=True)
        for term in e.terms
    ]
    rises = np.full(len(kept), np.nan)
    with np.errstate(invalid="ignore"):
        rises[kept] = np.expm1((errors[1:] - errors[0]) / 2)
    return rises


def _log_error(trial: Trial) -> float:
    return float(np.log(np.maximum(np.fmin(trial.error, np.inf), EXACT)).sum())


def _without_each(problem: Problem, trial: Trial) -> list[Trial]:
    """The trial less each term in turn. Least squares lets the other terms stand in for it."""
    records, rows, model = problem.records, rows_of(problem.segments), trial.model
    smaller = []
    for own, equation in enumerate(model):
        terms = equation.terms
        triangle = Triangle.of(terms, records.focus(records.outputs[own]), rows)
        for less in triangle.fits([terms[:i] + terms[i + 1 :] for i in range(len(terms))]):
            smaller.append(trial._replace(model=(*model[:own], less, *model[own + 1 :])))
    return smaller
