"""Whether the best model with functions beats the best polynomial."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..equations.fixed import one_step_errors
from ..equations.validation import evidence
from ..search.request import Request, common_cost
from .problem import Problem, Trial
from .scoring import effective_sizes, lead, scored, scores


def beats_polynomial(
    problem: Problem, trial: Trial, polynomial: Trial, requests: Sequence[Request], exact: bool
) -> bool:
    """Its held-out error must be lower, and its score by a standard error under a strict charge.

    Functions are so many that one often matches a polynomial by luck, and then extrapolates worse.
    If it passes for the plant's ``exact`` equation, the likelihood is the sharper test.
    """
    if trial.polynomial:
        return False
    cost = common_cost(requests)
    pair = [
        t._replace(cost=cost(t.terms[0], requests[t.setting])[None]) for t in (trial, polynomial)
    ]
    if exact:
        errors = (one_step_errors(t.model, problem.records, problem.segments) for t in pair)
        pair = [t._replace(error=e / problem.spread) for t, e in zip(pair, errors, strict=True)]
        return bool(np.diff(scores(pair, problem.effective_rows[0]))[0] > 0)
    first, second = scored(problem, pair)
    sizes = effective_sizes(problem, [first, second])
    closer = first.held_out is None or bool((first.held_out < second.held_out).all())
    return (
        closer
        and lead(problem, first, second, evidence(sizes, problem.effective_rows[0], True)) > 1
    )
