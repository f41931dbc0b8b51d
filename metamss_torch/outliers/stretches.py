"""Stretches in which a signal only continues its earlier samples: flats, and straight lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..records import Records
from ..records.runs import LEAST_GAPS, rows_of, runs_of

_FINEST = 1e-3  # standard deviations: a finer resolution is not relied on
_ON_THE_GRID = 0.9  # of the breaks between stretches


def resolution_of(values: np.ndarray) -> float:
    """The smallest step that a signal takes; zero if it has two values at most."""
    steps = np.abs(np.diff(values))
    if not (steps > 0).any() or len(np.unique(values[~np.isnan(values)])) < 3:
        return 0.0
    return max(float(steps[steps > 0].min()), _FINEST * float(np.nanstd(values)))


class Stretches(NamedTuple):
    """The runs of samples at which a difference of some order vanishes."""

    values: np.ndarray  # (samples,): the signal, in steps of its resolution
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
        return cls(values, order, runs[sloping | (order == 1)], bends)

    @property
    def sizes(self) -> np.ndarray:
        """How many samples each has, shape (stretches,)."""
        return np.diff(self.runs)[:, 0]

    @property
    def levels(self) -> np.ndarray:
        """The value at which each starts, shape (stretches,)."""
        return self.values[self.runs[:, 0]]

    def beside(self, values: np.ndarray, distance: int = 0) -> np.ndarray:
        """A signal just before and just after each, shape (stretches, 2); NaN past its ends."""
        padded = np.pad(values, distance + 1, constant_values=np.nan)
        return padded[self.runs + np.array([0, 2 * distance + 1])]

    def inside(self, values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        """A signal's sum or maximum in each, shape (stretches,)."""
        return reduce.reduceat(values[rows_of(self.runs)], self.sizes.cumsum() - self.sizes)

    @property
    def period(self) -> int:
        """The samples between the signal's bends, if it bends only at multiples of that; or 0."""
        if len(spacings := np.diff(np.flatnonzero(self.bends > 0))) < LEAST_GAPS:
            return 0
        period = int(np.bincount(spacings).argmax())
        return period if period > 1 and (spacings % period == 0).mean() > _ON_THE_GRID else 0

    def measurements(self) -> np.ndarray:
        """If a logger made all the stretches: the samples that it had, shape (samples,).

        They are where the signal bends, or would have on its grid but for rounding.
        """
        rows, known = np.arange(len(self.values)), np.zeros(len(self.values), bool)
        known[bends := np.flatnonzero(self.bends > 0) - (self.order - 1)] = True
        if self.order == 1:  # as is the first after a gap
            known |= np.isnan(self.bends)
        if period := self.period:
            after = np.searchsorted(bends, rows)
            sides = bends[(after - 1).clip(min=0)], bends[after.clip(max=len(bends) - 1)]
            known |= ((rows - sides[0]) % period == 0) & ((rows - sides[1]) % period == 0)
        return known | np.isnan(self.values)
