"""Tuning the states' time constants, and merging states that one can replace."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize

from ..engine.population import Model
from ..engine.qr import evaluate
from ..engine.refinement import refined
from ..fitting.blocks import FOLDS
from ..fitting.free_run import readable_segments
from ..fitting.logistic import fit_logistic
from ..fitting.states import with_states
from ..records import Records, rows_of
from ..records.limits import Limits
from ..terms.state import State, States
from .coupled import CoupledSystem, StateModel

_FASTEST = 1.0  # samples

TimeConstantTuner = Callable[[Sequence[StateModel]], list[StateModel]]


def merge_states(
    best: StateModel, tune: TimeConstantTuner, cost: float, kept: Collection[str]
) -> StateModel:
    """Merge neighbouring states for as long as the terms that go are not worth their ``cost``.

    States whose names are ``kept`` are never merged away.
    """
    while True:
        ordered = sorted(best.states, key=lambda state: (state.input, state.time_constant))
        pairs = [(a, b) for a, b in itertools.pairwise(ordered) if a.input == b.input]
        pairs = [(b, a) if b.name in kept else (a, b) for a, b in pairs]
        options = [_merging(best, a, b) for a, b in pairs if b.name not in kept]
        step = min([best, *(options and tune(options))], key=lambda fit: fit.loss + cost * fit.size)
        if step is best:
            return best
        best = step


def _merging(fit: StateModel, stays: State, goes: State) -> StateModel:
    between = State.low_pass(
        stays.name, stays.input, np.sqrt(stays.time_constant * goes.time_constant)
    )
    model = tuple(equation.renamed({goes.name: stays.name}).sorted() for equation in fit.model)
    return StateModel(
        model, tuple(between if s is stays else s for s in fit.states if s is not goes)
    )


def _bounds(records: Records, states: Iterable[State]) -> tuple[float, float]:
    """The range of time constants: up to a block's length, widened to any that were given."""
    times = [_FASTEST, records.lengths.max() / FOLDS, *(state.time_constant for state in states)]
    return min(times), max(times)


class SimulationTuner:
    """Tunes time constants by the free-run error, with the states as more equations of the run."""

    def __init__(self, seen: Records, limits: Limits, device: torch.device) -> None:
        """Take records that hold the states among their inputs."""
        self._seen, self._limits, self._device = seen, limits, device
        self._system: CoupledSystem | None = None

    def _coupled(self, fit: StateModel) -> Model:
        states = self._states | {state.name: state for state in fit.states}
        return *(state.equation for state in states.values()), *fit.model

    def __call__(self, fits: Sequence[StateModel]) -> list[StateModel]:
        # The first call sets the states, the rows and the evidence, so that all losses compare.
        if first := self._system is None:
            self._states = {state.name: state for state in fits[0].states}
        models, count = [*map(self._coupled, fits)], len(self._states)
        system = self._system = self._system or CoupledSystem.of(
            self._seen, [*self._states], sum(models, ()), self._limits, self._device
        )
        batch = system.shooting.batch(models)
        batch, errors = refined(system.shooting, batch, system.trust, states=count, tied=True)
        if first:
            self._evidence = system.evidence(batch)
        most, least = -np.expm1(-1 / np.array(_bounds(self._seen, self._states.values())))
        results, losses = [], system.logs(errors) @ self._evidence
        for fit, model, loss in zip(fits, batch.models(models), losses, strict=True):
            moved = np.clip([equation.coef[1] for equation in model[:count]], least, most)
            times = dict(zip(self._states, -1 / np.log1p(-moved), strict=True))
            states = tuple(State.low_pass(s.name, s.input, times[s.name]) for s in fit.states)
            results.append(StateModel(model[count:], states, loss))
        return results


@dataclass(frozen=True, eq=False)
class LikelihoodTuner:
    """Tunes a classifier's states by the deviance of its labels."""

    records: Records
    weight: np.ndarray  # (samples,)

    def __call__(self, fits: Sequence[StateModel]) -> list[StateModel]:
        return [*map(self._tuned, fits)]

    def _tuned(self, fit: StateModel) -> StateModel:
        def moved(logs: np.ndarray) -> States:
            pairs = zip(fit.states, np.exp(logs), strict=True)
            return tuple(State.low_pass(s.name, s.input, time) for s, time in pairs)

        def loss_and_slope(logs: np.ndarray) -> tuple[float, np.ndarray]:
            # At the best coefficients, only the states' own change moves the deviance.
            best = self._fitted(fit.model, moved(logs))
            nudged = [self._deviance(best.model, moved(n)) for n in logs + 1e-5 * np.eye(len(logs))]
            return best.loss, (np.array(nudged) - best.loss) / 1e-5

        first, bounds = (
            np.log([s.time_constant for s in fit.states]),
            np.log(_bounds(self.records, fit.states)),
        )
        found = optimize.minimize(
            loss_and_slope, first, jac=True, bounds=[bounds] * len(first), options={"maxfun": 6}
        )
        return self._fitted(fit.model, moved(found.x))

    def _fitted(self, model: Model, states: States) -> StateModel:
        seen = with_states(self.records, states)
        rows, pairs = rows_of(readable_segments(model, seen)), zip(model, seen.outputs, strict=True)
        fits = [fit_logistic(e.terms, seen.focus(y), rows, self.weight).equation for e, y in pairs]
        return StateModel(tuple(fits), states, self._deviance(tuple(fits), states))

    def _deviance(self, model: Model, states: States) -> float:
        seen = with_states(self.records, states)
        rows = rows_of(readable_segments(model, seen))
        odds = np.array([evaluate(equation, seen, rows) for equation in model])
        losses = np.logaddexp(0, odds * (1 - 2 * seen.measured[:, rows])).sum(axis=0)
        return float(2 * losses @ self.weight[rows] / self.weight[rows].mean())
