"""Free runs on checked records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...fitting.starts import closest_free_run
from ...records import Records
from ...solvers.qr import evaluate
from ..core.consensus import consensus
from ..core.definition import Definition
from .alerts import (
    at_floors,
    warn_if_held,
    warn_of_divergence,
    warn_of_gaps,
    warn_of_missing_inputs,
)
from .domains import domain_error_text
from .gaps import rows_reading_gaps, with_inputs_filled
from .past import with_past
from .population import consensus_run

_FAR_BETTER = 4  # in the squared error; one sample of a vibration says little of its past


def simulate(
    model: Definition, records: Records, given: Sequence[int], fit_start: bool = False
) -> np.ndarray:
    """Run each record on from its first ``given`` outputs; shape (samples, outputs)."""
    padded, real = with_past(model, records)
    ends = np.cumsum(records.lengths)
    result = records.measured.copy()
    for known, first, end in zip(given, ends - records.lengths + given, ends, strict=True):
        # Measurements among a guessed past would jolt the model, so a short start only picks that.
        short, starts = known * (known < model.max_lag), None
        rows = real[first - short : end]
        window = _window(padded, rows[0] - model.max_lag, rows[-1] + 1)
        if short:
            window = _from_its_rest(model, window, short)
        if fit_start and known > model.max_lag and model.reads(model.outputs):
            starts = _fitted_states(model, _window(records, first - known, first))
        result[:, first:end] = simulate_from_past(model, window, first - short, starts)[:, short:]
    return result.T


def after_fitted_starts(
    model: Definition, records: Records, segments: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A free run from starts fitted to each segment's first samples, and the segments left.

    Each start is fitted to ``count`` samples as well as to the ``max_lag`` before them. The run has
    shape (outputs, samples), and is NaN outside the segments.
    """
    segments = segments[np.diff(segments)[:, 0] > count] + [count, 0]
    records = with_inputs_filled(model, records.with_noise(model.noise))
    run = np.full_like(records.measured, np.nan)
    for first, end in segments.tolist():
        start = _window(records, first - count - model.max_lag, first)
        starts = _fitted_states(model, start) if model.reads(model.outputs) else None
        rows = np.array([[0, end - first]]) + model.max_lag
        whole = _window(records, first - model.max_lag, end)
        run[:, first:end] = consensus_run(model, whole, rows, starts)[:, model.max_lag :]
    return run, segments


def _window(records: Records, start: int, stop: int) -> Records:
    signals = records.signals[:, start:stop].copy()
    return replace(records, signals=signals, lengths=np.array([stop - start]))


def _from_its_rest(model: Definition, record: Records, known: int) -> Records:
    """A record that follows ``max_lag`` samples of the default state, and has ``known`` outputs.

    If a run then follows those far better, its first sample replaces that past.
    """
    depth, rested = model.max_lag, replace(record, signals=record.signals.copy())
    first = record.signals[:, depth, None]
    np.copyto(rested.signals[:, :depth], first, where=~np.isnan(first))

    def misfit(own: Records) -> float:
        own = with_inputs_filled(model, _window(own, 0, depth + known))
        errors = own.measured - consensus_run(model, own, np.array([[depth, depth + known]]))
        return np.log(np.square(errors[:, depth:]).sum(axis=1) + 1e-300).mean()

    return record if misfit(record) <= misfit(rested) + np.log(_FAR_BETTER) else rested


def _fitted_states(model: Definition, start: Records) -> np.ndarray:
    """The last ``max_lag`` samples of each member's run that best follows the ``start`` record."""
    for name, values in zip(start.names, start.signals, strict=True):
        if name in model.inputs and model.reads([name]) and np.isnan(values).any():
            raise ValueError(f"fit_start needs {name!r} to be free of NaN for as long as y_init.")
    if np.isnan(start.measured).all(axis=1).any():
        raise ValueError("fit_start needs a value in y_init for each output, but one is all NaN.")
    depth = model.max_lag
    each = (
        closest_free_run(m.equations, start, depth, m.limits) for m in model.members or (model,)
    )
    return np.array([run[:, -depth:] for run in each])


def simulate_from_past(
    model: Definition, records: Records, first: int, starts: np.ndarray | None = None
) -> np.ndarray:
    """Simulate all but the first ``max_lag`` samples, which warnings number from ``first``."""
    depth, samples = model.max_lag, records.signals.shape[1]
    # The outputs that are still to come only enter the error, which is not wanted here.
    known, rows = replace(records, signals=records.signals.copy()), np.arange(depth, samples)
    known.measured[:, depth if starts is None else 0 :] = 0
    if model.reads(model.outputs):
        gaps, known = rows_reading_gaps(model, known, rows), with_inputs_filled(model, known)
        trace = consensus_run(model, known, np.array([[depth, samples]]), starts)[:, rows]
        warn_of_divergence(model, known, trace, first)
        if gaps:
            trace[:, np.any([*gaps.values()], axis=0)] = np.nan
            warn_of_missing_inputs(gaps, first)
    else:  # without feedback, a gap spoils only the rows that read it
        each = np.array([_evaluated(m, known, rows) for m in model.members or (model,)])
        trace = np.where(np.isnan(each).any(axis=0), np.nan, consensus(each, model.weights))
        trace[~np.isfinite(trace)] = np.nan
        cause = domain_error_text(
            model.terms, model.limits.on_inputs(known), rows, first + rows - depth
        )
        warn_of_gaps(trace, first, cause)
    start = at_floors(model, records)[:, :depth]
    warn_if_held(model, records, np.hstack([start, trace]), first - depth)
    return trace


def _evaluated(model: Definition, records: Records, rows: np.ndarray) -> np.ndarray:
    held, limits = model.limits.on_inputs(records), model.limits.of(model.outputs)
    return np.clip([evaluate(e, held, rows) for e in model.equations], *limits.T[..., None])
