"""The time axis of a plot: the caller's index if it counts time, and else the samples' numbers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..records.dates import ticks_of
from .panels import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = (("days", 86_400), ("h", 3600), ("min", 60))  # with their seconds


class Timeline(NamedTuple):
    """Where each sample is drawn."""

    times: np.ndarray  # (samples,): numbers, or dates in UTC
    name: str
    zone: Any  # the time zone that dates are written in
    joins: np.ndarray  # the first sample of each record but the first

    @classmethod
    def of(cls, index: Any, lengths: np.ndarray) -> Timeline:
        """An index that ever steps back, as stacked experiments' may, cannot serve."""
        joins, found = np.cumsum(lengths)[:-1], ticks_of(index)
        if found is None or not ((np.diff(found[1]) >= 0).all() and found[1][-1] > found[1][0]):
            return cls(np.arange(lengths.sum()), "sample", None, joins)
        (kind, ticks), name = found, "" if index.name is None else str(index.name)
        if kind == "number":
            return cls(
                ticks, name or ("time" if index.dtype.kind == "f" else "sample"), None, joins
            )
        if kind == "duration":
            unit, seconds = next((u for u in _UNITS if np.ptp(ticks) > 3 * u[1]), ("s", 1))
            return cls(ticks / seconds, f"{name or 'time'} ({unit})", None, joins)
        dates = np.round(ticks * 1e6).astype("datetime64[us]")
        return cls(dates, name, getattr(index, "tz", None), joins)

    def broken(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Times and values, shape (samples,), with a NaN wherever time jumps between records."""
        steps = np.diff(self.times).astype(float)
        jumps = self.joins[steps[self.joins - 1] > 1.5 * np.median(steps)] if len(steps) else []
        return np.insert(self.times, jumps, self.times[jumps]), np.insert(values, jumps, np.nan)

    def line(self, ax: Axes, values: np.ndarray, outlined: bool = False, **style: Any) -> Any:
        """Draw values, shape (samples,), as an `Envelope`."""
        from .envelope import Envelope

        ax.xaxis.update_units(self.times)
        line = ax.add_line(Envelope(*self.broken(values), outlined=outlined, **style))
        ax.autoscale_view()
        return line

    def finish(self, column: np.ndarray) -> None:
        """Mark the records' starts on panels that lie above each other, and label the last."""
        for ax in column if len(self.joins) else ():
            style = {"colors": "0.3", "linestyles": "dotted", "linewidth": 0.8}
            ax.vlines(self.times[self.joins], 0, 1, transform=ax.get_xaxis_transform(), **style)
        last = column[-1]
        label(last, x=self.name)
        if self.times.dtype.kind == "M":
            from matplotlib import dates

            last.xaxis.set_major_locator(ticks := dates.AutoDateLocator(self.zone, maxticks=9))
            last.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, self.zone))
            for ax in column[:-1]:
                ax.xaxis.offsetText.set_visible(False)
