"""Tuning the states' time constants, and merging states that one can replace."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize

from ..engine.population import Model, limits_of
from ..engine.qr import evaluate
from ..engine.refinement import EXACT, refined
from ..engine.shooting import Shooting
from ..equations.evidence import independent_share
from ..equations.free_run import own_segments
from ..equations.logistic import fit_logistic
from ..equations.states import with_states
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.records import thinned
from ..records.sparse import as_measured
from ..regression.ranking import ROUGHER
from ..regression.simulator import MOST_ROWS
from ..terms.state import State, States
import os

_FASTEST = 1.0  # samples


class Fit(NamedTuple):
    """Equations, and the states that they read."""

    model: Model
    states: States
    loss: float = np.inf  # twice the negative log of the likelihood

    def score(self, cost: float) -> float:
        """The loss plus a cost for each term, the states' own too."""
        equations = *self.model, *(state.equation for state in self.states)
        return self.loss + cost * sum(map(len, equations))


Tuner = Callable[[Sequence[Fit]], list[Fit]]


def merged(best: Fit, tune: Tuner, cost: float, kept: Collection[str]) -> Fit:
    """Merge neighbouring states for as long as the terms that go are not worth their ``cost``.

    States whose names are ``kept`` are never merged away.
    """
    while True:
        ordered = sorted(best.states, key=lambda state: (state.input, state.time_constant))
        pairs = [(a, b) for a, b in itertools.pairwise(ordered) if a.input == b.input]
        pairs = [(b, a) if b.name in kept else (a, b) for a, b in pairs]
        options = [_merging(best, a, b) for a, b in pairs if b.name not in kept]
        step = min([best, *(options and tune(options))], key=lambda fit: fit.score(cost))
        if step is best:
            return best
        best = step


def _merging(fit: Fit, stays: State, goes: State) -> Fit:
    between = State.low_pass(
        stays.name, stays.input, np.sqrt(stays.time_constant * goes.time_constant)
    )
    model = tuple(equation.renamed({goes.name: stays.name}).sorted() for equation in fit.model)
    return Fit(model, tuple(between if s is stays else s for s in fit.states if s is not goes))


def _bounds(records: Records) -> tuple[float, float]:
    """The time constants that the records can show."""
    return _FASTEST, max(float(records.lengths.max()) / float(os.environ.get("CAP", 4)), _FASTEST)


class Simulation:
    """Tunes by the free-run error, with the states as more equations of the same run."""

    def __init__(self, seen: Records, limits: Limits, device: torch.device) -> None:
        """The records hold the states among their inputs."""
        self._seen, self._limits, self._device = seen, limits, device
        self._shooting: Shooting | None = None

    def _prepare(self, fits: Sequence[Fit]) -> Shooting:
        """The first fits set the states, the rows and the limits. Later ones are no larger."""
        seen, self._states = self._seen, {s.name: s for fit in fits for s in fit.states}
        records, equations = _as_outputs(seen, [*self._states]), sum(map(self._coupled, fits), ())
        ranges = limits_of(equations[len(self._states) :], seen, self._limits).ranges
        limits = Limits({name: own for name, own in ranges.items() if name not in self._states})
        pieces = thinned(own_segments(equations, records), MOST_ROWS)
        self._known = ~np.isnan(as_measured(seen)[:, rows_of(pieces)])
        return Shooting.of(records, pieces, max(e.max_lag for e in equations), limits, self._device)

    def _coupled(self, fit: Fit) -> Model:
        states = self._states | {state.name: state for state in fit.states}
        return *(state.equation for state in states.values()), *fit.model

    def __call__(self, fits: Sequence[Fit]) -> list[Fit]:
        first, self._shooting = self._shooting is None, self._shooting or self._prepare(fits)
        shooting, count, models = self._shooting, len(self._states), [*map(self._coupled, fits)]
        trust = torch.ones_like(shooting.spread)
        batch, errors = refined(shooting, shooting.batch(models), trust, states=count)
        if first:  # so that all losses compare
            shares = [*map(independent_share, shooting.residuals(batch)[0, count:], self._known)]
            self._evidence = self._known.sum(axis=1) * np.minimum(ROUGHER * np.array(shares), 1)
        losses = np.log(np.fmin(errors[:, count:].cpu().numpy(), np.inf) + EXACT) @ self._evidence
        most, least = -np.expm1(-1 / np.array(_bounds(self._seen)))
        results = []
        for fit, model, loss in zip(fits, batch.models(models), losses, strict=True):
            moved = np.clip([equation.coef[1] for equation in model[:count]], least, most)
            times = dict(zip(self._states, -1 / np.log1p(-moved), strict=True))
            states = tuple(State.low_pass(s.name, s.input, times[s.name]) for s in fit.states)
            results.append(Fit(model[count:], states, loss))
        return results


def _as_outputs(seen: Records, names: Sequence[str]) -> Records:
    """The records with these inputs as their first outputs, whose every value is an estimate."""
    inputs = tuple(name for name in seen.inputs if name not in names)
    order = [seen.names.index(name) for name in (*names, *seen.outputs, *inputs, *seen.noise)]
    above = (len(names), 0), (0, 0)
    bridged = np.zeros(seen.measured.shape, bool) if seen.bridged is None else seen.bridged
    return replace(
        seen,
        signals=seen.signals[order],
        outputs=(*names, *seen.outputs),
        inputs=inputs,
        bridged=np.pad(bridged, above, constant_values=True),
        level=None if seen.level is None else np.pad(seen.level, above),
        level_gains=(0.0,) * len(names) + seen.level_gains,
    )


class Likelihood(NamedTuple):
    """Tunes a classifier's states by the deviance of its labels."""

    records: Records
    weight: np.ndarray  # (samples,)

    def __call__(self, fits: Sequence[Fit]) -> list[Fit]:
        return [*map(self._tuned, fits)]

    def _tuned(self, fit: Fit) -> Fit:
        if not fit.states:
            return self._fitted(fit.model, ())

        def moved(logs: np.ndarray) -> States:
            pairs = zip(fit.states, np.exp(logs), strict=True)
            return tuple(State.low_pass(s.name, s.input, time) for s, time in pairs)

        def loss_and_slope(logs: np.ndarray) -> tuple[float, np.ndarray]:
            # At the best coefficients, only the states' own change moves the deviance.
            best = self._fitted(fit.model, moved(logs))
            nudged = [self._deviance(best.model, moved(n)) for n in logs + 1e-5 * np.eye(len(logs))]
            return best.loss, (np.array(nudged) - best.loss) / 1e-5

        first, bounds = np.log([s.time_constant for s in fit.states]), np.log(_bounds(self.records))
        found = optimize.minimize(
            loss_and_slope, first, jac=True, bounds=[bounds] * len(first), options={"maxfun": 6}
        )
        return self._fitted(fit.model, moved(found.x))

    def _fitted(self, model: Model, states: States) -> Fit:
        seen = with_states(self.records, states)
        rows, pairs = rows_of(own_segments(model, seen)), zip(model, seen.outputs, strict=True)
        fits = [fit_logistic(e.terms, seen.focus(y), rows, self.weight).equation for e, y in pairs]
        return Fit(tuple(fits), states, self._deviance(tuple(fits), states))

    def _deviance(self, model: Model, states: States) -> float:
        seen = with_states(self.records, states)
        rows = rows_of(own_segments(model, seen))
        odds = np.array([evaluate(equation, seen, rows) for equation in model])
        losses = np.logaddexp(0, odds * (1 - 2 * seen.measured[:, rows])).sum(axis=0)
        return float(2 * losses @ self.weight[rows] / self.weight[rows].mean())
