"""The signs that a fit without a baseline needed one."""

from __future__ import annotations

import numpy as np

from ..alerts import warn
from ..model.core.definition import Definition
from ..model.core.slopes import values_and_slopes
from ..model.running.training import training_errors
from ..records import Records

_LEAST = 200  # samples
_LASTING = 8  # a pole lasts if so many of its time constants outlast a record
_WANDERING = 2.2  # `_growth` is about 1 for a stationary signal, and 4 for a noisy random walk
_LEVEL = 0.03  # of an output's standard deviation
_NOTABLE = 0.15  # an RRSE


def warn_of_levels(model: Definition, records: Records) -> None:
    """Suggest a baseline for the first output whose level its inputs do not seem to set."""
    if model.baseline or model.classes is not None or not model.reads(model.inputs):
        return
    errors = training_errors(model, records)
    with np.errstate(all="ignore"):
        slopes = values_and_slopes(model, model.resting_state[: len(model.outputs + model.drives)])[
            1
        ]
    for i, state in enumerate(model.states, len(model.outputs + model.inputs)):
        # Over so long a time, a low-pass state is its input.
        slopes[..., model.names.index(state.input)] += slopes[..., i] * (not state.grown)
        slopes[..., i] *= state.grown
    for output, name in enumerate(model.outputs):
        if not _has_level(records.measured[output]):
            continue
        if pole := _cancelled_pole(slopes[:, output], output, int(records.lengths.max())):
            sign = f"has a pole at {pole:.4f} that a zero cancels, which only holds a level"
        elif _wanders(errors[output], records.measured[output], model, records):
            sign = "has an error that wanders more slowly than the inputs do"
        else:
            continue
        several = "If each record has an offset of its own, pass baseline='record'. "
        warn(
            f"The model of {name!r} {sign}. {several * (len(records.lengths) > 1)}If the level "
            "drifts, pass baseline='drift', so that this is not put down to the inputs."
        )
        return


def _has_level(output: np.ndarray) -> bool:
    """Whether an output has slow changes at all, which a vibration about one mean has not."""
    known = output[~np.isnan(output)]
    means = [part.mean() for part in np.array_split(known, min(len(known), 32))]
    return bool(np.std(means) > _LEVEL * known.std())


def _cancelled_pole(slopes: np.ndarray, output: int, samples: int) -> float | None:
    """A pole that lasts a good part of a record, if every signal's lags have a zero beside it."""
    polynomials = slopes.T.copy()
    polynomials[output, 0] = -1
    # One step of Newton's method from 1 finds a root that is near there.
    roots = [np.trim_zeros(polynomial) for polynomial in polynomials]
    read = np.delete(polynomials, output, 0).any(axis=1)
    with np.errstate(all="ignore"):
        steps = np.array(
            [polynomial.sum() / (polynomial @ np.arange(len(polynomial))) for polynomial in roots]
        )
        pole, zeros = steps[output], np.delete(steps, output)[read]
        near = np.abs(zeros - pole) < max(abs(pole) / 2, 1 / samples)
    return (
        1 + pole if abs(pole) < min(_LASTING / samples, 0.02) and len(near) and near.all() else None
    )


def _wanders(error: np.ndarray, output: np.ndarray, model: Definition, records: Records) -> bool:
    rows = np.flatnonzero(np.isfinite(error))
    if len(rows) < _LEAST or not error[rows].std() > _NOTABLE * output[rows].std():
        return False
    inputs = [
        s
        for n, s in zip(records.names, records.signals, strict=True)
        if n in model.inputs and model.reads([n])
    ]
    return _growth(error[rows]) > _WANDERING > max(_growth(signal[rows]) for signal in inputs)


def _growth(values: np.ndarray) -> float:
    """The mean squared change over a twelfth to a half of the samples, over that in a 32nd."""
    values = np.nan_to_num(values, nan=np.nanmedian(np.append(values, 0)))
    lags = np.append(
        len(values) // 32, np.linspace(len(values) / 12, len(values) / 2, 16).astype(int)
    )
    short, *long = (np.mean(np.square(values[lag:] - values[:-lag])) for lag in lags)
    return float(np.mean(long) / short) if short else 0.0
