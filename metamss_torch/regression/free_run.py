"""The second search: least squares equations that follow the output in a free run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..search.context import Context, Place
from ..solvers.least_squares import coefficients
from ..solvers.ragged import best_of, taken
from ..solvers.refiner import Problems, Refiner
from ..solvers.structures import Structures, together
from ..swarm.cache import Cache
from ..swarm.runner import Findings, nothing_found, polish, swarm
from ..terms import Equation
from .objectives import FreeRunObjective, OneStepObjective
from .predictor import Predictors, constant_if_empty
from .proposal import Proposal
from .seeds import linear_orders, seeds, with_pruned


def band(size: np.ndarray | int) -> np.ndarray:
    """The number of a size's class. Sizes in one class lie within a quarter of each other."""
    return (np.log(np.maximum(size, 1)) / np.log(1.25)).astype(int)


def search_free_runs(
    problems: Problems,
    predictors: Mapping[Place, Predictors],
    one_step: OneStepObjective,
    found: Findings,
    context: Context,
) -> tuple[list[list[Proposal]], list[tuple[float, ...]]]:
    """Each search's least squares models of many sizes that run well, and its history.

    It polishes what the one-step search began with and ``found``, and its swarm knows neither.
    """
    space, simulator, each = one_step.space, one_step.simulator, [*predictors.values()]
    rows = {own.row: place for place, own in predictors.items()}
    number = space.sent(
        [[*rows].index(row) if row in rows else -1 for row in range(len(space.cap))]
    )

    def wanted(structures: Structures) -> Structures:
        return taken(structures, number[structures.search] >= 0)

    def equations(structures: Structures, rough: bool = True) -> list[list[Equation]]:
        return _equations(
            structures._replace(search=number[structures.search]), structures, each, one_step, rough
        )

    first = wanted(together([seeds(simulator.each, space), found.archive.entries()[0]], space.n))
    objective = FreeRunObjective(
        space, simulator, one_step.evidence, Cache.empty(space.n, space.device)
    )
    best = taken(first, best_of(first.search, objective.errors(first)))
    fair = [
        Proposal.of((own or [Equation.of({})])[0], p.plain).model
        for own, p in zip(equations(best), each, strict=True)
    ]
    refiner = Refiner.of(problems.sample, [[model] for model in fair])
    evidence = refiner.evidence(refiner.proposals(fair, range(len(fair))))[:, 0]
    objective = replace(objective, evidence=evidence[number])
    # The best seed is also pruned to every smaller size.
    sizes = torch.arange(1, best.terms.shape[1] + 1, device=space.device)
    agent, size = (sizes <= (best.terms < space.n).sum(1, keepdim=True)).nonzero().T
    start = objective.archive(
        together([first, space.pruned(taken(best, agent), size + 1)], space.n)
    )
    found = polish(objective, start, rows, context)
    # A polished leader would hold the swarm in its own basin.
    found = found.merged(swarm(objective, nothing_found(objective), rows, context), space.n)

    simulators, scores = found.archive.entries()
    linear = wanted(with_pruned(linear_orders(simulator.each, space), space))
    families = taken(simulators, scores.argsort(stable=True)), linear
    lists = zip(
        *(equations(family, context.refine is not False) for family in families), strict=True
    )
    return [*map(_starts, each, lists)], [found.histories[row] for row in rows]


def _equations(
    numbered: Structures,
    structures: Structures,
    each: list[Predictors],
    one_step: OneStepObjective,
    rough: bool,
) -> list[list[Equation]]:
    """Each search's structures as equations in the user's units, given its number among ``each``.

    ``rough`` ones come from the Gram matrix, which is quick, and will do to be refined.
    """
    terms, coef, _ = (part.cpu().numpy() for part in coefficients(one_step.space.gram, structures))
    sizes, search, found = (terms < one_step.space.n).sum(axis=1), numbered.search.cpu().numpy(), []
    for number, own in enumerate(each):
        rows = np.flatnonzero((search == number) & (sizes <= own.searched.cap) & (sizes > 0))
        if not own.searched.offsets:  # whose sizes stay as they are
            rows = rows[np.sort(np.unique(band(sizes[rows]), return_index=True)[1])]
        if rough:
            found.append(own.restored(map(own.searched.equation, terms[rows], coef[rows])))
        else:
            found.append(own.equations(row[row < one_step.space.n] for row in terms[rows]))
    return found


def _starts(own: Predictors, families: Sequence[list[Equation]]) -> list[Proposal]:
    """The best predictor, and each family's first equation in each class of sizes.

    Neighbouring sizes end in much the same place, and stepwise selection fills in between them.
    """
    equations = constant_if_empty(own.best, own.plain)
    for family in families:
        firsts = np.unique(band(np.array([*map(len, family)])), return_index=True)[1]
        equations += [family[i] for i in np.sort(firsts)]
    distinct = {equation.terms: equation for equation in equations[::-1]}
    return [Proposal.of(e, own.plain) for e in equations if distinct[e.terms] is e]
