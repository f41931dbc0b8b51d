"""Pieces of each search's records, laid end to end as the kernels read them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..records import rows_of
from ..records.runs import cut
from .problem import Problem
from .ragged import stacked


class Layout(NamedTuple):
    """Where each piece lies, after the samples that it starts from."""

    pieces: np.ndarray  # (searches, pieces, 2): start and stop in the records, then empty ones
    segments: np.ndarray  # likewise, as they are laid out
    sources: list[np.ndarray]  # each search's samples in the records, in that order
    inside: np.ndarray  # (searches, samples), bool: those that are simulated
    depth: int  # the longest lag
    lags: int  # in a start

    @classmethod
    def of(cls, problems: Sequence[Problem], counts: int | Sequence[int], state: int) -> Layout:
        """Cut each problem into about its count of pieces, with starts of up to ``state`` lags."""
        each = zip(problems, np.broadcast_to(counts, len(problems)).tolist(), strict=True)
        pieces = stacked([cut(p.segments, n) if n > 1 else p.segments for p, n in each])
        # A level is tracked a sample late.
        depths = np.array([max(p.depth, p.records.level is not None) for p in problems])
        sizes, lags = np.diff(pieces)[..., 0], min(int(depths.max()), state)
        leads = np.maximum(depths, lags)[:, None] * (sizes > 0)
        stops = np.cumsum(sizes + leads, axis=1)
        segments = np.stack([stops - sizes, stops], axis=2)
        sources = [rows_of(own).clip(min=0) for own in pieces - leads[..., None] * [1, 0]]
        inside = np.zeros((len(problems), stops.max()), bool)
        inside.ravel()[rows_of(_end_to_end(segments, stops.max()))] = True
        return cls(pieces, segments, sources, inside, int(depths.max()), lags)

    def laid_out(self, values: Sequence[Any]) -> np.ndarray:
        """Each search's values, (rows, its samples), as one array, (searches, rows, samples)."""
        return stacked([own.take(at, 1) for own, at in zip(values, self.sources, strict=True)])

    def signals(self, problems: Sequence[Problem]) -> np.ndarray:
        """The signals of a free run, with inputs at their limits and no noise."""
        quiet = ((p.limits, p.records.with_noise(p.records.noise)) for p in problems)
        signals = self.laid_out([limits.on_inputs(records).signals for limits, records in quiet])
        gaps = np.isnan(signals)  # a start that no lag reads may be one
        gaps[:, : len(problems[0].records.outputs)] &= ~self.inside[:, None]
        signals[gaps] = 0
        return signals

    def weights(self, problems: Sequence[Problem]) -> np.ndarray | None:
        """The weights on the errors, shape (searches, outputs, samples), unless all are one."""
        each = [(p.records.scoring(rows_of(p.segments)), p.records.measured) for p in problems]
        if all(weights is None for weights, _ in each):
            return None
        return self.laid_out(
            [np.ones_like(y) if weights is None else weights for weights, y in each]
        )

    def starts(self, outputs: np.ndarray) -> np.ndarray:
        """The laid out outputs before each piece, shape (searches, pieces, outputs, lags)."""
        before = (self.segments[..., :1] - np.arange(1, self.lags + 1)).clip(min=0)
        return outputs[np.arange(len(outputs))[:, None, None], :, before].swapaxes(2, 3)

    def places_in(self, other: Layout) -> np.ndarray:
        """The other's piece that begins where each of these does, or -1; (searches, pieces)."""
        span = max(self.pieces.max(), other.pieces.max()) + 1
        here, there = (_end_to_end(layout.pieces, span) for layout in (self, other))
        real = np.flatnonzero(there[:, 0] < there[:, 1])
        found = real[np.searchsorted(there[real, 0], here[:, 0]).clip(max=len(real) - 1)]
        same = (there[found, 0] == here[:, 0]) & (here[:, 0] < here[:, 1])
        return np.where(same, found % other.pieces.shape[1], -1).reshape(len(self.pieces), -1)


def _end_to_end(pairs: np.ndarray, span: int) -> np.ndarray:
    """Each search's (start, stop) pairs on one axis of time, with ``span`` samples for each."""
    return (pairs + span * np.arange(len(pairs))[:, None, None]).reshape(-1, 2)
