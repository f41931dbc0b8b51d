"""A line that stays legible where many samples share a pixel."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from .panels import DENSE

_BINS = 300
_SWINGS = 2  # between high and low within a bin: the eye follows no more


class Envelope(Line2D):
    """A line that is drawn by its highs and lows while the view is dense. It keeps every sample.

    It is then a solid band or, if ``outlined``, a clear one through which another's shows. A
    smooth line stays a line.
    """

    def __init__(self, *data: Any, outlined: bool = False, **style: Any) -> None:
        super().__init__(*data, **style)
        self.outlined = outlined

    def draw(self, renderer: Any) -> None:
        """Draw what the current view needs, so that zooming in brings the samples back."""
        ax: Any = self.axes
        x, y = np.asarray(self.get_xydata()).T
        first, last = np.searchsorted(x, ax.get_xbound()) if ax else (0, 0)
        if last - first <= DENSE or not self.get_visible():
            super().draw(renderer)
            return
        x, y = x[first:last], y[first:last]
        starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _BINS, endpoint=False)))
        low, high = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
        travel = np.add.reduceat(np.nan_to_num(np.abs(np.diff(y, append=np.nan))), starts)
        if self.outlined and travel.sum() <= _SWINGS * np.nansum(high - low):
            super().draw(renderer)
            return
        times = (x[starts] + x[np.append(starts[1:], len(x)) - 1]) / 2
        shown = Line2D([], [])
        shown.update_from(self)
        shown.set_marker("." if self.get_marker() == "o" else "none")
        if self.outlined:
            self._fill(times, low, high).draw(renderer)
            shown.set_data(np.r_[times, np.nan, times], np.r_[low, np.nan, high])
        else:
            shown.set_data(np.repeat(times, 2), np.column_stack([low, high]).ravel())
            shown.set_linewidth(
                max(self.get_linewidth(), ax.bbox.width / renderer.points_to_pixels(_BINS))
            )
        shown.draw(renderer)
        self.stale = False

    def _fill(self, times: np.ndarray, low: np.ndarray, high: np.ndarray) -> PolyCollection:
        """A tint between the outline's two edges, which shows that they belong together."""
        corners = [(times[:-1], low[:-1]), (times[1:], low[1:])]
        corners += [(times[1:], high[1:]), (times[:-1], high[:-1])]
        tiles = np.transpose(corners, (2, 0, 1))
        style: dict[str, Any] = {"alpha": 0.2, "linewidth": 0, "antialiased": False}
        fill = PolyCollection([*tiles[np.isfinite(tiles).all(axis=(1, 2))]], **style)
        fill.set(facecolor=self.get_color(), transform=self.get_transform(), figure=self.figure)
        fill.set_clip_box(self.get_clip_box())
        return fill
