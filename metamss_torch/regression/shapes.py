"""Tuning the scales and knots in one output's model, by the error that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..fitting.shape_fitting import FittedEquation, OneStepFitter
from ..search.candidates import Candidates
from ..terms import Equation, Term
from ..terms.offer import tunable
from .problem import Proposal
from .ranking import evidence, price
from .refiner import Refiner

_EFFORT = (3, 1e-3)  # each step has moved the coefficients along already


class _ShootingFitter(NamedTuple):
    """Multiple shooting, on the pieces and from the starts of a nearby proposal."""

    refiner: Refiner
    candidates: Candidates

    def fit(self, equations: Sequence[Equation], near: FittedEquation) -> list[FittedEquation]:
        proposals = [
            near.result._replace(model=(e.sorted(),), cost=price(e.terms, self.candidates))
            for e in equations
        ]
        return [*map(_fitted, self.refiner.refined(proposals, near.result.pieces, _EFFORT))]

    def linearise(self, wider: Equation, at: FittedEquation) -> np.ndarray:
        problem, proposal = self.refiner.problem, at.result
        batch = problem.batch([proposal._replace(model=(wider,))], proposal.pieces)
        unknowns = len(wider), torch.ones_like(batch.limits[..., 0]), self.refiner.trust
        shooting = problem.in_pieces(proposal.pieces)
        (products,) = shooting.linearised(batch, *unknowns).products.cpu().numpy()
        if not np.isfinite(products).all():
            return products
        lengths = np.sqrt(products.diagonal().clip(min=1e-300))
        values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
        return np.sqrt(values.clip(min=0))[:, None] * vectors.T * lengths


def _fitted(proposal: Proposal) -> FittedEquation:
    return FittedEquation(proposal.model[0], float(proposal.error[0]), proposal)


def _has_shapes(equation: Equation) -> bool:
    return any(tunable(factor) for term in equation.terms for factor in term.functions)


def with_shapes_tuned(
    refiner: Refiner, proposal: Proposal, candidates: Candidates, as_written: bool = False
) -> Proposal:
    """A refined proposal after tuning, with fewer numbers where the data allow.

    One that passes for the plant's own equation also takes scales ``as_written`` by a person.
    """
    if not (_has_shapes(proposal.model[0]) and np.isfinite(proposal.error).all()) or refiner.stop():
        return proposal
    request, samples = candidates.request, float(evidence(refiner.problem, proposal)[0])
    tuner = request.tuner(_ShootingFitter(refiner, candidates), samples, candidates.spreads)
    best = tuner.simplified(tuner.tuned(_fitted(proposal)))
    best = tuner.as_written(best, request.functions) if as_written else best
    return proposal if best.result is proposal else refiner.converged(best.result, proposal.pieces)


def predictor_as_written(equation: Equation, candidates: Candidates) -> Equation:
    """Tune a least squares equation that passes for the plant's own, and round its scales."""
    if not _has_shapes(equation):
        return equation
    fitter = OneStepFitter(candidates.records, candidates.rows, candidates.gram.rhs.device)
    tuner = candidates.request.tuner(fitter, candidates.gram.rows, candidates.spreads)
    best = tuner.tuned(fitter.fit([equation])[0])

    def cost(term: Term) -> float:
        return candidates.cost_of([term])

    # Terms that only made up for a scale that was slightly off go once it is exact.
    for _ in range(2):
        best = tuner.simplified(tuner.pruned(best, cost))
        best = tuner.as_written(best, candidates.request.functions)
    return best.equation.sorted()
