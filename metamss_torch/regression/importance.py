"""What each term of a refined model is worth: the rise in free-run error without it."""

from __future__ import annotations

import numpy as np
import torch

from ..devices.memory import CPU
from ..fitting.coefficients import SHORT
from ..fitting.free_run import readable_segments
from ..model.reports.statistics import MOST_REFITTED
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import thinned
from ..solvers.pool import Proposals
from ..solvers.population import Model
from ..solvers.problem import MOST_ROWS, Problem
from ..solvers.qr import Triangle
from ..solvers.ragged import joined, taken
from ..solvers.refiner import Problems, Refiner
from .proposal import Proposal, one_step_shares, trusting

_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
_SLIGHT = 0.02  # in the log of the squared error: a rise of 1%, which no refit can make matter
_EFFORT = (15, 5e-3)  # iterations, and the gain that ends them
_DOUBTED = 8  # of the largest rises are tried by a second route


@torch.inference_mode()
def error_rises(model: Model, records: Records, limits: Limits) -> np.ndarray:
    """The relative rise in RMSE without each term, once the others are refined; shape (terms,).

    The rises of several outputs multiply. A noise term has NaN, as a free run cannot see it.
    """
    records, segments = records.knowing(None), thinned(readable_segments(model, records), MOST_ROWS)
    problem = Problem(records, segments, max(e.max_lag for e in model), limits).sample
    process = tuple(equation.without(records.noise) for equation in model)
    if not any(map(len, process)):
        return np.full(sum(map(len, model)), np.nan)
    refiner = Refiner.of(Problems([problem], CPU), [[process]])
    given = refiner.simulated(refiner.proposals([process], [0]))
    if int(given.sizes) > MOST_REFITTED:
        logs = _by_curvature(refiner, given)
    else:
        one_step = one_step_shares([problem], [Proposal(process, np.empty(0))])
        refiner = trusting(refiner, given, one_step)
        # Short pieces mend a poor start, but may lead away from a good one. So both are tried.
        full = refiner.best(refiner.refined(joined([given, _from_short_pieces(refiner, given)])))
        logs = _by_refitting(refiner, process, full)
    kept = [t in after.terms for e, after in zip(model, process, strict=True) for t in e.terms]
    rises = np.full(len(kept), np.nan)
    with np.errstate(invalid="ignore"):
        rises[kept] = np.expm1(logs / 2)
    return rises


def _from_short_pieces(
    refiner: Refiner, proposals: Proposals, *effort: tuple[int, float]
) -> Proposals:
    short = refiner.at(SHORT)
    return refiner.taking(short.refined(short.restarted(proposals), *effort), short)


def _by_refitting(refiner: Refiner, given: Model, full: Proposals) -> np.ndarray:
    """The rise in the log of the squared error without each term, shape (terms,)."""
    models = _by_least_squares(refiner.problems.each[0], given)
    plain = refiner.proposals(models, [0] * len(models))
    runs = refiner.simulated(joined([plain, *_by_linearising(refiner, full)]))
    errors, guess = refiner.scores(runs).view(-1, len(models)).min(0)
    least = refiner.scores(full)
    starts = taken(runs, guess * len(models) + torch.arange(len(models), device=CPU))
    if len(notable := (errors > least + _SLIGHT).nonzero()[:, 0]):
        refits = refiner.refined(taken(starts, notable), _EFFORT)
        errors[notable] = errors[notable].minimum(refiner.scores(refits))
        doubted = notable[errors[notable].argsort(descending=True, stable=True)[:_DOUBTED]]
        refits = refiner.refined(
            _from_short_pieces(refiner, taken(plain, doubted), _EFFORT), _EFFORT
        )
        errors[doubted] = errors[doubted].minimum(refiner.scores(refits))
    return (errors - least).numpy()


def _by_curvature(refiner: Refiner, full: Proposals) -> np.ndarray:
    """The rise in log squared error without each term, as Wald's statistic foresees it."""
    coef = full.coef[full.terms > 0].numpy()
    if (local := _curvature(refiner, full)) is None:
        return np.full(len(coef), np.nan)
    values, vectors, lengths = local
    variances = (vectors**2 / (values + _DAMPINGS[0])).sum(axis=1) / lengths**2
    return np.log1p(coef**2 / variances / refiner.problems.each[0].rows)


def _curvature(refiner: Refiner, full: Proposals) -> tuple[np.ndarray, ...] | None:
    """The eigenvalues and vectors of the normal equations in unit columns, and their lengths."""
    shooting, batch = refiner.shooting, refiner.batch(full)
    weights = 1 / (full.error * shooting.spread + 1e-300)
    products = shooting.linearised(batch, batch.columns, weights, None).products
    if not products.isfinite().all():
        return None
    lengths = products[0].diagonal()[:-1].clamp(min=1e-300).sqrt().numpy()
    values, vectors = np.linalg.eigh(products[0, :-1, :-1].numpy() / lengths / lengths[:, None])
    return values.clip(min=0), vectors, lengths


def _by_least_squares(problem: Problem, model: Model) -> list[Model]:
    """The model without each term, where least squares lets the others stand in."""
    records, models = problem.records, []
    for o, equation in enumerate(model):
        terms = equation.terms
        triangle = Triangle.of(terms, records.focus(records.outputs[o]), rows_of(problem.segments))
        fewer = [triangle.fit(terms[:i] + terms[i + 1 :]) for i in range(len(terms))]
        models += [(*model[:o], less, *model[o + 1 :]) for less in fewer]
    return models


def _by_linearising(refiner: Refiner, full: Proposals) -> list[Proposals]:
    """The model without each term, after one Gauss-Newton step at each damping."""
    if (local := _curvature(refiner, full)) is None:
        return []
    (values, vectors, lengths), held, result = local, full.terms[0] > 0, []
    coef, each = full.coef[0, held].numpy(), taken(full, full.search.repeat(len(lengths)))
    each.terms[:, held] *= torch.from_numpy(~np.eye(len(coef), dtype=bool))
    for damping in _DAMPINGS:
        inverse = vectors / (values + damping) @ vectors.T
        steps = inverse * (coef * lengths / inverse.diagonal())[:, None] / lengths
        moved = each.coef.clone()
        moved[:, held] = torch.from_numpy(coef - steps)
        result.append(each._replace(coef=moved * (each.terms > 0)))
    return result
