"""What each term of a refined model is worth: the rise in free-run error without it."""

from __future__ import annotations

import numpy as np
import torch

from ..engine.population import Model
from ..engine.qr import Triangle
from ..fitting.coefficients import SHORT, WHOLE
from ..fitting.free_run import readable_segments
from ..model.reports.statistics import MOST_REFITTED
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import thinned
from ..terms import Equation
from .problem import Problem, Proposal
from .ranking import ranked, scores
from .refiner import Refiner
from .simulator import MOST_ROWS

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
    (given,) = problem.simulated([Proposal(process, np.zeros(len(model)))])
    refiner = Refiner.of(problem, [given], given, lambda: False)
    # Short pieces mend a poor start, but may lead away from a good one. So both are tried.
    full = ranked(refiner.refined([given, *refiner.refined([given], SHORT)], WHOLE), np.inf)[0]
    few = full.size <= MOST_REFITTED
    logs = _by_refitting(refiner, given, full) if few else _by_curvature(problem, full)
    kept = [t in after.terms for e, after in zip(model, process, strict=True) for t in e.terms]
    rises = np.full(len(kept), np.nan)
    with np.errstate(invalid="ignore"):
        rises[kept] = np.expm1(logs / 2)
    return rises


def _by_refitting(refiner: Refiner, given: Proposal, full: Proposal) -> np.ndarray:
    """The rise in the log of the squared error without each term, shape (terms,)."""
    problem = refiner.problem
    plain = [given._replace(model=fewer) for fewer in _by_least_squares(problem, given.model)]
    guesses = zip(plain, *_by_linearising(problem, full), strict=True)
    runs = problem.simulated([guess for each in guesses for guess in each])
    errors, least = scores(runs, np.inf).reshape(len(plain), -1), scores([full], np.inf)[0]
    starts = [runs[i * errors.shape[1] + best] for i, best in enumerate(errors.argmin(axis=1))]
    errors = errors.min(axis=1)

    def lower(terms: np.ndarray, proposals: list[Proposal]) -> None:
        if refits := refiner.refined(proposals, WHOLE, _EFFORT):
            errors[terms] = np.minimum(errors[terms], scores(refits, np.inf))

    notable = np.flatnonzero(errors > least + _SLIGHT)
    lower(notable, [starts[i] for i in notable])
    doubted = notable[np.argsort(-errors[notable])[:_DOUBTED]]
    lower(doubted, refiner.refined([plain[i] for i in doubted], SHORT, _EFFORT))
    with np.errstate(invalid="ignore"):
        return errors - least


def _by_curvature(problem: Problem, full: Proposal) -> np.ndarray:
    """The rise in log squared error without each term, as Wald's statistic foresees it."""
    if (local := _curvature(problem, full)) is None:
        return np.full(full.size, np.nan)
    values, vectors, lengths = local
    variances = (vectors**2 / (values + _DAMPINGS[0])).sum(axis=1) / lengths**2
    coef = np.concatenate([equation.coef for equation in full.model])
    return np.log1p(coef**2 / variances / problem.rows)


def _curvature(problem: Problem, full: Proposal) -> tuple[np.ndarray, ...] | None:
    """The eigenvalues and vectors of the normal equations in unit columns, and their lengths."""
    weights = torch.from_numpy(1 / (full.error * problem.variance + 1e-300))
    batch = problem.batch([full], WHOLE)
    products = problem.in_pieces(WHOLE).linearised(batch, full.size, weights[None], None).products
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
        fewer = triangle.fits([terms[:i] + terms[i + 1 :] for i in range(len(terms))])
        models += [(*model[:o], less, *model[o + 1 :]) for less in fewer]
    return models


def _by_linearising(problem: Problem, full: Proposal) -> list[list[Proposal]]:
    """The model without each term, after one Gauss-Newton step at each damping."""
    if (local := _curvature(problem, full)) is None:
        return []
    values, vectors, lengths = local
    coef, result = np.concatenate([equation.coef for equation in full.model]), []
    for damping in _DAMPINGS:
        inverse = vectors / (values + damping) @ vectors.T
        steps = inverse * (coef * lengths / inverse.diagonal())[:, None] / lengths
        models = (_without(full.model, coef - step, i) for i, step in enumerate(steps))
        result.append([full._replace(model=model) for model in models])
    return result


def _without(model: Model, coef: np.ndarray, dropped: int) -> Model:
    """The model with these coefficients, less one term. Both count through all the equations."""
    equations, first = [], 0
    for equation in model:
        places = [i for i in range(len(equation)) if first + i != dropped]
        equations.append(Equation(tuple(equation.terms[i] for i in places), coef[first:][places]))
        first += len(equation)
    return tuple(equations)
