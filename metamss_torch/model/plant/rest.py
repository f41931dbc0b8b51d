"""Where a model rests under constant inputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ...fitting.compliance import with_grown
from ...solvers.constraints import rests_of
from ...solvers.population import DIVERGED, population_of
from ...terms.factor import factor_text, value_of
from ..core.consensus import consensus
from ..core.definition import Definition

MAX_ORDER = 2000  # outputs times their longest lag; a test of stability takes its square
_STARTS = np.array([0, 0.1, -0.1, 0.35, -0.35, 1, -1, 3, -3])  # from the default state, in scales
_DISTINCT = 1e-4  # scales between two rests
_LONGEST = 1e7  # samples: rounding hides a longer time constant


class SteadyStates(NamedTuple):
    """One model's steady state at each of some operating points, without any baseline."""

    signals: np.ndarray  # (points, outputs + inputs + states); NaN outputs without a stable rest
    radius: np.ndarray  # (points,): the size of those outputs' slowest pole, low-pass states apart
    others: np.ndarray  # (points, outputs): another stable rest, or NaN


def longest_time_constant(model: Definition) -> float:
    """The longest time constant, in samples, that still counts as settling.

    A model that takes more samples to settle than its data had cannot be told from a drift.
    """
    known = model.knowledge and (model.knowledge.settles or model.knowledge.steady)
    return _LONGEST if known or not model.samples else min(model.samples, _LONGEST)


def rest_of(model: Definition, inputs: np.ndarray) -> SteadyStates:
    """A single model's stable rest at each row of inputs, as reached from the default state.

    An output may rest although another, which it does not depend on, never does.
    """
    rest, outputs = _joint_rest(model, inputs, model.outputs), len(model.outputs)
    lost = np.flatnonzero(np.isnan(rest.signals[:, 0]))
    rest.radius[lost] = 0
    for o, name in enumerate(model.outputs if outputs > 1 and len(lost) else ()):
        signals, radius, others = _joint_rest(model, inputs[lost], (name,))
        rest.signals[lost] = np.where(np.isnan(signals), rest.signals[lost], signals)
        rest.radius[lost] = np.maximum(rest.radius[lost], radius * ~np.isnan(signals[:, o]))
        rest.others[lost, o] = others[:, o]
    return rest


def _joint_rest(model: Definition, inputs: np.ndarray, wanted: tuple[str, ...]) -> SteadyStates:
    solved = model.outputs + tuple(state.name for state in model.states if state.grown)
    equations = [e.without(model.noise) for e in with_grown(model.equations, model.states)]
    lags = [lag for e in equations for t in e.terms for name, lag in t.variables if name in solved]
    if (order := len(solved) * max(lags, default=0)) > MAX_ORDER:
        raise ValueError(f"The model's order of {order:,} is past the limit of {MAX_ORDER:,} here.")
    names = solved + tuple(name for name in model.drives if name not in solved)
    points = _points(model, inputs, names)
    limits, scale, count = model.limits.of(solved), _scale(model, solved), len(solved)
    population = population_of([equations], names)

    def settled(starts: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stable rests and their slowest poles' size, from starts, (points, starts, solved)."""
        every = np.repeat(points[:, None], starts.shape[1], axis=1)
        every[..., :count] = starts
        held = population._replace(limits=torch.from_numpy(within[None]))
        found = rests_of(held, every.reshape(-1, len(names)), scale, np.isin(solved, wanted))
        stable = found.radius[0] < np.exp(-1 / longest_time_constant(model))
        outputs = np.where(stable[:, None], found.outputs[0], np.nan)
        return outputs.reshape(starts.shape), found.radius.reshape(starts.shape[:2])

    # A run that only an automatic limit stops has not come to rest.
    physical = np.where(model.notable_limits.of(solved) == limits, [-np.inf, np.inf], limits)
    physical = physical if model.limits.automatic else limits
    moves = _STARTS[: 1 if has_linear_feedback(model) else None, None] * scale
    found, radii = settled((points[:, None, :count] + moves).clip(*limits.T), physical)
    stable, lowest, highest = ~np.isnan(found).all(axis=2), *limits.T
    outside = ((found < lowest) | (found > highest)).any(axis=2)
    near = stable & ~outside & ~(np.abs(found) > 2 * _sizes(model, solved, np.inf)).any(axis=2)
    rows, pick = np.arange(len(points)), (1 * stable + near).argmax(axis=1)
    rest = found[rows, pick]
    apart = near & (np.abs(found - rest[:, None]) > _DISTINCT * scale).any(axis=2)
    others = np.where(apart.any(axis=1)[:, None], found[rows, apart.argmax(axis=1)], np.nan)
    if (beyond := outside[rows, pick]).any():
        held = settled(np.nan_to_num(rest).clip(lowest, highest)[:, None], limits)[0][:, 0]
        rest[beyond] = held[beyond]
    points[:, :count] = rest
    order_of_names = [names.index(name) for name in model.outputs + model.drives]
    return SteadyStates(
        points[:, order_of_names], radii[rows, pick], others[:, : len(model.outputs)]
    )


def has_linear_feedback(model: Definition) -> bool:
    """Whether no product or function reads an output or a grown state."""
    solved = {*model.outputs, *(state.name for state in model.states if state.grown)}
    terms = (t for e in with_grown(model.equations, model.states) for t in e.terms)
    return all(term.linear or solved.isdisjoint(dict(term.variables)) for term in terms)


def jump_at_rest(model: Definition) -> str | None:
    """A factor that jumps where an output stands still, as dry friction does, if there is one."""
    factors = (f for term in model.terms for f in term.functions if f.name in model.outputs)
    for factor in (f for f in factors if f.difference):
        if np.ptp(value_of(factor, lambda lag: lag * np.array([-1e-30, 1e-30]))) > 1e-9:
            return factor_text(factor)
    return None


def default_signals(model: Definition, inputs: np.ndarray) -> np.ndarray:
    """The outputs, inputs and states for one row of inputs; at default if they have feedback."""
    return _points(model, inputs[None], model.outputs + model.drives)[0]


def _points(model: Definition, inputs: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The named signals for each row of inputs, as the equations read them; (points, names)."""
    values = {name: np.full(len(inputs), model.levels.get(name, 0.0)) for name in names}
    for name in {*model.positive} & {*model.outputs}:
        values[name][values[name] <= 0] = 1
    values.update(zip(model.inputs, inputs.clip(*model.limits.of(model.inputs).T).T, strict=True))
    for state in (state for state in model.states if not state.grown):
        values[state.name] = values[state.input].clip(*model.limits.of([state.name])[0])
    return np.column_stack([values[name] for name in names])


def _sizes(model: Definition, names: tuple[str, ...], otherwise: float) -> np.ndarray:
    """The largest size of each output in the training data."""
    peaks = dict(zip(model.outputs, np.array(model.bounds) / DIVERGED, strict=False))
    return np.array([peaks[n] if peaks.get(n, np.inf) < 1e100 else otherwise for n in names])


def _scale(model: Definition, names: tuple[str, ...]) -> np.ndarray:
    """About how far each signal moves."""
    half = np.diff(model.limits.of(names))[:, 0] / 2
    return np.where(np.isfinite(half), half, _sizes(model, names, 1.0))


def outputs_at_rest(model: Definition, rests: list[SteadyStates]) -> np.ndarray:
    """The consensus of each member's rest, beside any baseline; shape (points, outputs)."""
    each = np.array([rest.signals[:, : len(model.outputs)].T for rest in rests])
    return consensus(each, model.weights).T + resting_level(model)


def resting_level(model: Definition) -> np.ndarray:
    """Each output's baseline in the default state, shape (outputs,)."""
    members = model.members or (model,)
    if not model.baseline:
        return np.zeros(len(model.outputs))
    return consensus(np.array([m.baseline.resting for m in members if m.baseline]), model.weights)
