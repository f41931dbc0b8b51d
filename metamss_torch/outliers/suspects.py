"""Readings that look odd by themselves. A robust fit starts without them, and then judges them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..records.runs import rows_of, runs_of

_APART, _ENORMOUS = 3.0, 20.0  # times as far from the median as all the rest
_MAJORITY = 0.55
_SHARP, _WINDOW = 6.0, 5  # times the usual step; samples
_PULSED = 0.05  # of the samples, as the days with rain are
_STILL = 4  # times as long as nine in ten of a signal's flats


class Suspects(NamedTuple):
    """One signal. The arrays have shape (samples,)."""

    values: np.ndarray  # about the median, in units of half the range of most values
    resolution: float  # the smallest step, in those units
    apart: np.ndarray  # separated from the rest by a wide gap
    enormous: np.ndarray  # by a very wide one
    sharp: np.ndarray  # far from the median of its neighbours, or of the whole signal
    still: np.ndarray  # (stretches, 2): start and stop of the repeats in unusually long flats

    @classmethod
    def of(cls, signal: np.ndarray, lengths: np.ndarray, label: bool, driven: bool) -> Suspects:
        """Examine an input or a ``driven`` output. A ``label``'s indicator is never suspected."""
        known, sharp = ~np.isnan(signal), np.zeros(len(signal), bool)
        if label:
            return cls(signal, 1.0, sharp, sharp, sharp, np.empty((0, 2), np.int64))
        readings = signal[known] if known.any() else np.zeros(1)
        # A long flat counts once, so that neither a rest nor an error code can pass for the norm.
        distinct = readings[np.r_[True, readings[1:] != readings[:-1]]]
        distinct = _without_a_filler(distinct, driven)
        middle = np.partition(distinct, len(distinct) // 2)[len(distinct) // 2]
        sizes = np.sort(np.abs(distinct - middle))
        upper = sizes[int(_MAJORITY * (len(sizes) - 1) + 0.5) :]
        gaps = np.flatnonzero((upper[1:] / _APART > upper[:-1]) & (upper[:-1] > 0))
        edge = upper[gaps[0]] if gaps.size else sizes[-1]
        unit = min(sizes[int(0.9 * len(sizes))], edge) or edge or 1.0
        distance = np.abs(signal - middle)
        values = (signal - middle).clip(-1e9 * unit, 1e9 * unit) / unit
        known &= ~(distance > edge)
        steps = np.sort(np.abs(np.diff(values[known])))
        if len(steps) > _WINDOW:
            off = values[known] - ndimage.median_filter(values[known], _WINDOW, mode="mirror")
            sharp[known] = np.abs(off) > np.clip(_SHARP * steps[len(steps) // 2], 0.25, 2)
        sharp |= np.abs(values) > _ENORMOUS
        moves = steps[steps > 0]
        resolution = float(moves[0]) if moves.size else 0.0
        enormous = distance / _ENORMOUS > edge
        return cls(values, resolution, distance > edge, enormous, sharp, _still(signal, lengths))

    @property
    def odd(self) -> np.ndarray:
        """The readings that a robust fit starts without. Sharp ones that are common are pulses."""
        return self.apart | (self.sharp & (self.sharp.mean() < _PULSED))

    @property
    def repeats(self) -> np.ndarray:
        """The samples in the still stretches."""
        marked = np.zeros(len(self.values), bool)
        marked[rows_of(self.still)] = True
        return marked


def _without_a_filler(values: np.ndarray, driven: bool) -> np.ndarray:
    """Leave out a far value that fills the rows between readings. An input at zero is only off."""
    for end in (values.min(), values.max()):
        others = values[values != end]
        if 0 < len(others) < 0.7 * len(values) and (driven or end):
            sizes = np.abs(others - (middle := np.median(others)))
            if 0 < np.quantile(sizes, 0.9) < abs(end - middle) / _ENORMOUS:
                return others
    return values


def repeats_of(signal: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which samples equal the one before them in their record, shape (samples,)."""
    same = np.r_[False, signal[1:] == signal[:-1]]
    same[np.cumsum(lengths)[:-1]] = False
    return same


def _still(signal: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    same = repeats_of(signal, lengths)
    if not same.any():
        return np.empty((0, 2), np.int64)
    flats, count = runs_of(same, lengths), (~same & ~np.isnan(signal)).sum()
    sizes = np.diff(flats)[:, 0] + 1
    usual = np.sort(sizes)[::-1][count // 10] if count // 10 < len(sizes) else 1
    return flats[sizes >= _STILL * usual]


def interpolated(signal: np.ndarray, marked: np.ndarray | bool) -> np.ndarray:
    """A signal with straight lines across its gaps and these samples, shape (samples,)."""
    lost = marked | np.isnan(signal)
    if not lost.any():
        return signal
    result, kept = np.zeros_like(signal), np.flatnonzero(~lost)
    if kept.size:
        result[kept] = signal[kept]
        result[lost] = np.interp(np.flatnonzero(lost), kept, signal[kept])
    return result
