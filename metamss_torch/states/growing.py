"""Stepwise selection in a state's own equation and in the output's, at once.

From a low-pass copy of an input, the state can become what the sensor does not see: an upper tank,
a signed speed, or the signal before a static curve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..candidates.gathering import DEFAULT_CAP
from ..candidates.screening import MOST_SCREENED_ROWS
from ..fitting.free_run import readable_segments
from ..fitting.states import with_states
from ..records import Records, rows_of
from ..records.limits import Limits
from ..search.context import Context
from ..search.request import Request
from ..solvers.pool import NONLINEAR, Offer, Pool
from ..solvers.population import Model
from ..solvers.problem import Problem
from ..solvers.qr import Triangle
from ..solvers.refinement import TO_CONVERGENCE
from ..solvers.refiner import Problems, Refiner
from ..solvers.stepwise import stepwise
from ..terms import Equation, Term
from ..terms.state import State
from .coupled import StateModel, coupled_problem
from .pools import Costs, pools_for


class Seed(NamedTuple):
    """A low-pass state to grow, and the search of the only output that it is for."""

    state: State
    records: Records
    request: Request


class _Sprout(NamedTuple):
    model: Model  # the state's equation, and the output's
    offer: Offer
    on_the_way: Problem
    at_the_end: Problem


def grow_states(seeds: Sequence[Seed], limits: Limits, context: Context) -> list[StateModel | None]:
    """The model that selection reaches from each seed, if it reaches any.

    Its loss is the log of its relative squared error.
    """
    starts = {i: start for i, seed in enumerate(seeds) if (start := _start(seed, limits))}
    if not starts:
        return [None] * len(seeds)
    models, offers, on_the_way, at_the_end = zip(*starts.values(), strict=True)
    problems = Problems(on_the_way, context.device)
    pool = Pool.of(offers, [()] * len(starts), context.device)
    refiner = Refiner(
        problems, pool, 1, torch.ones_like(problems.in_pieces(1).spread), context.pause, states=1
    )
    best = refiner.proposals(models, range(len(models)))
    # The linear part settles first. The first nonlinear terms then need a lower charge to get in,
    # as the error that they would remove leaves little evidence.
    for nonlinear in (NONLINEAR, 1, NONLINEAR):
        refiner = replace(refiner, pool=replace(pool, nonlinear=nonlinear))
        best = stepwise(refiner, refiner.refined(refiner.pool.repriced(best)))[1]
    refiner = replace(refiner, problems=Problems(at_the_end, context.device))
    best = refiner.refined(refiner.restarted(best), TO_CONVERGENCE)
    means = refiner.shooting.run(refiner.batch(best), True).trace[:, 0].cpu().numpy()
    each = zip(
        starts, at_the_end, pool.models(best), means, refiner.scores(best).tolist(), strict=True
    )
    grown = {
        i: _finished(seeds[i].state, problem, model, run, loss)
        for i, problem, model, run, loss in each
        if loss < np.inf
    }
    return [*map(grown.get, range(len(seeds)))]


def _start(seed: Seed, limits: Limits) -> _Sprout | None:
    state, seen = seed.state, with_states(seed.records, (seed.state,))
    pools, limits = pools_for(seen, state, seed.request), limits.renewed(seed.records)
    every = tuple(Equation.of(dict.fromkeys(pool, 0.0)) for pool in pools)
    rows = rows_of(readable_segments(every, seen))
    cap = min(seed.request.max_terms or DEFAULT_CAP, len(rows) // 3)
    if not (first := _first_model(seen, state, pools, rows, cap)):
        return None
    # The way to a good state leads through models that do not settle, so only the last one must.
    loose = seen.knowing(seen.knowledge and seen.knowledge.only_bounds())
    problem = coupled_problem(loose, [state.name], every, limits, MOST_SCREENED_ROWS)
    offer = Offer(
        problem.records.names, pools, cap=cap, most=min(DEFAULT_CAP, problem.known.sum() // 3)
    )
    return _Sprout(first, offer, problem, coupled_problem(seen, [state.name], every, limits))


def _finished(
    seed: State, problem: Problem, model: Model, run: np.ndarray, loss: float
) -> StateModel:
    levels = dict(zip(problem.records.names, problem.records.levels().tolist(), strict=True))
    levels[seed.name] = float(run[~np.isnan(run)].mean())
    return StateModel(
        (model[1].sorted(),), (State.of(seed.name, seed.input, model[0].sorted(), levels),), loss
    )


def _first_model(
    seen: Records, seed: State, pools: Sequence[Costs], rows: np.ndarray, cap: int
) -> Model | None:
    """The low-pass state, and least squares on it, a constant and the output's latest value."""
    inputs, fed_back = (
        [term for term in pool if term.linear and name in dict(term.variables)]
        for pool, name in zip(pools, (seed.input, *seen.outputs), strict=True)
    )
    forced = [term for term, cost in pools[1].items() if cost == 0]
    terms = [t for t in (*forced, seed.terms[0], Term(), *fed_back[:1]) if t in pools[1]]
    if len(terms := [*dict.fromkeys(terms)]) > cap:
        return None
    output = Triangle.of(terms, seen, rows).fit(terms)
    if not {*forced, seed.terms[0]} <= set(output.terms):
        return None
    return Equation((seed.terms[0], inputs[0]), seed.coef), output
