"""Several outputs: equations that were found one by one, put together as one model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..fitting.coefficients import LONG
from ..records import Records
from ..search.method import Method
from ..search.request import Request
from .problem import Problem, Proposal
from .ranking import best_first
from .refiner import Refiner


def uncoupled(request: Request, problem: Problem, records: Records) -> Request:
    """The request without the other outputs, except those that an included term needs."""
    needed = {*problem.records.outputs, *(name for t in request.include for name, _ in t.variables)}
    return request.without([name for name in records.outputs if name not in needed])


def joined(rankings: Sequence[list[Proposal]]) -> list[Proposal]:
    """Each output's best equation as one model, and then with the largest cut down in turn."""
    parts, models = [ranking[0] for ranking in rankings], []
    while True:
        model, costs = tuple(part.model[0] for part in parts), [part.cost for part in parts]
        models.append(Proposal(model, np.concatenate(costs), tuple(p.refined[0] for p in parts)))
        steps = [
            (part.size, output, max(fewer, key=lambda p: p.size))
            for output, (part, ranking) in enumerate(zip(parts, rankings, strict=True))
            if (fewer := [p for p in ranking if 0 < p.size < part.size])
        ]
        if not steps:
            return models
        _, output, smaller = max(steps, key=lambda step: step[0])
        parts[output] = smaller


def complies(problem: Problem, joint: Proposal) -> bool:
    """Whether equations that were fitted apart keep to what is known, as they stand."""
    shooting = problem.in_pieces(1)
    if shooting.constraints is None:
        return True
    return not shooting.constraints.misfit(shooting.batch([joint.model]).population).any()


def ranked_by_joint_run(
    problem: Problem, coupled: Proposal, alone: Proposal, method: Method
) -> list[Proposal]:
    """The coupled and the uncoupled model of several outputs, ranked by their joint run."""
    options = problem.simulated([alone, coupled])
    if method.refine is not False:
        refiner = Refiner.of(problem, options, coupled, method.runner.pause)
        options += problem.simulated([refiner.refined([coupled], LONG)[0]._replace(starts=None)])
    return best_first(problem, options)
