"""Plants that a free run cannot judge, and how far ahead they are judged instead."""

from __future__ import annotations

import numpy as np

from ..engine.qr import Triangle
from ..equations.fixed import SHORT, one_step_errors
from ..equations.free_run import free_run
from ..records import Records, rows_of
from ..terms import Equation, Term
from .problem import Problem, Trial
from .scoring import ACCURATE, fold_errors

_UNINFORMATIVE = 0.7  # a mean squared error, as a share of the variance
_AS_GOOD = 1.2  # times a mean squared error
_FAR = 16  # steps


def horizon_for(problem: Problem, winner: Trial, predictor: Trial) -> int | None:
    """How far ahead to judge, or ``None`` if the free run's winner may stand."""
    if winner.held_out is None or problem.records.bridged is not None:
        return None
    own, other = fold_errors(problem, [winner, predictor], problem.folds, True).max(axis=1)
    accurate, least = max(own, winner.held_out.max()) < ACCURATE, winner.held_out.min()
    # A run that holds up from any measured start, and no worse than the predictor's, is sound.
    if accurate and own <= _AS_GOOD * other:
        return None
    if not drifts(problem, predictor):
        # Chaos, or a plant that mostly noise drives, can still be predicted a little way ahead.
        one_step = one_step_errors(predictor.model, problem.records, problem.segments)
        predictable = (one_step / problem.spread).min() < _UNINFORMATIVE
        return _reach(problem, predictor) if predictable and least > _UNINFORMATIVE else None
    # Under feedback a stable model can follow the output by inverting the controller. It stands
    # only if it beats the mean, and the plant's own equation cannot see far ahead either.
    reach = _reach(problem, predictor)
    return reach if reach >= _FAR or least >= 1 else None


def drifts(problem: Problem, predictor: Trial) -> bool:
    """Whether a linear model on the predictor's signals remembers its start to the very end."""
    records, depth, rows = problem.records, problem.depth, rows_of(problem.segments)
    feedback = []
    for output, equation in zip(records.outputs, predictor.model, strict=True):
        factors = {f for term in equation.without(records.noise).terms for f in term.variables}
        terms = [Term(), *(Term((factor,)) for factor in sorted(factors))]
        triangle = Triangle.of(terms, records.focus(output), rows, problem.device)
        linear = triangle.fit(terms).without(records.inputs).as_dict()
        feedback.append(Equation.of({t: c for t, c in linear.items() if t.factors}))
    spread, samples = np.sqrt(problem.spread)[:, None], depth + problem.rows
    displaced = Records(spread * np.ones(samples), np.array([samples]), records.outputs, ())
    trace = free_run([feedback], displaced, np.array([[depth, samples]]), trace=True)[1][0]
    return not np.abs(trace / spread)[:, -max(problem.rows // 4, 1) :].max() < np.exp(-1)


def _reach(problem: Problem, predictor: Trial) -> int:
    """The longest power of two over which predictions stay accurate, up to a short piece."""
    steps = 1
    while 2 * steps <= problem.rows / SHORT:
        shooting = problem.in_pieces(-(-problem.rows // (2 * steps)))
        if not shooting.errors(shooting.batch([predictor.model])).max() < ACCURATE:
            break
        steps *= 2
    return steps
