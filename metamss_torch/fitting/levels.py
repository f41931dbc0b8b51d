"""Baselines: the level that an output has beside its equation's free run.

A level follows the run's error, by a share of what is new in each measurement. That share is one
over the count of measurements, which gives their mean, or else the gain of a level that drifts.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, signal

from ..records import Records

_SLOWEST = 1e-4  # gain of a drift


def tracked_level(errors: np.ndarray, gain: float) -> np.ndarray:
    """The baseline level after each of one record's errors, (..., samples). It starts at zero.

    A sample where any error is NaN leaves the level as it was.
    """
    known = ~np.isnan(errors).reshape(-1, errors.shape[-1]).any(axis=0)
    values = errors[..., known]
    count = values.shape[-1] if gain * values.shape[-1] < 1 else int(1 / gain)
    levels = [np.zeros((*values.shape[:-1], 1))]
    levels.append(values[..., :count].cumsum(axis=-1) / np.arange(1, count + 1))
    if count < values.shape[-1]:
        before = (1 - gain) * levels[-1][..., -1:]
        levels.append(signal.lfilter([gain], [1, gain - 1], values[..., count:], zi=before)[0])
    return np.concatenate(levels, axis=-1)[..., known.cumsum()]


def surprises(errors: np.ndarray, gain: float) -> np.ndarray:
    """Each error less the level before it, which is NaN for the first; shape (..., samples)."""
    known = ~np.isnan(errors).reshape(-1, errors.shape[-1]).any(axis=0)
    result = errors - np.roll(tracked_level(errors, gain), 1, axis=-1)
    result[..., known.cumsum() < 2] = np.nan
    return result


def each_record(values: np.ndarray, records: Records) -> list[np.ndarray]:
    """An array whose last axis is the samples, split into the records."""
    return np.split(values, np.cumsum(records.lengths)[:-1], axis=-1)


def best_gain(errors: np.ndarray, records: Records) -> float:
    """The gain whose level best predicts each next one of a run's errors, shape (samples,)."""
    parts = each_record(errors, records)

    def surprise(log_gain: float) -> float:
        return sum(np.nansum(surprises(part, np.exp(log_gain)) ** 2) for part in parts)

    bounds, options = (np.log(_SLOWEST), 0), {"xatol": 0.02}
    return float(np.exp(optimize.minimize_scalar(surprise, bounds=bounds, options=options).x))


def smoothed_level(errors: np.ndarray, records: Records, gain: float) -> np.ndarray:
    """The baseline level at each sample, (samples,), from both earlier and later errors."""
    levels = []
    for part in each_record(errors, records):
        known = np.flatnonzero(~np.isnan(part))
        if len(known) == 0 or gain == 0:
            levels.append(np.full(len(part), part[known].mean() if len(known) else 0))
        else:
            smooth = tracked_level(tracked_level(part[known], gain)[::-1], gain)[::-1]
            levels.append(np.interp(np.arange(len(part)), known, smooth))
    return np.concatenate(levels)
