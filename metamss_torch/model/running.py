"""Free runs and n-step predictions on checked records."""

from __future__ import annotations

import functools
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
from ..terms.factor import value_of
from .definition import Definition
from .domain import undefined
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
            read = {(known.names.index(n), lag) for n, lag in model.variables}
            gaps = np.isnan([known.signals[row, rows - lag] for row, lag in read]).any(axis=0)
            trace[:, gaps.cumsum() > 0] = np.nan
        _warn_of_loss(model, known, trace, first)
    else:  # without feedback, a gap spoils only the rows that read it
        trace = np.median([_evaluated(m, known, rows) for m in model.members or (model,)], axis=0)
        trace[~np.isfinite(trace)] = np.nan
        cause = undefined(model.terms, model.limits.on_inputs(known), rows, first + rows - depth)
        warn_of_gaps(trace, first, cause)
    start = _at_floors(model, records)[:, :depth]
    _warn_of_limits(model, records, np.hstack([start, trace]), first - depth)
    return trace


def _held(model: Definition, records: Records) -> Records:
    """A copy of the records as the model reads them."""
    signals, outputs = model.limits.on_inputs(records).signals.copy(), len(model.outputs)
    signals[:outputs] = np.maximum(signals[:outputs], model.floors[:, None])
    return replace(records, signals=signals)


def _evaluated(model: Definition, records: Records, rows: np.ndarray) -> np.ndarray:
    held, limits = model.limits.on_inputs(records), model.limits.of(model.outputs)
    return np.clip([evaluate(e, held, rows) for e in model.equations], *limits.T[..., None])


def _warn_of_loss(model: Definition, known: Records, trace: np.ndarray, first: int) -> None:
    """Say why a run is NaN from some sample on, if it is."""
    lost = np.flatnonzero(np.isnan(trace).any(axis=0))
    if lost.size == 0:
        return
    at, signals = int(lost[0]), dict(zip(known.names, known.signals, strict=True))
    if gaps := [n for n, lag in model.variables if np.isnan(signals[n][model.max_lag + at - lag])]:
        warn(f"The run meets a NaN in {min(gaps)!r} at sample {first + at}; NaN from there on.")
        return
    known = _held(model, known)
    known.measured[:, model.max_lag :] = trace
    if cause := undefined(
        model.terms, known, np.array([model.max_lag + at]), np.array([first + at])
    ):
        warn(f"{cause}. The run is NaN from there on.", DivergenceWarning)
    else:
        message = f"The simulation diverged at sample {first + at}, and is NaN from there on."
        warn(message, DivergenceWarning)


def _at_floors(model: Definition, records: Records) -> np.ndarray:
    """The measured outputs that are held, and NaN for all others; (outputs, samples)."""
    return np.where(records.measured <= model.floors[:, None], records.measured, np.nan)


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
    residuals, held = [], _held(model, records)
    for output, equation, bound in zip(model.outputs, model.equations, model.bound, strict=True):
        own = held.focus(output)
        residuals.append(innovations(equation, own, own_segments([equation], own), bound))
    return records.with_noise(model.noise, np.array(residuals))


def predict(model: Definition, records: Records, steps: int) -> np.ndarray:
    """Predict each sample from measured outputs at least ``steps`` back; (samples, outputs)."""
    each = [_predicted(member, records, steps) for member in model.members or (model,)]
    totals, lost, limits = map(np.array, zip(*each, strict=True))
    total, reached = median(totals), median(limits)
    total[:, (np.isnan(totals).any(axis=1) & ~lost).any(axis=0)] = np.nan  # by a gap
    cause = None
    if not model.polynomial:
        padded, real = with_past(model, _held(model, records))
        cause = undefined(model.terms, padded, real, np.arange(len(real)))
    if cause:
        warn_of_gaps(total, 0, cause)
    elif (diverged := 2 * lost.sum(axis=0) >= len(lost)).any():
        message = f"The prediction diverged at sample {diverged.argmax()}. Such rows are NaN."
        warn(message, DivergenceWarning)
    else:
        warn_of_gaps(total)
    _warn_of_limits(model, records, np.fmin(reached, _at_floors(model, records)), 0)
    return total.T


def _predicted(model: Definition, records: Records, steps: int) -> tuple[np.ndarray, ...]:
    """One model's predictions, the samples where they diverged, and the limits that they met."""
    padded, real = with_past(model, _held(model, with_residuals(model, records)))
    outputs, (low, high) = len(model.outputs), model.limits.of(model.outputs).T[..., None]
    reached = np.full((outputs, len(real)), np.nan)  # the limit met on the way to a sample
    row = {name: i for i, name in enumerate(padded.names)}
    diverged = np.isnan(padded.signals[len(row) - len(model.noise) :, real]).any(axis=0)
    # earlier[i] holds the predictions that look i + 1 steps less far ahead, for all rows at once.
    earlier: deque[np.ndarray] = deque(maxlen=max(model.max_lag, 1))

    def known(name: str, lag: int) -> np.ndarray:
        predicted = name in model.outputs and lag <= len(earlier)
        return (earlier[lag - 1] if predicted else padded.signals)[row[name], real - lag]

    far = model.reads(model.outputs + model.noise)
    for _ in range(min(steps, int(records.lengths.max())) if far else 1):
        total = np.zeros((outputs, len(real)))
        for own, equation in enumerate(model.equations):
            for term, coef in equation.as_dict().items():
                product = np.full(len(real), coef)
                for factor in term.factors:
                    if factor[0] in model.noise and factor[1] <= len(earlier):
                        product[:] = 0
                    else:
                        with np.errstate(over="ignore", invalid="ignore"):
                            product *= value_of(factor, functools.partial(known, factor[0]))
                total[own] += product.clip(-1e300, 1e300)
        total = total.clip(low, high)
        reached = np.where((total == low) | (total == high), total, reached)
        wild = np.abs(total) > model.bound[:, None]
        diverged |= wild.any(axis=0)
        total[wild] = np.nan
        earlier.appendleft(padded.measured.copy())
        earlier[0][:, real] = total
    return total, diverged, reached


def warn_of_gaps(result: np.ndarray, first: int = 0, cause: str | None = None) -> None:
    """Say how many samples of a result, shape (outputs, samples), a NaN in the data spoilt."""
    lost = np.isnan(result).any(axis=0)
    if lost.any() and cause:
        warn(f"{cause}. In all, {lost.sum()} rows are NaN.", DivergenceWarning)
    elif lost.any():
        at = first + lost.argmax()
        warn(f"{lost.sum()} rows need a NaN in the data, and are NaN; the first is {at}.")
