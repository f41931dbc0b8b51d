"""The spectra of signals that are known only in segments of their records."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..records import rows_of

_TAPER = 0.1  # of a segment, at each end
_BANDS, _NARROWEST = 12, 3  # in an octave; and the fewest lines of a periodogram in one


def periodogram(signals: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and each signal's power at them, shape (signals, lines).

    The segments are centred, tapered and joined end to end. A NaN counts as the mean.
    """
    sizes, values = np.diff(segments)[:, 0], signals[:, rows_of(segments)]
    firsts, known = np.cumsum(sizes) - sizes, ~np.isnan(values)
    sums, counts = (np.add.reduceat(v, firsts, axis=1) for v in (np.nan_to_num(values), 1 * known))
    values = np.nan_to_num(values - np.repeat(sums / counts.clip(min=1), sizes, axis=1))
    place = (np.arange(sizes.sum()) - np.repeat(firsts, sizes) + 0.5) / np.repeat(sizes, sizes)
    taper = np.sin(np.pi / 2 * (np.minimum(place, 1 - place) / _TAPER).clip(max=1)) ** 2
    size = fft.next_fast_len(len(taper), real=True)
    return fft.rfftfreq(size), np.abs(fft.rfft(values * taper, size)) ** 2


class NoiseFloor(NamedTuple):
    """By frequency, the share of each output's amplitude that a model's data left unexplained."""

    edges: np.ndarray  # (bands,): where each band begins, in cycles a sample
    shares: np.ndarray  # (outputs, bands), from 0 to 1

    @classmethod
    def of(cls, measured: np.ndarray, run: np.ndarray | None, segments: np.ndarray) -> NoiseFloor:
        """The floor under some outputs, shape (outputs, samples), which is their run's error.

        Where no inputs drive a ``run``, it is the background between the outputs' peaks.
        """
        frequencies, power = periodogram(measured, segments)
        octaves = np.arange(_BANDS * np.log2(len(frequencies) / _NARROWEST)) / _BANDS
        firsts = np.unique(np.append(0, 2**octaves).astype(int)) * _NARROWEST

        def banded(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, firsts, axis=1) / np.diff(firsts, append=len(power.T))

        if run is None:
            floor = ndimage.median_filter(banded(power), (1, 2 * _BANDS + 1))
        else:
            floor = banded(periodogram(measured - run, segments)[1])
        shares = np.sqrt((floor + 1e-300) / banded(power).clip(floor + 1e-300))
        return cls(frequencies[firsts], shares.round(3))

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """The shares at frequencies in cycles a sample, with a last axis of outputs."""
        return self.shares.T[np.searchsorted(self.edges, frequencies, side="right") - 1]
