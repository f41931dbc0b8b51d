"""What each term of a refined model is worth: the rise in free-run error without it."""

from __future__ import annotations

import numpy as np
import torch

from ..engine.population import Model
from ..engine.qr import Triangle
from ..equations.fixed import SHORT, WHOLE
from ..equations.free_run import own_segments
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.records import thinned
from .problem import Problem, Proposal
from .ranking import scores
from .refiner import Refiner
from .simulator import MOST_ROWS


@torch.inference_mode()
def error_rises(model: Model, records: Records, limits: Limits) -> np.ndarray:
    """The relative rise in RMSE without each term, once the others are refined; shape (terms,).

    The rises of several outputs multiply. A noise term has NaN, as a free run cannot see it.
    """
    segments, depth = (
        thinned(own_segments(model, records), MOST_ROWS),
        max(e.max_lag for e in model),
    )
    problem = Problem(records, segments, depth, limits).sample
    process = tuple(equation.without(records.noise) for equation in model)
    models = [process]
    for o, equation in enumerate(process):  # least squares lets the other terms stand in
        terms = equation.terms
        triangle = Triangle.of(terms, records.focus(records.outputs[o]), rows_of(problem.segments))
        fewer = triangle.fits([terms[:i] + terms[i + 1 :] for i in range(len(terms))])
        models += [(*process[:o], less, *process[o + 1 :]) for less in fewer]
    proposals = problem.simulated([Proposal(each, np.zeros(len(model))) for each in models])
    refiner = Refiner.of(problem, proposals, proposals[0], lambda: False)
    # Short pieces mend a poor start, but may lead away from a good one. So both are tried.
    routes = (proposals, refiner.refined(proposals, SHORT))
    errors = np.min([scores(refiner.refined(route, WHOLE), np.inf) for route in routes], axis=0)
    kept = [
        term in after.terms for e, after in zip(model, process, strict=True) for term in e.terms
    ]
    rises = np.full(len(kept), np.nan)
    with np.errstate(invalid="ignore"):
        rises[kept] = np.expm1((errors[1:] - errors[0]) / 2)
    return rises
