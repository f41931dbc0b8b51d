"""Going on past gaps. A missing input keeps its last value, and a missing output is predicted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...fitting.bridging import bridged
from ...fitting.free_run import readable_segments
from ...records import Records, rows_of
from ...records.dates import Clock
from ...records.runs import held_over_gaps, latest, runs_of
from ...records.sparse import as_measured, gaps_to_bridge
from ...terms import Equation, Term
from ..core.definition import Definition
from .past import with_past, with_residuals
from .population import consensus_run


class Tail(NamedTuple):
    """The end of a record, which a forecast goes on from."""

    signals: np.ndarray  # (signals, max_lag)
    unmeasured: int = 0  # the samples since an output was last measured
    clock: Clock | None = None
    level: np.ndarray | None = None  # (outputs,): a baseline's, which the signals are less
    measurements: int = 0  # behind that level
    doubt: float = 0.0  # the share of a first guess's error that is left in the states and levels


def tail_of(model: Definition, records: Records) -> Tail:
    """The records' last ``max_lag`` samples, with their residuals, and with any gaps filled."""
    records = records.with_noise(model.noise)  # a copy, so the caller's are not written to
    records.measured[:] = as_measured(records)
    records = with_residuals(model, replace(records, bridged=None))
    first, unmeasured = len(records.signals.T) - model.max_lag, 0
    if np.isnan(records.signals[: len(model.outputs + model.inputs), max(first, 0) :]).any():
        unmeasured = int(since_measured(records)[-1])
        records = with_outputs_filled(model, with_inputs_filled(model, records))
    signals = with_past(model, records)[0].signals
    last = signals[:, signals.shape[1] - model.max_lag :].copy()
    return Tail(last, unmeasured, Clock.of(records.index))


def since_measured(records: Records) -> np.ndarray:
    """For how many samples some output has been missing, shape (samples,)."""
    return latest(~np.isnan(records.measured), records.age).max(axis=0)


def with_inputs_filled(model: Definition, records: Records) -> Records:
    """The records with each missing input at its last value, or else at its resting level."""
    inputs = slice(len(model.outputs), len(model.outputs + model.inputs))
    if not np.isnan(records.signals[inputs]).any():
        return records
    signals = records.signals.copy()
    signals[inputs] = held_over_gaps(signals[inputs], records.age, model.resting_state[inputs])
    return replace(records, signals=signals)


def rows_reading_gaps(
    model: Definition, records: Records, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """For each input that has gaps, which of these rows read one, shape (rows,)."""
    found: dict[str, np.ndarray] = {}
    missing = dict(zip(records.names, np.isnan(records.signals), strict=True))
    for name, lag in sorted(model.variables):
        if name in model.inputs and (reads_gap := missing[name][rows - lag]).any():
            found[name] = reads_gap | found.get(name, False)
    return found


def measured_run(model: Definition, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """A free run from each record's first outputs, and again after each gap; and its segments.

    The run has shape (outputs, samples), and is NaN outside the segments. It goes through the gaps
    between a sparse output's measurements.
    """
    records = bridged(records, model.output_lags).with_noise(model.noise)
    segments = readable_segments(model.equations, records)
    if len(segments) == 0:
        return np.full_like(records.measured, np.nan), segments
    return consensus_run(model, records, segments), segments


def with_outputs_filled(model: Definition, records: Records) -> Records:
    """The records with predictions in their outputs' gaps, from all that was measured before."""
    missing = np.isnan(records.measured)
    if not (missing.any() and model.reads(model.outputs)):
        return records
    known = with_inputs_filled(model, records)
    run = _filtered(model, known)
    if gaps_to_bridge(records, model.output_lags) is not None:
        # A lone measurement among predictions can jolt a model of higher order, more each time.
        free, segments = measured_run(model, known)
        rows = rows_of(segments)
        errors = [
            np.nan_to_num(predicted - known.measured, nan=np.inf)
            for predicted in (free, _ahead(model, known, run))
        ]
        sizes = [
            np.square(error[:, rows].clip(-1e100, 1e100))[~missing[:, rows]].sum()
            for error in errors
        ]
        if sizes[0] < sizes[1]:
            run[:, rows] = free[:, rows]
    result = replace(records, signals=records.signals.copy())
    np.copyto(result.measured, run, where=missing)
    return result


def _ahead(model: Definition, records: Records, filled: np.ndarray) -> np.ndarray:
    """One-step predictions from the ``filled`` outputs. Both have shape (outputs, samples)."""
    padded, real = with_past(model, records)
    padded.measured[:, real] = filled
    return consensus_run(model, padded, np.column_stack([real, real + 1]))[:, real]


def _filtered(model: Definition, records: Records) -> np.ndarray:
    """The outputs with predictions in their gaps, shape (outputs, samples).

    That is the free run of ``measured + missing * prediction``, where a gap is measured as zero.
    """
    padded, real = with_past(model, records)
    missing, longest = np.isnan(padded.measured), max(map(len, model.names))
    # These names are longer than any of the model's, so they cannot clash.
    gates, values = ([f"{k * longest} {name}" for name in model.outputs] for k in "?!")
    inputs = (*model.inputs, *gates, *values)

    def gated(definition: Definition) -> Definition:
        equations = [
            Equation(
                (Term(((value, 0),)), *(Term((*t.factors, (gate, 0))) for t in e.terms)),
                np.append(1, e.coef),
            )
            for e, gate, value in zip(definition.equations, gates, values, strict=True)
        ]
        members = tuple(map(gated, definition.members))
        return replace(definition, equations=tuple(equations), inputs=inputs, members=members)

    known, noise = np.split(padded.signals, [len(model.outputs + model.inputs)])
    signals = np.vstack([known, missing, np.nan_to_num(padded.measured), np.nan_to_num(noise)])
    near = np.zeros(signals.shape[1], bool)
    since_gap = latest(missing[:, real].any(axis=0), records.age)
    near[real] = since_gap <= np.minimum(model.max_lag, records.age)
    wider = replace(padded, signals=signals, inputs=inputs)
    run = consensus_run(gated(model), wider, runs_of(near, padded.lengths))[:, real]
    return np.where(missing[:, real], run, records.measured)
