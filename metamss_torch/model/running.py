"""Free runs and n-step predictions on checked records."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..alerts import DivergenceWarning, warn
from ..engine.qr import evaluate
from ..equations.free_run import own_segments
from ..equations.noise import innovations
from ..equations.starts import smoothed
from ..records import Records
from .definition import Definition
from .holding import warn_of_limits
from .members import median, traces


def with_past(model: Definition, records: Records) -> tuple[Records, np.ndarray]:
    """Put the default state before each record. Also returns where the real samples now are."""
    depth, count = model.max_lag, len(records.lengths)
    real = np.arange(records.lengths.sum()) + depth * np.repeat(
        np.arange(count) + 1, records.lengths
    )
    signals = np.repeat(model.resting_state[:, None], len(real) + depth * count, axis=1)
    signals[:, real] = records.signals
    return replace(records, signals=signals, lengths=records.lengths + depth), real


def simulate(
    model: Definition, records: Records, given: Sequence[int], fit_start: bool = False
) -> np.ndarray:
    """Run each record on from its first ``given`` outputs; shape (samples, outputs)."""
    padded, real = with_past(model, records)
    ends = np.cumsum(records.lengths)
    result = records.measured.copy()
    for known, first, end in zip(given, ends - records.lengths + given, ends, strict=True):
        rows = real[first:end]
        own = _window(padded, rows[0] - model.max_lag, rows[-1] + 1)
        starts = None
        if fit_start and known > model.max_lag and model.reads(model.outputs):
            starts = _fitted_states(model, _window(records, first - known, first))
        result[:, first:end] = continued(model, own, first, starts)
    return result.T


def _window(records: Records, start: int, stop: int) -> Records:
    signals = records.signals[:, start:stop].copy()
    return replace(records, signals=signals, lengths=np.array([stop - start]))


def _fitted_states(model: Definition, start: Records) -> np.ndarray:
    """The last ``max_lag`` samples of each member's run that best follows a start."""
    for name, values in zip(start.names, start.signals, strict=True):
        if name in model.inputs and model.reads([name]) and np.isnan(values).any():
            raise ValueError(f"fit_start needs {name!r} to be free of NaN for as long as y_init.")
    if np.isnan(start.measured).all(axis=1).any():
        raise ValueError("fit_start needs a value in y_init for each output, but one is all NaN.")
    depth = model.max_lag
    each = (smoothed(m.equations, start, depth, m.limits) for m in model.members or (model,))
    return np.array([run[:, -depth:] for run in each])


def tail_of(model: Definition, records: Records) -> np.ndarray:
    """The samples that a forecast after the last record starts from, shape (signals, max_lag)."""
    signals = with_past(model, with_residuals(model, records.with_noise(model.noise)))[0].signals
    return signals[:, signals.shape[1] - model.max_lag :].copy()


def continued(
    model: Definition, records: Records, first: int, starts: np.ndarray | None = None
) -> np.ndarray:
    """Simulate all but the first ``max_lag`` samples, which warnings number from ``first``."""
    depth, samples = model.max_lag, records.signals.shape[1]
    # The outputs that are still to come only enter the error, which is not wanted here.
    known, rows = replace(records, signals=records.signals.copy()), np.arange(depth, samples)
    known.measured[:, depth if starts is None else 0 :] = 0
    if model.reads(model.outputs):
        trace = median(traces(model, known, np.array([[depth, samples]]), starts))[:, rows]
        if model.members:  # a gap must not pass for a divergence of the members that read it
            gaps = np.isnan([evaluate(e, known, rows) for e in model.equations]).any(axis=0)
            trace[:, gaps.cumsum() > 0] = np.nan
        _warn_of_loss(model, known, trace, first)
    else:  # without feedback, a gap spoils only the rows that read it
        trace = np.median([_evaluated(m, known, rows) for m in model.members or (model,)], axis=0)
        warn_of_gaps(trace, first)
    _warn_of_limits(
        model, records, np.pad(trace, ((0, 0), (depth, 0)), constant_values=np.nan), first - depth
    )
    return trace


def _evaluated(model: Definition, records: Records, rows: np.ndarray) -> np.ndarray:
    held, limits = model.limits.on_inputs(records), model.limits.of(model.outputs)
    return np.clip([evaluate(e, held, rows) for e in model.equations], *limits.T[..., None])


def _warn_of_loss(model: Definition, known: Records, trace: np.ndarray, first: int) -> None:
    """Say why a run is NaN from some sample on, if it is."""
    lost = np.flatnonzero(np.isnan(trace).any(axis=0))
    if lost.size == 0:
        return
    at, signals = int(lost[0]), dict(zip(known.names, known.signals, strict=True))
    factors = {f for equation in model.equations for t in equation.terms for f in t.factors}
    if gaps := [n for n, lag in factors if np.isnan(signals[n][model.max_lag + at - lag])]:
        warn(f"The run meets a NaN in {min(gaps)!r} at sample {first + at}; NaN from there on.")
    else:
        message = f"The simulation diverged at sample {first + at}, and is NaN from there on."
        warn(message, DivergenceWarning)


def _warn_of_limits(model: Definition, records: Records, result: np.ndarray, first: int) -> None:
    """Report the outputs in a result, and the inputs that it read, that have reached a limit."""
    if model.limits.ranges:
        signals = dict(zip(records.names, records.signals, strict=True))
        inputs = {name: signals[name] for name in model.inputs if model.reads([name])}
        warn_of_limits(model.limits, inputs | dict(zip(model.outputs, result, strict=True)), first)


def with_residuals(model: Definition, records: Records) -> Records:
    """The records with the model's own one-step residuals as their noise."""
    if not model.noise:
        return records
    residuals = []
    for output, equation, bound in zip(model.outputs, model.equations, model.bound, strict=True):
        own = records.focus(output)
        residuals.append(innovations(equation, own, own_segments([equation], own), bound))
    return records.with_noise(model.noise, np.array(residuals))


def predict(model: Definition, records: Records, steps: int) -> np.ndarray:
    """Predict each sample from measured outputs at least ``steps`` back; (samples, outputs)."""
    each = [_predicted(member, records, steps) for member in model.members or (model,)]
    totals, lost, limits = map(np.array, zip(*each, strict=True))
    total, reached = median(totals), median(limits)
    total[:, (np.isnan(totals).any(axis=1) & ~lost).any(axis=0)] = np.nan  # by a gap
    if (diverged := 2 * lost.sum(axis=0) >= len(lost)).any():
        message = f"The prediction diverged at sample {diverged.argmax()}. Such rows are NaN."
        warn(message, DivergenceWarning)
    else:
        warn_of_gaps(total)
    _warn_of_limits(model, records, reached, 0)
    return total.T


def _predicted(model: Definition, records: Records, steps: int) -> tuple[np.ndarray, ...]:
    """One model's predictions, the samples where they diverged, and the limits that they met."""
    padded, real = with_past(model, with_residuals(model, model.limits.on_inputs(records)))
    outputs, (low, high) = len(model.outputs), model.limits.of(model.outputs).T[..., None]
    reached = np.full((outputs, len(real)), np.nan)  # the limit met on the way to a sample
    row = {name: i for i, name in enumerate(padded.names)}
    diverged = np.isnan(padded.signals[len(row) - len(model.noise) :, real]).any(axis=0)
    # earlier[i] holds the predictions that look i + 1 steps less far ahead, for all rows at once.
    earlier: deque[np.ndarray] = deque(maxlen=max(model.max_lag, 1))
    far = model.reads(model.outputs + model.noise)
    for _ in range(min(steps, int(records.lengths.max())) if far else 1):
        total = np.zeros((outputs, len(real)))
        for own, equation in enumerate(model.equations):
            for term, coef in equation.as_dict().items():
                product = np.full(len(real), coef)
                for name, lag in term.factors:
                    unknown = name not in model.inputs and lag <= len(earlier)
                    if unknown and name in model.noise:
                        product[:] = 0
                    else:
                        source = earlier[lag - 1] if unknown else padded.signals
                        with np.errstate(over="ignore", invalid="ignore"):
                            product *= source[row[name], real - lag]
                total[own] += np.where(np.isinf(product), 1e300, product)
        total = total.clip(low, high)
        reached = np.where((total == low) | (total == high), total, reached)
        wild = np.abs(total) > model.bound[:, None]
        diverged |= wild.any(axis=0)
        total[wild] = np.nan
        earlier.appendleft(padded.measured.copy())
        earlier[0][:, real] = total
    return total, diverged, reached


def warn_of_gaps(result: np.ndarray, first: int = 0) -> None:
    """Say how many samples of a result, shape (outputs, samples), a NaN in the data spoilt."""
    lost = np.isnan(result).any(axis=0)
    if lost.any():
        at = first + lost.argmax()
        warn(f"{lost.sum()} rows need a NaN in the data, and are NaN; the first is {at}.")
