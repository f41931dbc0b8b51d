"""Stepwise selection on the simulation error, in every equation of many searches at once.

Near a refined model the free run is linear in every term's coefficient, with the sensitivities as
regressors. Adding, dropping and swapping terms is then a small least squares problem. Its answers
hold only nearby, so they are damped, and checked by real simulation.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..devices.memory import in_batches
from ..kernels import LocalModels
from .pool import Proposals
from .ragged import best_of, by_rank, joined, leading, padded, taken
from .refinement import ROUGHLY
from .refiner import Refiner
from .structures import to_structures

_AT_ONCE = 96  # terms that are linearised together, beside the model's own
_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
_TRIED = 3  # of the models that moves lead to, so many are refined for each equation
_MOVES = 8  # in a row, on one linearisation
_PROHIBITIVE = 50.0  # a price, in the log of the error, that no term is worth


class Pace(NamedTuple):
    """How much work stepwise selection spends."""

    dampings: tuple[float, ...] = _DAMPINGS
    moves: int = _MOVES
    tried: int | None = None  # models that are refined in a round; by default a few an equation
    rounds: int = sys.maxsize
    effort: tuple[int, float] = ROUGHLY
    # Terms that are screened together, and on a sample. By default, only pieces get a sample.
    screened: int | None = None


_THOROUGH = Pace()


class _Linearised(NamedTuple):
    """Models with further terms at a coefficient of zero, and their local problems."""

    wide: Proposals
    slots: Tensor  # (agents, columns): where each column's term is, among outputs and terms
    local: LocalModels


def stepwise(
    refiner: Refiner, origins: Proposals, pace: Pace = _THOROUGH
) -> tuple[Proposals, Proposals]:
    """Make moves from each search's refined model until none pays.

    Returns all the models that were refined on the way, with the origins, and each search's last.
    """
    found, path, best = [origins], [origins], origins
    while len(path) <= pace.rounds and not refiner.stop():
        # The evidence changes along the way, so a path can lead back to where it has been.
        visited = torch.cat([origins.search[:0], *(earlier.keys for earlier in path[:-1])])
        fresh = ~torch.isin(best.keys, visited) & (best.sizes > 0) & refiner.scores(best).isfinite()
        if len((best := taken(best, fresh)).search) == 0:
            break
        evidence = refiner.evidence(best)
        wide = _linearised(refiner, best, _promising(refiner, best, pace), evidence)
        if len((nearby := _moved(refiner, wide, pace.dampings, pace.moves)).search) == 0:
            break
        nearby = taken(nearby, by_rank(nearby.search, refiner.scores(nearby, evidence)))
        nearby = taken(nearby, leading(nearby.keys))
        tried = taken(nearby, leading(nearby.search, pace.tried or _TRIED * best.terms.shape[1]))
        found.append(refiner.refined(tried, pace.effort))
        path.append(best := refiner.best(joined([best, found[-1]]), evidence))
    ends = joined(path[::-1])
    return joined(found), taken(ends, best_of(ends.search, 0 * ends.search))


def thinned(refiner: Refiner, origins: Proposals) -> Proposals:
    """Each search's refined model, or the better one that dropping its weakest terms leads to."""
    evidence = refiner.evidence(origins)
    some = taken(origins, (origins.sizes > 1) & refiner.scores(origins).isfinite())
    if len(some.search) == 0:
        return origins
    nothing = torch.zeros_like(refiner.pool.offered[some.search])
    wide, slots, local = _linearised(refiner, some, nothing, evidence)
    price = (_PROHIBITIVE * local.price.sign()).where(local.inside, torch.inf)
    local = local._replace(price=price, cap=some.sizes)
    fewer = _moved(refiner, _Linearised(wide, slots, local), _DAMPINGS[1::2], slots.shape[1] - 1)
    if len(fewer.search) == 0:
        return origins
    fewer = taken(
        fewer, best_of(fewer.search * slots.shape[1] + fewer.sizes, refiner.scores(fewer))
    )
    tried = refiner.refined(refiner.best(fewer, evidence, _TRIED))
    return refiner.best(joined([origins, tried]), evidence)


def _linearised(
    refiner: Refiner,
    origins: Proposals,
    more: Tensor,
    evidence: Tensor,
    trace: Tensor | None = None,
) -> _Linearised:
    """The local problems with ``more`` terms, a mask like the pool's, about each origin's run."""
    pool, shooting, own = refiner.pool, refiner.shooting, refiner.batch(origins)
    terms = torch.cat([origins.terms, to_structures(more) % more.shape[2]], 2)
    wide = origins._replace(terms=terms, coef=padded(origins.coef, terms.shape[2:]))
    batch = refiner.batch(wide)._replace(limits=own.limits)
    slots = batch.slots(batch.columns)
    trace = shooting.run(own, True).trace if trace is None else trace
    weights = torch.ones_like(origins.error)
    products = shooting.linearised(batch, slots.shape[1], weights, None, trace).products
    price = pool.prices(terms, wide.search) / evidence[wide.search, :, None]
    parts = wide.coef, padded(own.free, terms.shape[2:], False), price.where(batch.free, torch.inf)
    coef, inside, price = (part.flatten(1).gather(1, slots) for part in parts)
    if refiner.states:
        # A state has no scale of its own, so its strongest term in the input stays as it is. That
        # must be one that it has: behind a `sign`, all have a strength of zero.
        driving = (batch.signal > 0).any(3) & (
            torch.arange(terms.shape[1], device=terms.device) == 0
        )[:, None]
        strength = (coef * products.diagonal(dim1=1, dim2=2)[:, :-1].sqrt()).abs().nan_to_num()
        anchor = strength.where(inside & driving.flatten(1).gather(1, slots), -1.0).argmax(1, True)
        inside, price = inside.scatter(1, anchor, False), price.scatter(1, anchor, torch.inf)
    return _Linearised(
        wide, slots, LocalModels(products, coef, inside, price, pool.caps[wide.search, 1])
    )


def _promising(refiner: Refiner, origins: Proposals, pace: Pace) -> Tensor:
    """The terms on offer that would each lower an origin's error most: a mask like the pool's."""
    pool, search, width = refiner.pool, origins.search, pace.screened or _AT_ONCE
    others = pool.offered[search].scatter(2, origins.terms, False)
    counts = others.flatten(1).cumsum(1).view(others.shape)
    firsts = torch.arange(0, others[0].numel(), width, device=search.device)
    many = counts[:, -1, -1:]
    agents, groups = ((firsts < many) & (many > _AT_ONCE)).nonzero().T
    if len(agents) == 0:
        return others
    # Until whole records are fitted, a sample of them will do to pick terms on.
    whole = refiner.pieces == 1 and not pace.screened
    screen = refiner if whole else replace(refiner, problems=refiner.problems.sample)
    origins = screen.taking(origins, refiner)
    trace = screen.shooting.run(screen.batch(origins), True).trace

    def work(agent: Tensor, group: Tensor) -> Tensor:
        more = others[agent] & ((counts[agent] - 1) // width == group[:, None, None])
        wide, slots, local = _linearised(
            screen, taken(origins, agent), more, screen.shooting.spread, trace[agent]
        )
        shares = kernels.stepwise(local, local.coef.new_tensor(_DAMPINGS[:1]), 0).shares
        by_term = torch.zeros_like(wide.coef).flatten(1).scatter_(1, slots, shares.nan_to_num())
        return shares.new_zeros(more.shape).scatter_(2, wide.terms, by_term.view(wide.coef.shape))

    cost = trace[0].numel() + 2 * (width + origins.terms[0].numel()) ** 2
    shares = origins.coef.new_zeros(len(search), len(firsts), *others.shape[1:])
    shares[agents, groups] = in_batches(work, cost, agents, groups)
    merit = (shares.amax(1) / pool.cost[search].clamp(min=1)).where(others, -1.0).flatten(1)
    best = merit.argsort(dim=1, descending=True, stable=True)[:, :_AT_ONCE]
    return others & torch.zeros_like(others).flatten(1).scatter_(1, best, True).view(others.shape)


def _moved(
    refiner: Refiner, near: _Linearised, dampings: tuple[float, ...], most: int
) -> Proposals:
    """The models that some moves in a row lead to, with their errors from the origins' starts."""
    pool, (wide, slots, local) = refiner.pool, near
    moves = kernels.stepwise(local, local.coef.new_tensor(dampings), most).coef.flatten(1, 2)
    agent, move = (moves.any(2) & moves.isfinite().all(2)).nonzero().T
    wide, slots = taken(wide, agent), slots[agent]
    values = moves[agent, move].where((local.price < torch.inf)[agent], local.coef[agent])
    coef = torch.zeros_like(wide.coef).flatten(1).scatter_(1, slots, values).view(wide.coef.shape)
    wide = wide._replace(terms=wide.terms * (coef != 0), coef=coef)
    if len(agent) and (constraints := refiner.shooting.constraints):
        # Each move is made to keep to what is known, at the least cost in the local problem.
        columns = (values == 0).byte().argsort(dim=1, stable=True)[:, : int(wide.sizes.max())]
        metric = local.products[agent[:, None, None], columns[:, :, None], columns[:, None]]
        weights = refiner.shooting.rows[wide.search, None].expand_as(wide.error)
        batch = refiner.batch(wide._replace(terms=near.wide.terms[agent]))
        wide = wide._replace(
            coef=constraints.nearest(batch.population, coef != 0, metric, weights)[0]
        )
    order = ((wide.terms - 1) % pool.cost.shape[2]).argsort(dim=2, stable=True)
    order = order[..., : int((wide.terms > 0).sum(2).max()) if len(agent) else 1]
    moved = wide._replace(terms=wide.terms.gather(2, order), coef=wide.coef.gather(2, order))
    allowed = (moved.terms[:, -1] > 0).sum(1) <= pool.caps[moved.search, 0]
    if refiner.states:  # which the output must read
        signal = pool.table.signal[moved.search[:, None], moved.terms[:, -1]]
        allowed &= (signal == 0).flatten(1).any(1)
    moved = taken(moved, allowed & moved.coef.isfinite().flatten(1).all(1))
    return refiner.simulated(pool.repriced(moved)) if len(moved.search) else moved
