"""Estimating the start of a model's unmeasured parts: its states, and its outputs' levels.

A record's first sample gives a guess. The model runs free from that, and from a few starts beside
it. The blend of those runs that best follows the later measurements is the estimate.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...fitting.levels import surprises, tracked_level
from ...fitting.states import regress_on_known, simulate_states, with_inputs
from ...records import Records
from ..core.definition import Definition
from .gaps import with_inputs_filled
from .population import consensus_run

MAX_START_SAMPLES = 4096  # a start is fitted to at most so many samples
NUDGE = 0.1  # how far the other starts lie from the guess, in standard deviations


class Guess(NamedTuple):
    """A regression of the outputs' and states' first values on `Definition.prior_signals`."""

    means: np.ndarray  # (signals,)
    hidden: np.ndarray  # (hidden,): the places of the outputs and states among the signals
    gain: np.ndarray  # (hidden, signals)
    nudges: np.ndarray  # (runs, hidden): zero, and then along each axis of what is left unknown

    @classmethod
    def of(cls, model: Definition, missing: np.ndarray | bool = False) -> Guess:
        """The regression on the outputs and the inputs that are read, less any ``missing``."""
        assert model.prior is not None
        names, covariance = model.prior_signals, model.prior.covariance
        hidden = np.flatnonzero(~np.isin(names, model.inputs))
        # Beside an unknown level, an output's own value says nothing.
        known = np.isin(
            names, model.inputs + (() if model.baseline else model.outputs)
        ) & ~np.array(missing)
        gain, root = regress_on_known(covariance, known)
        nudges = NUDGE * np.pad(root[hidden, known.sum() :].T, ((1, 0), (0, 0)))
        means = np.array([model.levels.get(name, 0.0) for name in names])
        return cls(means, hidden, gain[hidden], nudges)

    def at(self, first: np.ndarray) -> np.ndarray:
        """The guessed starts, (records, hidden), from first samples, (records, signals)."""
        return self.means[self.hidden] + np.nan_to_num(first - self.means) @ self.gain.T


def first_samples(model: Definition, records: Records) -> np.ndarray:
    """Each record's first `Definition.prior_signals`, shape (records, signals); NaN for states."""
    names = [name for name in model.prior_signals if name in records.names]
    rows = [records.names.index(name) for name in names]
    first = records.signals[:, np.cumsum(records.lengths) - records.lengths][rows].T
    outputs = len(model.outputs)
    first[:, outputs:] = first[:, outputs:].clip(*model.limits.of(names[outputs:]).T)
    return np.pad(first, ((0, 0), (0, len(model.states))), constant_values=np.nan)


def estimate_hidden(model: Definition, record: Records, known: np.ndarray) -> np.ndarray:
    """Estimate one record's levels, states and doubt; shape (outputs + states + 1, samples).

    At each sample, the start is fitted to as many first samples as are ``known``, (samples,). The
    doubt is the share of a guess's error that is left. Without a baseline, the levels are zero.
    """
    measured = np.flatnonzero(~np.isnan(record.measured).all(axis=0))
    stop, outputs = measured.max(initial=0) + 1, len(model.outputs)
    stop = max(stop if model.baseline else min(stop, known.max(), MAX_START_SAMPLES), model.max_lag)
    if stop >= record.lengths[0]:
        return _blended(model, record, known)
    before, after = record.split_at(stop).apart()
    early = _blended(model, before, known[:stop])
    # From there on nothing is learnt, and the states go on by their own equations.
    past = dict(zip(model.names, with_inputs_filled(model, before).signals, strict=False))
    past |= {state.name: early[outputs + i] for i, state in enumerate(model.states)}
    late = np.repeat(early[:, -1:], after.lengths[0], axis=1)
    late[outputs:-1] = simulate_states(after, model.states, None, past, model.limits)
    return np.hstack([early, late])


def _blended(model: Definition, record: Records, known: np.ndarray) -> np.ndarray:
    first, outputs = first_samples(model, record), len(model.outputs)
    guess = Guess.of(model, np.isnan(first[0]))
    runs = _runs(model, record, guess.at(first) + guess.nudges)
    errors = record.measured[:, None] - runs[:outputs]
    runs[:outputs] = 0
    if model.baseline:
        for output, (gain, resting) in enumerate(zip(*model.baseline[1:], strict=True)):
            runs[output] = resting + tracked_level(errors[output] - resting, gain)
            errors[output] = surprises(errors[output], gain)
    errors[..., : model.max_lag] = np.nan
    last = np.flatnonzero(~np.isnan(errors).all(axis=(0, 1))).max(initial=0)
    used = known.clip(1, min(last + 1, MAX_START_SAMPLES)) - 1
    blends, covariances = _blends(model, errors[..., : used.max() + 1], used.min())
    slopes, used = runs[:, 1:] - runs[:, :1], used - used.min()
    values = runs[:, 0] + np.einsum("hrk,kr->hk", slopes, blends[used])
    values[outputs:] = values[outputs:].clip(
        *model.limits.of(model.drives[len(model.inputs) :]).T[..., None]
    )
    left = np.einsum("hrk,krs,hsk->hk", slopes, covariances[used], slopes)
    before = np.square(slopes / NUDGE).sum(axis=1).max(axis=1, keepdims=True).clip(min=1e-300)
    return np.vstack([values, np.sqrt((left / before).max(axis=0).clip(0, 1))])


def _runs(model: Definition, record: Records, starts: np.ndarray) -> np.ndarray:
    """Free runs of the outputs and states, (hidden, runs, samples), from starts, (runs, hidden).

    The outputs' first ``max_lag`` samples keep the shape of the measured ones.
    """
    outputs, samples = len(model.outputs), record.lengths[0]
    lengths = np.full(len(starts), samples)
    copies = replace(record, signals=np.tile(record.signals, len(starts)), lengths=lengths)
    states = simulate_states(copies, model.states, starts[:, outputs:], model.levels, model.limits)
    seen = with_inputs(copies, model.drives[len(model.inputs) :], states)
    seen = with_inputs_filled(model.driven, seen.with_noise(model.noise))
    shape = np.nan_to_num(record.measured - record.measured[:, :1])
    seen.measured[:] = (shape[:, None] + starts.T[:outputs, :, None]).reshape(outputs, -1)
    if samples > model.max_lag:
        segments = np.cumsum(lengths)[:, None] - [samples - model.max_lag, 0]
        run = consensus_run(model.driven, seen, segments)
        np.copyto(seen.measured, run, where=seen.age >= model.max_lag)
    hidden = np.flatnonzero(~np.isin(seen.names, model.inputs + model.noise))
    return seen.signals[hidden].reshape(len(hidden), len(starts), samples)


def _blends(model: Definition, errors: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest weights of the nudged runs and their covariance, at samples from ``first``.

    ``errors`` has shape (outputs, runs, samples). The results have (samples, runs - 1, ...).
    """
    assert model.prior is not None
    usable = ~np.isnan(errors).any(axis=1)
    rows = np.where(usable[:, None], errors, 0) / model.prior.error[:, None, None]
    rows[:, 1:] = rows[:, :1] - rows[:, 1:]
    # Errors that are correlated for so many samples are worth only one.
    counts = usable.cumsum(axis=1).clip(1, model.prior.persistence[:, None])
    sums = np.einsum("ork,osk->okrs", rows, rows).cumsum(axis=1)[:, first:]
    products = (sums / counts[:, first:, None, None]).sum(axis=0)
    normal, units = products[:, 1:, 1:], np.eye(errors.shape[1] - 1)
    covariances = np.linalg.inv(normal * (1 + 1e-12 * units) + NUDGE**2 * units)
    return (covariances @ products[:, 1:, :1])[..., 0], covariances
