"""Tuning the states' time constants, and merging states that one can replace."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
import torch
from scipy import optimize

from ..fitting.blocks import FOLDS
from ..fitting.free_run import readable_segments
from ..fitting.logistic import fit_logistic
from ..fitting.states import with_states
from ..records import Records, rows_of
from ..records.limits import Limits
from ..search.context import Place
from ..solvers.population import Model
from ..solvers.qr import evaluate
from ..solvers.refinement import EXACT, refined
from ..solvers.refiner import evidence_of
from ..solvers.shooting import Shooting
from ..terms.state import State, States
from .coupled import StateModel, coupled_problem

_FASTEST = 1.0  # samples

# Tunes some models, each of the search at its place. A search's first one sets how all are judged.
TimeConstantTuner = Callable[[Sequence[tuple[Place, StateModel]]], list[StateModel]]


def tune_and_merge(
    fits: Mapping[Place, StateModel],
    tune: TimeConstantTuner,
    costs: Mapping[Place, float],
    kept: Mapping[Place, Collection[str]],
) -> dict[Place, StateModel]:
    """Tune each search's states, and merge neighbours while that is worth the terms saved.

    States whose names are ``kept`` are never merged away.
    """
    best = changed = dict(zip(fits, tune([*fits.items()]), strict=True))
    while options := [(p, fewer) for p, fit in changed.items() for fewer in _mergers(fit, kept[p])]:
        changed = {}
        for (place, _), fit in zip(options, tune(options), strict=True):
            if (
                fit.loss + costs[place] * fit.size
                < best[place].loss + costs[place] * best[place].size
            ):
                best[place] = changed[place] = fit
    return best


def _mergers(fit: StateModel, kept: Collection[str]) -> list[StateModel]:
    ordered = sorted(fit.states, key=lambda state: (state.input, state.time_constant))
    pairs = [
        (b, a) if b.name in kept else (a, b)
        for a, b in itertools.pairwise(ordered)
        if a.input == b.input
    ]
    return [_merging(fit, a, b) for a, b in pairs if b.name not in kept]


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

    def __init__(
        self,
        fits: Mapping[Place, StateModel],
        seen: Mapping[Place, Records],
        limits: Limits,
        device: torch.device,
    ) -> None:
        """Take each search's first model, and records that hold its states among their inputs."""
        self._states = {place: {s.name: s for s in fit.states} for place, fit in fits.items()}
        self._seen, self._evidence = seen, dict[Place, np.ndarray]()
        # Searches with as many states have as many equations, and so run together.
        self._groups: list[tuple[int, list[Place], Shooting]] = []
        for count in sorted({len(fit.states) for fit in fits.values()}):
            places = [place for place, fit in fits.items() if len(fit.states) == count]
            problems = [
                coupled_problem(
                    seen[p], [*self._states[p]], self._coupled(p, fits[p]), limits.renewed(seen[p])
                )
                for p in places
            ]
            self._groups.append((count, places, Shooting.of(problems, 1, device)))

    def _coupled(self, place: Place, fit: StateModel) -> Model:
        states = self._states[place] | {state.name: state for state in fit.states}
        return *(state.equation for state in states.values()), *fit.model

    def __call__(self, fits: Sequence[tuple[Place, StateModel]]) -> list[StateModel]:
        tuned = {}
        for count, places, shooting in self._groups:
            if not (own := {i: pair for i, pair in enumerate(fits) if pair[0] in places}):
                continue
            models = [self._coupled(*pair) for pair in own.values()]
            batch = shooting.batch(models, [places.index(place) for place, _ in own.values()])
            batch, errors = refined(
                shooting, batch, torch.ones_like(shooting.spread), states=count, tied=True
            )
            if places[0] not in self._evidence:
                samples = evidence_of(shooting, batch)[:, count:].cpu().numpy()
                self._evidence |= dict(zip(places, samples, strict=True))
            logs = np.log(np.fmin(errors[:, count:].cpu().numpy(), np.inf) + EXACT)
            for (i, (place, fit)), model, log in zip(
                own.items(), batch.models(models), logs, strict=True
            ):
                states = self._with_rates(place, fit.states, [e.coef[1] for e in model[:count]])
                tuned[i] = StateModel(model[count:], states, log @ self._evidence[place])
        return [tuned[i] for i in range(len(fits))]

    def _with_rates(self, place: Place, states: States, rates: list[float]) -> States:
        first = self._states[place]
        most, least = -np.expm1(-1 / np.array(_bounds(self._seen[place], first.values())))
        times = dict(zip(first, -1 / np.log1p(-np.clip(rates, least, most)), strict=True))
        return tuple(State.low_pass(s.name, s.input, times[s.name]) for s in states)


def tuned_by_deviance(fit: StateModel, records: Records, weight: np.ndarray) -> StateModel:
    """A classifier with its time constants tuned, given weights of shape (samples,)."""

    def moved(logs: np.ndarray) -> States:
        pairs = zip(fit.states, np.exp(logs), strict=True)
        return tuple(State.low_pass(s.name, s.input, time) for s, time in pairs)

    def deviance(model: Model, logs: np.ndarray) -> float:
        seen = with_states(records, moved(logs))
        rows = rows_of(readable_segments(model, seen))
        odds = np.array([evaluate(equation, seen, rows) for equation in model])
        losses = np.logaddexp(0, odds * (1 - 2 * seen.measured[:, rows])).sum(axis=0)
        return float(2 * losses @ weight[rows] / weight[rows].mean())

    def fitted(logs: np.ndarray) -> StateModel:
        seen = with_states(records, moved(logs))
        rows = rows_of(readable_segments(fit.model, seen))
        pairs = zip(fit.model, seen.outputs, strict=True)
        model = tuple(fit_logistic(e.terms, seen.focus(y), rows, weight).equation for e, y in pairs)
        return StateModel(model, moved(logs), deviance(model, logs))

    def loss_and_slope(logs: np.ndarray) -> tuple[float, np.ndarray]:
        # At the best coefficients, only the states' own change moves the deviance.
        best = fitted(logs)
        nudged = [deviance(best.model, nudge) for nudge in logs + 1e-5 * np.eye(len(logs))]
        return best.loss, (np.array(nudged) - best.loss) / 1e-5

    first = np.log([state.time_constant for state in fit.states])
    bounds = [np.log(_bounds(records, fit.states))] * len(first)
    return fitted(
        optimize.minimize(loss_and_slope, first, jac=True, bounds=bounds, options={"maxfun": 6}).x
    )
