"""The rows that one search runs its models over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import count_rows, cut, thinned
from ..records.sparse import as_measured

# A longer record is thinned to pieces of this many rows in all, to compare structures on.
MOST_ROWS = 32_768
# Pieces fill a kernel's lanes, but hide slow drift. So a search uses none shorter than this.
PIECE = 500
_WORK = 10**10  # rows times terms squared, in a curvature that describes a finished model


def affordable(segments: np.ndarray, terms: int) -> tuple[np.ndarray, float]:
    """The segments, thinned if their rows are too many for so many terms; and the share kept."""
    if (rows := count_rows(segments)) == 0:
        return segments, 1.0
    some = thinned(segments, max(_WORK // max(terms, 1) ** 2, 8 * terms))
    return some, count_rows(some) / rows


@dataclass(frozen=True, eq=False)
class Problem:
    """Segments of some records, and the limits that a model's run over them may have."""

    records: Records
    segments: np.ndarray  # (segments, 2)
    depth: int  # the longest lag
    limits: Limits

    def focus(self, output: str) -> Problem:
        """The problem for one output, on the same rows, with the other outputs as measured."""
        # Measured outputs may stray past a stated limit, and are not to be held like inputs.
        others = set(self.records.outputs) - {output}
        ranges = {name: pair for name, pair in self.limits.ranges.items() if name not in others}
        limits = replace(self.limits, ranges=ranges)
        return replace(self, records=self.records.focus(output), limits=limits)

    @cached_property
    def rows(self) -> int:
        """How many samples are simulated."""
        return count_rows(self.segments)

    @cached_property
    def sample(self) -> Problem:
        """Enough of the rows to screen models on: of long records, a part of every eighth."""
        if self.rows < 12 * PIECE:
            return self
        return replace(
            self, segments=thinned(cut(self.segments, 8), max(self.rows // 4, 8 * PIECE))
        )

    @cached_property
    def known(self) -> np.ndarray:
        """Where each output is measured, and not bridged or assumed; shape (outputs, rows)."""
        return ~np.isnan(as_measured(self.records)[:, rows_of(self.segments)])

    @cached_property
    def effective_rows(self) -> np.ndarray:
        """How many samples of equal weight each output's measurements are worth, (outputs,)."""
        rows = rows_of(self.segments)
        return np.array([max(self.records.effective_rows(rows[mask]), 1) for mask in self.known])

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        measured = self.records.measured.take(rows_of(self.segments), 1)
        if (gaps := np.isnan(measured)).any():
            measured = np.where(gaps, self.records.levels()[: len(measured), None], measured)
        peak = np.abs(measured).max(axis=1)
        peak[peak == 0] = 1
        return peak, np.maximum(measured.var(axis=1), 1e-26 * peak**2 + 1e-280)

    @property
    def peak(self) -> np.ndarray:
        """Each output's greatest size, shape (outputs,)."""
        return self._sizes[0]

    @property
    def variance(self) -> np.ndarray:
        """Each output's variance, which is never zero; shape (outputs,)."""
        return self._sizes[1]
