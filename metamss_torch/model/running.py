"""Free runs and n-step predictions on checked records."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..alerts import DivergenceWarning, warn
from ..engine.free_run import free_run, own_segments
from ..engine.noise import innovations
from ..engine.qr import evaluate
from ..records import Records
from .definition import Definition


def with_past(model: Definition, records: Records) -> tuple[Records, np.ndarray]:
    """Put the default state before each record. Also returns where the real samples now are."""
    depth, count = model.max_lag, len(records.lengths)
    real = np.arange(records.lengths.sum()) + depth * np.repeat(
        np.arange(count) + 1, records.lengths
    )
    levels = np.array([model.levels.get(name, 0.0) for name in records.names])
    signals = np.repeat(levels[:, None], len(real) + depth * count, axis=1)
    signals[:, real] = records.signals
    return replace(records, signals=signals, lengths=records.lengths + depth), real


def simulate(model: Definition, records: Records, given: Sequence[int]) -> np.ndarray:
    """Run each record on from its first ``given`` outputs; shape (samples, outputs)."""
    padded, real = with_past(model, records)
    ends = np.cumsum(records.lengths)
    result = records.measured.copy()
    for first, end in zip(ends - records.lengths + given, ends, strict=True):
        rows = real[first:end]
        if not model.reads(model.outputs):
            result[:, first:end] = [
                evaluate(equation, padded, rows) for equation in model.equations
            ]
            continue
        window = slice(rows[0] - model.max_lag, rows[-1] + 1)
        own = replace(padded, signals=np.ascontiguousarray(padded.signals[:, window]))
        result[:, first:end] = continued(model, own, first)
    if not model.reads(model.outputs):
        warn_of_gaps(result)
    return result.T


def continued(model: Definition, records: Records, first: int) -> np.ndarray:
    """Simulate all but the first ``max_lag`` samples, which warnings number from ``first``."""
    depth, samples = model.max_lag, records.signals.shape[1]
    segment = np.array([[depth, samples]])
    # The outputs that are still to come only enter the error, which is not wanted here.
    signals = records.signals.copy()
    signals[: len(model.outputs), depth:] = 0
    # Renamed as inputs, noise signals keep their known past.
    known = Records(
        signals, np.array([samples]), model.outputs, records.names[len(model.outputs) :]
    )
    trace = free_run([model.equations], known, segment, model.bound, trace=True)[1][0, :, depth:]
    lost = np.flatnonzero(np.isnan(trace).any(axis=0))
    if lost.size:
        at = int(lost[0])
        factors = {f for equation in model.equations for t in equation.terms for f in t.factors}
        gaps = [
            n for n, lag in factors if np.isnan(signals[known.names.index(n), depth + at - lag])
        ]
        if gaps:
            warn(f"The run meets a NaN in {min(gaps)!r} at sample {first + at}; NaN from there on.")
        else:
            message = f"The simulation diverged at sample {first + at}, and is NaN from there on."
            warn(message, DivergenceWarning)
    return trace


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
    padded, real = with_past(model, with_residuals(model, records))
    outputs = len(model.outputs)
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
        wild = np.abs(total) > model.bound[:, None]
        diverged |= wild.any(axis=0)
        total[wild] = np.nan
        earlier.appendleft(padded.measured.copy())
        earlier[0][:, real] = total
    if diverged.any():
        message = f"The prediction diverged at sample {diverged.argmax()}. Such rows are NaN."
        warn(message, DivergenceWarning)
    else:
        warn_of_gaps(total)
    return total.T


def warn_of_gaps(result: np.ndarray) -> None:
    """Say how many samples of a result, shape (outputs, samples), a NaN in the data spoilt."""
    lost = np.isnan(result).any(axis=0)
    if lost.any():
        warn(
            f"{lost.sum()} rows need a NaN in the data, and are NaN; the first is {lost.argmax()}."
        )
