"""The second search: least squares equations that follow the output in a free run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..fitting.coefficients import WHOLE
from ..search.context import Context, Place
from ..solvers.least_squares import coefficients
from ..solvers.ragged import best_of, taken
from ..solvers.refiner import Problems, evidence_of
from ..solvers.structures import Structures, together
from ..swarm.cache import Cache
from ..swarm.runner import Findings, nothing_found, polish, swarm
from ..swarm.space import Space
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
    space, simulator = one_step.space, one_step.simulator
    each = {own.row: own for own in predictors.values()}
    places, rows = dict(zip(each, predictors, strict=True)), space.sent([*each])
    cache = Cache.empty(space.n, space.device)
    objective = FreeRunObjective(space, simulator, one_step.evidence, cache)
    first = together([seeds(simulator.each, space), found.archive.entries()[0]], space.n)
    first = taken(first, torch.isin(first.search, rows))
    best = taken(first, best_of(first.search, objective.errors(first)))
    evidence = _evidence(problems.sample, each.values(), _equations(best, each, space))
    objective = replace(objective, evidence=objective.evidence.index_copy(0, rows, evidence))

    start = objective.archive(together([first, _smaller(best, space)], space.n))
    found = polish(objective, start, places, context)
    # A polished leader would hold the swarm in its own basin.
    found = found.merged(swarm(objective, nothing_found(objective), places, context), space.n)

    archived, scores = found.archive.entries()
    linear, rough = with_pruned(linear_orders(simulator.each, space), space), context.refines
    best_first = _equations(taken(archived, scores.argsort(stable=True)), each, space, rough)
    starts = map(_starts, each.values(), best_first, _equations(linear, each, space, rough))
    return [*starts], [found.histories[row] for row in each]


def _evidence(problems: Problems, each: Iterable[Predictors], fair: list[list[Equation]]) -> Tensor:
    """The independent samples behind each search's errors, from its fair equation if it has one."""
    firsts = ((equations or [Equation.of({})])[0] for equations in fair)
    models = [(own.plain.complying(first),) for own, first in zip(each, firsts, strict=True)]
    shooting = problems.in_pieces(WHOLE)
    return evidence_of(shooting, shooting.batch(models))[:, 0]


def _smaller(structures: Structures, space: Space) -> Structures:
    """Each structure pruned to every smaller size."""
    agent, place = (structures.terms < space.n).nonzero().T
    return space.pruned(taken(structures, agent), place + 1)


def _equations(
    structures: Structures, each: Mapping[int, Predictors], space: Space, rough: bool = True
) -> list[list[Equation]]:
    """The structures of the searches at some rows, as equations in the user's units.

    ``rough`` ones come from the Gram matrix, which is quick, and will do to be refined.
    """
    terms, coef, _ = (part.cpu().numpy() for part in coefficients(space.gram, structures))
    sizes, search, found = (terms < space.n).sum(axis=1), structures.search.cpu().numpy(), []
    for row, own in each.items():
        agents = np.flatnonzero((search == row) & (sizes <= own.searched.cap) & (sizes > 0))
        if not own.searched.offsets:  # so sizes stay as they are, and `_starts` keeps only these
            agents = agents[_first_in_each_band(sizes[agents])]
        if rough:
            found.append(own.restored(map(own.searched.equation, terms[agents], coef[agents])))
        else:
            found.append(own.equations(padded[padded < space.n] for padded in terms[agents]))
    return found


def _first_in_each_band(sizes: np.ndarray) -> np.ndarray:
    return np.sort(np.unique(band(sizes), return_index=True)[1])


def _starts(own: Predictors, *families: list[Equation]) -> list[Proposal]:
    """The best predictor, and each family's first equation in each class of sizes.

    Neighbouring sizes end in much the same place, and stepwise selection fills in between them.
    """
    equations = constant_if_empty(own.best, own.plain)
    for family in families:
        equations += [family[i] for i in _first_in_each_band(np.array([*map(len, family)]))]
    distinct = {equation.terms: equation for equation in equations[::-1]}
    return [Proposal.of(e, own.plain) for e in equations if distinct[e.terms] is e]
