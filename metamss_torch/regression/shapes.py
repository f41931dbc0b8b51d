"""Tuning the scales and knots in one output's model, by the error that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..candidates.gathering import Candidates
from ..fitting.shape_fitting import FittedEquation, OneStepFitter
from ..solvers.pool import Proposals
from ..solvers.ragged import replaced, taken
from ..solvers.refinement import TO_CONVERGENCE, refined
from ..solvers.refiner import Refiner
from ..solvers.shooting import Batch
from ..terms import Equation, Term
from ..terms.offer import tunable

_EFFORT = (3, 1e-3)  # each step has moved the coefficients along already


class _ShootingFitter(NamedTuple):
    """Multiple shooting for one search, from the starts of a nearby fit."""

    refiner: Refiner
    search: int

    def _batch(self, equations: Sequence[Equation], near: FittedEquation) -> Batch:
        batch = self.refiner.shooting.batch(
            [(e,) for e in equations], [self.search] * len(equations)
        )
        return batch._replace(starts=near.result.repeat(len(equations), 1, 1, 1))

    def fit(self, equations: Sequence[Equation], near: FittedEquation) -> list[FittedEquation]:
        if not equations:
            return []
        refiner, batch = self.refiner, self._batch(equations, near)
        batch, errors = refined(refiner.shooting, batch, refiner.trust, *_EFFORT, refiner.stop)
        fitted = (model[0] for model in batch.models([(e,) for e in equations]))
        return [*map(FittedEquation, fitted, errors[:, 0].tolist(), batch.starts)]

    def linearise(self, wider: Equation, at: FittedEquation) -> np.ndarray:
        batch = self._batch([wider], at)
        unknowns = len(wider), torch.ones_like(batch.limits[..., 0]), self.refiner.trust
        (products,) = self.refiner.shooting.linearised(batch, *unknowns).products.cpu().numpy()
        if not np.isfinite(products).all():
            return products
        lengths = np.sqrt(products.diagonal().clip(min=1e-300))
        values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
        return np.sqrt(values.clip(min=0))[:, None] * vectors.T * lengths


def _has_shapes(equation: Equation) -> bool:
    return any(tunable(factor) for term in equation.terms for factor in term.functions)


def with_shapes_tuned(
    refiner: Refiner, best: Proposals, candidates: Sequence[Candidates], as_written: bool = False
) -> tuple[Refiner, Proposals]:
    """Each search's refined proposal after tuning, with fewer numbers where the data allow.

    One that passes for the plant's own equation also takes scales ``as_written`` by a person. With
    them comes the refiner, whose pool now holds the tuned terms.
    """
    each = zip(refiner.pool.models(best), best.error[:, 0].tolist(), best.starts, strict=True)
    fits = {i: FittedEquation(e, error, starts) for i, ((e,), error, starts) in enumerate(each)}
    fits = {i: fit for i, fit in fits.items() if _has_shapes(fit.equation) and fit.error < np.inf}
    if not fits or refiner.stop():
        return refiner, best
    evidence, searches = (
        refiner.evidence(taken(best, best.search.new_tensor([*fits]))),
        best.search.tolist(),
    )
    for i, fit in fits.items():
        own, fitter = candidates[searches[i]], _ShootingFitter(refiner, searches[i])
        tuner = own.request.tuner(fitter, float(evidence[searches[i]]), own.spreads)
        fit = tuner.simplified(tuner.tuned(fit))
        fits[i] = tuner.as_written(fit, own.request.functions) if as_written else fit
    models, rows = [(fit.equation,) for fit in fits.values()], [searches[i] for i in fits]
    refiner = replace(refiner, pool=refiner.pool.holding(models, rows))
    tuned = refiner.proposals(models, rows)._replace(
        starts=torch.stack([f.result for f in fits.values()])
    )
    return refiner, replaced(
        best, best.search.new_tensor([*fits]), refiner.refined(tuned, TO_CONVERGENCE)
    )


def predictor_as_written(equation: Equation, candidates: Candidates) -> Equation:
    """Tune a least squares equation that passes for the plant's own, and round its scales."""
    if not _has_shapes(equation):
        return equation
    fitter = OneStepFitter(candidates.records, candidates.rows)
    tuner = candidates.request.tuner(fitter, candidates.evidence, candidates.spreads)
    best = tuner.tuned(fitter.fit([equation])[0])

    def cost(term: Term) -> float:
        return candidates.cost_of([term])

    # Terms that only made up for a scale that was slightly off go once it is exact.
    for _ in range(2):
        best = tuner.simplified(tuner.pruned(best, cost))
        best = tuner.as_written(best, candidates.request.functions)
    return best.equation.sorted()
