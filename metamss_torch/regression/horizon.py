"""Plants that a free run cannot judge, and how far ahead they are judged instead."""

from __future__ import annotations

import numpy as np

from ..fitting.coefficients import SHORT, one_step_errors
from ..fitting.free_run import free_run
from ..records import Records, rows_of
from ..solvers.problem import Problem
from ..solvers.qr import Triangle
from ..solvers.shooting import Shooting
from ..terms import Equation, Term
from .proposal import Proposal

ACCURATE, _UNINFORMATIVE = 0.05, 0.9  # mean squared errors, as shares of the variance
_FAR, _CLEARER = 32, 100  # over so many steps, a squared error so many times less


def horizon_for(problem: Problem, winner: Proposal, predictor: Proposal) -> int | None:
    """How far ahead to judge the predictor, or ``None`` if the free run's winner may stand."""
    if (knowledge := problem.records.knowledge) and (knowledge.gains or knowledge.steady):
        return None  # those speak of a plant that follows its inputs
    if problem.records.estimated or winner.error.max() < ACCURATE:
        return None
    # Under feedback a stable model can follow the output by inverting the controller. The plant's
    # own equation sees far more clearly, where one that only follows a disturbance gains a little.
    blurred = min(winner.error.sum(), len(winner.error))
    if drifts(problem, predictor) and _CLEARER * _errors(problem, predictor, _FAR).sum() < blurred:
        return _reach(problem, predictor)
    # Chaos, or a plant that mostly noise drives, can still be predicted a little way ahead.
    one_step = one_step_errors(predictor.model, problem.records, problem.segments)
    if (one_step / problem.variance).min() < _UNINFORMATIVE < winner.error.min():
        return _reach(problem, predictor)
    return None


def drifts(problem: Problem, predictor: Proposal) -> bool:
    """Whether a linear model on the predictor's signals remembers its start to the very end."""
    records, depth, rows = problem.records, problem.depth, rows_of(problem.segments)
    feedback = []
    for output, equation in zip(records.outputs, predictor.model, strict=True):
        factors = {f for term in equation.without(records.noise).terms for f in term.variables}
        terms = [Term(), *(Term((factor,)) for factor in sorted(factors))]
        triangle = Triangle.of(terms, records.focus(output), rows)
        linear = triangle.fit(terms).without(records.inputs).as_dict()
        feedback.append(Equation.of({t: c for t, c in linear.items() if t.factors}))
    spread, samples = np.sqrt(problem.variance)[:, None], depth + problem.rows
    displaced = Records(spread * np.ones(samples), np.array([samples]), records.outputs, ())
    trace = free_run([feedback], displaced, np.array([[depth, samples]]), trace=True)[1][0]
    return not np.abs(trace / spread)[:, -max(problem.rows // 4, 1) :].max() < np.exp(-1)


def _errors(problem: Problem, predictor: Proposal, steps: int) -> np.ndarray:
    """The relative squared errors of predictions up to so many steps ahead, shape (outputs,)."""
    shooting = Shooting.of([problem], -(-problem.rows // steps))
    return shooting.errors(shooting.batch([predictor.model]))[0].numpy()


def _reach(problem: Problem, predictor: Proposal) -> int:
    """The longest power of two over which predictions stay accurate, up to a short piece."""
    steps = 1
    while (
        2 * steps <= problem.rows / SHORT
        and _errors(problem, predictor, 2 * steps).max() < ACCURATE
    ):
        steps *= 2
    return steps
