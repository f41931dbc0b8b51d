"""Several outputs: equations that were found one by one, put together as one model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..fitting.coefficients import LONG
from ..records import Records
from ..search.context import Context
from ..search.request import Request
from ..solvers.problem import Problem
from ..solvers.ragged import by_rank, joined, taken
from ..solvers.refiner import Problems, Refiner
from ..solvers.shooting import Shooting
from .proposal import Proposal, as_lists, as_tensors, one_step_shares, trusting


def uncoupled(request: Request, problem: Problem, records: Records) -> Request:
    """The request without the other outputs, except those that an included term needs."""
    needed = {*problem.records.outputs, *(name for t in request.include for name, _ in t.variables)}
    return request.without([name for name in records.outputs if name not in needed])


def combined(rankings: Sequence[list[Proposal]]) -> list[Proposal]:
    """Each output's best equation as one model, and then with the largest cut down in turn."""
    by_size = [{proposal.size: proposal for proposal in ranking[::-1]} for ranking in rankings]
    parts, models = [ranking[0] for ranking in rankings], []
    left = [
        sorted(n for n in sizes if 0 < n < part.size)
        for sizes, part in zip(by_size, parts, strict=True)
    ]
    while True:
        model, prices = tuple(part.model[0] for part in parts), [part.price for part in parts]
        models.append(Proposal(model, np.concatenate(prices), tuple(p.refined[0] for p in parts)))
        if not any(left):
            return models
        output = max(range(len(parts)), key=lambda o: len(model[o]) if left[o] else 0)
        parts[output] = by_size[output][left[output].pop()]


def complies(problem: Problem, joint: Proposal) -> bool:
    """Whether equations that were fitted apart keep to what is known, as they stand."""
    if problem.records.knowledge is None:
        return True
    shooting = Shooting.of([problem])
    return not shooting.constraints.misfit(shooting.batch([joint.model]).population).any()  # type: ignore[union-attr]


def ranked_by_joint_run(
    problems: Problems, pairs: Sequence[tuple[Proposal, Proposal]], context: Context
) -> list[list[Proposal]]:
    """Each search's uncoupled and coupled model of several outputs, ranked by their joint run."""
    refiner = replace(
        Refiner.of(problems, [[p.model for p in pair] for pair in pairs]), stop=context.pause
    )
    options, lists = refiner.simulated(as_tensors(refiner, pairs)), [[*pair] for pair in pairs]
    if context.refine is not False:
        one_step = one_step_shares(problems.each, [coupled for _, coupled in pairs])
        long = trusting(refiner, options, one_step).at(LONG)
        third = long.refined(as_tensors(long, [pair[1:] for pair in pairs]))
        options = joined([options, refiner.simulated(refiner.restarted(third))])
        lists = [own + more for own, more in zip(lists, as_lists(long, third, LONG), strict=True)]
    options = taken(options, options.search.argsort(stable=True))
    scores = refiner.scores(options, refiner.evidence(refiner.best(options)))
    every, errors = [p for own in lists for p in own], options.error.cpu().numpy()
    orders = by_rank(options.search, scores).view(len(pairs), -1).tolist()
    return [[every[i]._replace(error=errors[i]) for i in order] for order in orders]
