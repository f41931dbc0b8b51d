"""Tuning the scales and knots in one output's model, by the error that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..equations.shape_fitting import Fitted, OneStep
from ..search.candidates import Candidates
from ..terms import Equation
from ..terms.offer import tunable
from .problem import Trial
from .refiner import Refiner
from .scoring import evidence

_EFFORT = (3, 1e-3)  # each step has moved the coefficients along already


class _Simulation(NamedTuple):
    """Multiple shooting, on the pieces and from the starts of a nearby trial."""

    refiner: Refiner
    candidates: Candidates

    def fit(self, equations: Sequence[Equation], near: Fitted) -> list[Fitted]:
        costs = self.candidates.costs_of
        trials = [
            near.result._replace(model=(e.sorted(),), cost=costs(e.terms)[None]) for e in equations
        ]
        return [*map(_fitted, self.refiner.refined(trials, near.result.pieces, _EFFORT))]

    def linearise(self, wider: Equation, at: Fitted) -> np.ndarray:
        problem, trial = self.refiner.problem, at.result
        batch = problem.batch([trial._replace(model=(wider,))], trial.pieces)
        unknowns = len(wider), torch.ones_like(batch.limits[..., 0]), self.refiner.trust
        shooting = problem.in_pieces(trial.pieces)
        (products,) = shooting.linearised(batch, *unknowns).products.cpu().numpy()
        if not np.isfinite(products).all():
            return products
        lengths = np.sqrt(products.diagonal().clip(min=1e-300))
        values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
        return np.sqrt(values.clip(min=0))[:, None] * vectors.T * lengths


def _fitted(trial: Trial) -> Fitted:
    return Fitted(trial.model[0], float(trial.error[0]), trial)


def _has_shapes(equation: Equation) -> bool:
    return any(tunable(factor) for term in equation.terms for factor in term.functions)


def with_shapes_tuned(
    refiner: Refiner, trial: Trial, candidates: Candidates, as_written: bool = False
) -> Trial:
    """A refined trial after tuning, with fewer numbers where the data allow.

    One that passes for the plant's own equation also takes scales ``as_written`` by a person.
    """
    if not (_has_shapes(trial.model[0]) and np.isfinite(trial.error).all()) or refiner.stop():
        return trial
    request, samples = candidates.request, float(evidence(refiner.problem, [trial])[0, 0])
    tuner = request.tuner(_Simulation(refiner, candidates), samples, candidates.spreads)
    best = tuner.simplified(tuner.tuned(_fitted(trial)))
    best = tuner.as_written(best, request.functions) if as_written else best
    return trial if best.result is trial else refiner.converged(best.result, trial.pieces)


def predictor_as_written(equation: Equation, candidates: Candidates) -> Equation:
    """The same for a least squares equation that passes for the plant's own."""
    if not _has_shapes(equation):
        return equation
    fitter = OneStep(candidates.records, candidates.rows, candidates.gram.rhs.device)
    tuner = candidates.request.tuner(fitter, candidates.gram.rows, candidates.spreads)
    best = tuner.tuned(fitter.fit([equation])[0])
    best = tuner.simplified(tuner.pruned(best, lambda term: candidates.costs_of([term]).sum()))
    return tuner.as_written(best, candidates.request.functions).equation.sorted()
