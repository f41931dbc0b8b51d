"""Stepwise selection in a state's own equation and in the output's, at once.

From a low-pass copy of an input, the state can become what the sensor does not see: an upper tank,
a signed speed, or the signal before a static curve.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..engine.population import Model
from ..engine.qr import Triangle
from ..engine.refinement import TO_CONVERGENCE, refined
from ..engine.shooting import Batch
from ..engine.stepwise import Stepwise
from ..fitting.free_run import readable_segments
from ..fitting.states import with_states
from ..records import Records, rows_of
from ..records.limits import Limits
from ..regression.ranking import NONLINEAR
from ..regression.stepwise import DAMPINGS, MOVES, TRIED
from ..search.candidates import DEFAULT_CAP
from ..search.method import Method
from ..search.request import Request
from ..terms import Equation, Term
from ..terms.state import State
from ..tuning.screening import MOST_SCREENED_ROWS
from .coupled import CoupledSystem, StateModel
from .pools import Pool, pools_for


class _Move(NamedTuple):
    model: Model  # the state's equation, and the output's
    starts: torch.Tensor  # (1, pieces, 2, lags)
    log_error: float = np.inf


def grow_state(
    records: Records, seed: State, request: Request, limits: Limits, method: Method
) -> StateModel | None:
    """The model of the only output that selection reaches from one state, if it reaches any.

    Its loss is the log of its relative squared error.
    """
    seen, stop = with_states(records, (seed,)), method.runner.pause
    pools = pools_for(seen, seed, request)
    every = tuple(Equation.of(dict.fromkeys(pool, 0.0)) for pool in pools)
    rows = rows_of(readable_segments(every, seen))
    cap = min(request.max_terms or DEFAULT_CAP, len(rows) // 3)
    if not (first := _first_model(seen, seed, pools, rows, cap)):
        return None
    # The way to a good state leads through models that do not settle, so only the last one must.
    on_the_way = seen.knowing(seen.knowledge and seen.knowledge.only_bounds())
    system = CoupledSystem.of(
        on_the_way, [seed.name], every, limits, method.device, MOST_SCREENED_ROWS
    )
    best = _Move(first, system.shooting.measured_starts[None])
    # The linear part settles first. The first nonlinear terms then need a lower charge to get in,
    # as the error that they would remove leaves little evidence.
    for nonlinear in (NONLINEAR, 1, NONLINEAR):
        prices = [{t: c * (1 if t.linear else nonlinear) for t, c in p.items()} for p in pools]
        best = _Selection(system, prices, cap, stop).descended(best)
    whole = CoupledSystem.of(seen, [seed.name], every, limits, method.device)
    batch = whole.shooting.batch([best.model])
    batch, errors = refined(whole.shooting, batch, whole.trust, *TO_CONVERGENCE, stop, states=1)
    if not np.isfinite(loss := whole.logs(errors)[0, 0]):
        return None
    ((state_equation, output),), run = (
        batch.models([best.model]),
        whole.shooting.run(batch, True).trace,
    )
    levels = dict(zip(seen.names, seen.levels().tolist(), strict=True))
    levels[seed.name] = float(run[0, 0].nanmean())
    state = State.of(seed.name, seed.input, state_equation.sorted(), levels)
    return StateModel((output.sorted(),), (state,), float(loss))


def _first_model(
    seen: Records, seed: State, pools: Sequence[Pool], rows: np.ndarray, cap: int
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


@dataclass(frozen=True, eq=False)
class _Selection:
    """Adds, drops and swaps terms in both equations, by the free-run error."""

    system: CoupledSystem
    prices: Sequence[Pool]
    cap: int  # on the output's terms
    stop: Callable[[], bool]

    def descended(self, origin: _Move) -> _Move:
        """Make moves from a model until none pays, and return the last model."""
        (best,), visited = self._refined([origin.model], origin.starts), set()
        while _terms(best.model) not in visited and np.isfinite(best.log_error) and not self.stop():
            visited.add(_terms(best.model))
            best = self._stepped(best)
        return best

    def _stepped(self, origin: _Move) -> _Move:
        """The best of a model and those that its most promising moves lead to."""
        system, starts = self.system, origin.starts
        (evidence,) = system.evidence(self._batch([origin.model], starts))

        def score(step: _Move) -> float:
            pairs = zip(self.prices, step.model, strict=True)
            return step.log_error + sum(pool[t] for pool, e in pairs for t in e.terms) / evidence

        if not (models := self._moves(origin, evidence)):
            return origin
        logs = system.logs(system.shooting.errors(self._batch(models, starts)))[:, 0]
        distinct: dict[tuple, Model] = {}
        for step in sorted(map(_Move, models, itertools.repeat(starts), logs), key=score):
            distinct.setdefault(_terms(step.model), step.model)
        tried = [*distinct.values()][: TRIED * len(self.prices)]
        return min([origin, *self._refined(tried, starts)], key=score)

    def _batch(self, models: Sequence[Model], starts: torch.Tensor) -> Batch:
        batch = self.system.shooting.batch(models)
        return batch._replace(starts=starts.repeat(len(models), 1, 1, 1))

    def _refined(self, models: Sequence[Model], starts: torch.Tensor) -> list[_Move]:
        system, batch = self.system, self._batch(models, starts)
        batch, errors = refined(system.shooting, batch, system.trust, stop=self.stop, states=1)
        return [*map(_Move, batch.models(models), batch.starts[:, None], system.logs(errors)[:, 0])]

    def _moves(self, origin: _Move, evidence: float) -> list[Model]:
        """The models that one linearisation leads to, as yet unrefined."""
        shooting, pairs = self.system.shooting, zip(self.prices, origin.model, strict=True)
        wide = tuple(Equation.of(dict.fromkeys(pool, 0.0) | e.as_dict()) for pool, e in pairs)
        batch = self._batch([wide], origin.starts)
        weights = torch.ones_like(batch.limits[..., 0])
        (products,) = shooting.linearised(batch, batch.columns, weights, None).products.nan_to_num()
        coef, split = np.concatenate([equation.coef for equation in wide]), len(wide[0])
        # A state has no scale of its own, so its strongest term in the input stays as it is.
        state, sizes = shooting.records.outputs[0], products.diagonal().sqrt().cpu().numpy()
        driving = [any(name != state for name, _ in term.variables) for term in wide[0].terms]
        # It must be one that the state has: behind a `sign`, all have a strength of zero.
        held = np.flatnonzero(coef[:split] * driving)
        anchor = held[np.argmax(np.abs(coef * sizes[:-1])[held])]
        columns = np.argsort(coef == 0, kind="stable")
        columns = columns[columns != anchor]
        index = torch.as_tensor(np.append(columns, len(coef)), device=products.device)
        now = products.new_tensor(coef[columns][coef[columns] != 0])
        local = Stepwise.damped(products[index][:, index], now, DAMPINGS)
        prices = np.array([cost for pool in self.prices for cost in pool.values()]) / evidence
        cap = min(DEFAULT_CAP, self.system.known.sum() // 3)
        moves = local.improving(products.new_tensor(prices[columns]), cap, MOVES).cpu().numpy()
        models = []
        for move in moves[np.isfinite(moves).all(axis=1)]:
            coef[columns] = move
            parts = zip(wide, np.split(coef, [split]), strict=True)
            model = tuple(Equation((*itertools.compress(e.terms, c),), c[c != 0]) for e, c in parts)
            if state in model[1].signals and len(model[1]) <= self.cap:
                models.append(model)
        return models


def _terms(model: Model) -> tuple[frozenset[Term], ...]:
    return tuple(frozenset(equation.terms) for equation in model)
