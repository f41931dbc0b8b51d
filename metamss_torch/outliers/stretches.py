"""Stretches in which a signal only continues its earlier samples: flats, and straight lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..records import Records
from ..records.runs import rows_of, runs_of

_RARE = 0.01  # of a signal's steps may be smaller than its resolution
_FINEST = 1e-3  # standard deviations: a finer resolution is not relied on
_ON_THE_GRID = 0.9  # of the breaks between stretches
_BREAKS = 16  # fewer may be regular by chance


def resolution_of(values: np.ndarray) -> float:
    """The smallest step that a signal takes, but for rare ones; zero if it takes none."""
    steps = np.abs(np.diff(values))
    if not (steps > 0).any():
        return 0.0
    return max(float(np.quantile(steps[steps > 0], _RARE)), _FINEST * float(np.nanstd(values)))


class Stretches(NamedTuple):
    """The runs of samples at which a difference of some order vanishes."""

    order: int  # 1 for flats, 2 for sloping lines
    runs: np.ndarray  # (stretches, 2): start and stop
    bends: np.ndarray  # (samples,): the difference's size, in steps of the resolution

    @classmethod
    def of(cls, values: np.ndarray, records: Records, order: int) -> Stretches:
        """Those of a signal, shape (samples,), in units of its resolution."""
        bends = np.abs(np.diff(values, order, prepend=[np.nan] * order))
        bends[records.age < order] = np.nan
        bends[bends <= 1.01 * (order - 1)] = 0  # rounding bends a line by one step
        runs = runs_of(bends == 0, records.lengths)
        sloping = values[runs[:, 0] - order] != values[runs[:, 1] - 1]
        return cls(order, runs[sloping | (order == 1)], bends)

    @property
    def sizes(self) -> np.ndarray:
        """How many samples each has, shape (stretches,)."""
        return np.diff(self.runs)[:, 0]

    def beside(self, values: np.ndarray, distance: int = 0) -> np.ndarray:
        """A signal just before and just after each, shape (stretches, 2); NaN past its ends."""
        padded = np.pad(values, distance + 1, constant_values=np.nan)
        return padded[self.runs + np.array([0, 2 * distance + 1])]

    def inside(self, values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        """A signal's sum or maximum in each, shape (stretches,)."""
        return reduce.reduceat(values[rows_of(self.runs)], self.sizes.cumsum() - self.sizes)

    @property
    def on_a_grid(self) -> bool:
        """Whether the signal bends only at multiples of some period."""
        if len(spacings := np.diff(np.flatnonzero(self.bends > 0))) < _BREAKS:
            return False
        period = np.bincount(spacings).argmax()
        return bool(period > 1 and (spacings % period == 0).mean() > _ON_THE_GRID)
