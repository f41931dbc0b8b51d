"""Stepwise selection in a state's own equation and in the output's, at once.

From a low-pass copy of an input, the state can become what the sensor does not see: an upper tank,
a signed speed, or the signal before a static curve.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ..engine.population import Model
from ..engine.refinement import TO_CONVERGENCE, refined
from ..engine.shooting import Batch
from ..engine.stepwise import Stepwise
from ..equations.fixed import least_squares_model
from ..equations.free_run import own_segments
from ..equations.shapes import spreads_of
from ..equations.states import with_states
from ..records import Records
from ..records.limits import Limits
from ..regression.stepwise import DAMPINGS, MOVES, TRIED
from ..search.method import Method
from ..search.request import Request, term_cost
from ..terms import Equation, Term
from ..terms.functions import FUNCTIONS
from ..terms.offer import tunable
from ..terms.state import State
from .coupled import Fit, System

_LAGS, _NEAREST = 3, 2  # of a state; and of each signal, in products and functions
_SIGNALS = 4  # whose products and functions an equation is offered
_ROWS = int(os.environ.get("GROWS", 4096))
_NL = float(os.environ.get("NL", 1))


class _Step(NamedTuple):
    model: Model  # the state's equation, and the output's
    starts: torch.Tensor  # (1, pieces, 2, lags)
    log_error: float


def grown(seen: Records, seed: State, request: Request, limits: Limits, method: Method) -> Fit:
    """The model of the records' only output that stepwise selection reaches from one state."""
    seen, (output,) = with_states(seen, (seed,)), seen.outputs
    request = request.reading((seed,))
    request = replace(request, lags={**request.lags, seed.name: range(1, _LAGS + 1)})
    # The output reads the state a sample late, which the state's own lags make up for.
    lags = sorted({max(lag - 1, 0) for lag in request.lags[seed.input]})[: _LAGS + 1] or [0]
    own = {seed.name: request.lags[seed.name], seed.input: lags}
    first = dict.fromkeys([seed.name, output, seed.input, *request.lags])
    pools = (
        _pool(seen, replace(request, lags=own, include=(), exclude=(), intercept=True), [*own]),
        _pool(seen, request, [name for name in first if len(request.lags[name])]),
    )
    every = tuple(Equation.of(dict.fromkeys(pool, 0.0)) for pool in pools)
    terms = [
        Term(),
        Term(((seed.name, 1),)),
        *(Term(((output, k),)) for k in request.lags[output][:1]),
    ]
    start = Equation.of(dict.fromkeys([*request.include, *filter(request.allows, terms)], 0.0))
    (start,) = least_squares_model((start,), seen, own_segments(every, seen))
    delayed = Equation((seed.terms[0], Term(((seed.input, lags[0]),))), seed.coef)
    system = System.of(seen, [seed.name], every, limits, method.device, _ROWS)
    growth = _Growth(system, pools, request, method)
    best = growth.selected((delayed, start))
    whole = System.of(seen, [seed.name], every, limits, method.device)
    batch = whole.shooting.batch([best.model])
    batch, errors = refined(
        whole.shooting, batch, whole.trust, *TO_CONVERGENCE, method.runner.pause, 1
    )
    ((equation, model),), run = batch.models([best.model]), whole.shooting.run(batch, True).trace
    levels = {seed.input: seen.levels()[seen.names.index(seed.input)]}
    levels[seed.name] = float(run[0, 0].nanmean())
    state = State.of(seed.name, seed.input, equation.sorted(), levels)
    return Fit((model.sorted(),), (state,), float(whole.logs(errors)[0, 0]))


def _pool(seen: Records, request: Request, names: Sequence[str]) -> dict[Term, float]:
    """The terms on offer to one equation, with their costs. The first signals come first."""
    near = [(n, k) for n in names[:_SIGNALS] for k in request.lags[n][:_NEAREST]]
    spreads = spreads_of(seen, [n for n in names[:_SIGNALS] if n in request.functions])
    shapes = [
        shape
        for name, spread in spreads.items()
        for shape in spread.starts(name, request.functions[name])
        if not (
            shape.difference
            or FUNCTIONS[shape.function].positive
            or tunable(shape)
            and not (
                os.environ.get("TANH")
                and shape.function == "tanh"
                and shape.scale * spread.deviation < 1
            )
        )
    ]
    terms = [Term(), *(Term(((name, lag),)) for name in names for lag in request.lags[name][:8])]
    terms += map(Term, itertools.combinations_with_replacement(near, 2))
    terms += [Term((f.at(lag),)) for f in shapes for name, lag in near if name == f.name]
    request = replace(request, n_functions=len(shapes) * _NEAREST)
    return {
        t: term_cost(t, request) * (1 if t.linear else _NL)
        for t in (*request.include, *filter(request.allows, terms))
    }


@dataclass(frozen=True, eq=False)
class _Growth:
    system: System
    pools: tuple[dict[Term, float], ...]
    request: Request
    method: Method

    def selected(self, model: Model) -> _Step:
        """Move from a model for as long as that pays."""
        best, visited = self._refined([model], self.system.shooting.measured_starts[None])[0], set()
        while (terms := tuple(e.terms for e in best.model)) not in visited:
            if self.method.runner.pause() or not np.isfinite(best.log_error):
                break
            visited.add(terms)
            (evidence,) = self.system.evidence(self._batch([best.model], best.starts))
            if not (models := self._moves(best, evidence)):
                break

            def score(model: Model, log_error: float, evidence: float = evidence) -> float:
                pairs = zip(self.pools, model, strict=True)
                return log_error + sum(pool[t] for pool, e in pairs for t in e.terms) / evidence

            logs = self.system.logs(self.system.shooting.errors(self._batch(models, best.starts)))
            ranked = np.argsort([*map(score, models, logs[:, 0])], kind="stable")
            distinct = {tuple(e.terms for e in models[i]): models[i] for i in ranked[::-1]}
            order = list(dict.fromkeys(tuple(e.terms for e in models[i]) for i in ranked))
            steps = self._refined(
                [distinct[key] for key in order[: int(os.environ.get("TRIED", TRIED))]], best.starts
            )
            best = min([best, *steps], key=lambda step: score(step.model, step.log_error))
        return best

    def _batch(self, models: Sequence[Model], starts: torch.Tensor) -> Batch:
        return self.system.shooting.batch(models)._replace(
            starts=starts.repeat(len(models), 1, 1, 1)
        )

    def _refined(self, models: Sequence[Model], starts: torch.Tensor) -> list[_Step]:
        system, stop = self.system, self.method.runner.pause
        batch, errors = refined(
            system.shooting, self._batch(models, starts), system.trust, stop=stop, states=1
        )
        return [*map(_Step, batch.models(models), batch.starts[:, None], system.logs(errors)[:, 0])]

    def _moves(self, origin: _Step, evidence: float) -> list[Model]:
        """The models that adding, dropping and swapping terms lead to, on one linearisation."""
        pairs = zip(self.pools, origin.model, strict=True)
        wide = tuple(Equation.of(dict.fromkeys(pool, 0.0) | e.as_dict()) for pool, e in pairs)
        batch = self._batch([wide], origin.starts)
        weights = torch.ones_like(batch.limits[..., 0])
        (products,) = self.system.shooting.linearised(batch, batch.columns, weights, None).products
        coef, split = np.concatenate([equation.coef for equation in wide]), len(wide[0])
        sizes = np.abs(coef[:split]) * products.diagonal()[:split].sqrt().cpu().numpy()
        # A state has no scale of its own, so its strongest term in the input stays as it is.
        driving = [
            any(name in self.system.shooting.records.inputs for name, _ in t.variables)
            for t in wide[0].terms
        ]
        anchor = int(np.argmax(np.where(driving, sizes, -1)))
        columns = np.argsort(coef == 0, kind="stable")
        columns = columns[columns != anchor]
        index = torch.as_tensor(np.append(columns, len(coef)), device=products.device)
        now = products.new_tensor(coef[columns][coef[columns] != 0])
        local = Stepwise.damped(products[index][:, index].nan_to_num(), now, DAMPINGS)
        prices = np.array([cost for pool in self.pools for cost in pool.values()]) / evidence
        cap = min(int(self.system.known.sum()) // 3, 64)
        moves = local.improving(products.new_tensor(prices[columns]), cap, MOVES).cpu().numpy()
        models = []
        for move in moves[np.isfinite(moves).all(axis=1)]:
            coef[columns] = move
            pairs = zip(wide, np.split(coef, [split]), strict=True)
            model = tuple(
                Equation(tuple(itertools.compress(e.terms, c)), c[c != 0]) for e, c in pairs
            )
            state = self.system.shooting.records.outputs[0]
            if state in model[1].signals and len(model[1]) <= (self.request.max_terms or cap):
                models.append(model)
        return models
