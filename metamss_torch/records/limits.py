"""The ranges that signals are held to in a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from .categories import indicators_in
from .knowledge import Range
from .records import Records
from .table import on_host

UNLIMITED = (-np.inf, np.inf)
# Added to each side of the training range, as a share of it. With none, peaks would be cut off.
MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class Limits:
    """The lowest and highest value of some signals. An open side is infinite."""

    ranges: Mapping[str, Range] = field(default_factory=dict)
    automatic: bool = False  # they come from the training range, not from the user
    # For signals that were always positive, a lowest value that is so too.
    floors: Mapping[str, float] = field(default_factory=dict)
    # Outputs that are mostly near zero and never below it, as a river's flow is.
    never_negative: frozenset[str] = frozenset()

    @classmethod
    def around(cls, records: Records) -> Limits:
        """The range of each measured signal that varies, widened by the margin."""
        known, ranges = ranges_of(records), {}
        for name, (low, high) in known.items():
            ranges[name] = low - MARGIN * (high - low), high + MARGIN * (high - low)
        floors = {name: low / 2 for name, (low, _) in known.items() if low > 0}
        flows = frozenset(
            name
            for name, values in zip(records.outputs, records.measured, strict=True)
            if name in known
            and records.level is None  # less a baseline, an output's zero means nothing
            and known[name][0] >= 0
            and np.nanmedian(values) < MARGIN * known[name][1]
        )
        return cls(ranges, True, floors, flows)

    def renewed(self, records: Records) -> Limits:
        """Automatic limits recomputed from these records; a user's limits unchanged."""
        return Limits.around(records) if self.automatic else self

    def widened(self, values: Mapping[str, np.ndarray]) -> Limits:
        """The limits with a margin around these values too. A floor of zero stays."""
        ranges = dict(self.ranges)
        for name, (low, high) in self.ranges.items():
            if (known := (signal := values.get(name, np.empty(0)))[np.isfinite(signal)]).size:
                least, most = float(known.min()), float(known.max())
                margin = MARGIN * (most - least or min(high - low, abs(most)))
                floor = low if low == 0 else least / 2 if least > 0 < low else -np.inf
                ranges[name] = min(low, max(least - margin, floor)), max(high, most + margin)
        return replace(self, ranges=ranges)

    def of(self, names: Sequence[str]) -> np.ndarray:
        """The limits of these signals, shape (signals, 2)."""
        return np.array([self.ranges.get(name, UNLIMITED) for name in names]).reshape(-1, 2)

    def on_inputs(self, records: Records) -> Records:
        """The records with their inputs clipped. Outputs are clipped as they are simulated."""
        if self.ranges.keys().isdisjoint(records.inputs):
            return records
        low, high = self.of(records.names).T[..., None]
        low[: len(records.outputs)], high[: len(records.outputs)] = UNLIMITED
        return replace(records, signals=records.signals.clip(low, high))

    def as_given(self) -> dict[str, tuple[float | None, float | None]]:
        """The ranges as users write them, with None for an open side."""
        return {
            name: (None if low == -np.inf else low, None if high == np.inf else high)
            for name, (low, high) in self.ranges.items()
        }


def ranges_of(records: Records) -> dict[str, Range]:
    """The lowest and highest value of each measured signal that varies, and is no label.

    Steady operating points count as samples.
    """
    names, labels = records.outputs + records.inputs, indicators_in(records.categories)
    signals = records.signals[: len(names)]
    if records.knowledge and (steady := records.knowledge.steady):
        unknown = np.full_like(next(iter(steady.values())), np.nan)
        copied = (records.knowledge.copies.get(name, name) for name in names)
        signals = np.hstack([signals, [steady.get(name, unknown) for name in copied]])
    lows, highs = (end.reduce(signals, axis=1).tolist() for end in (np.fmin, np.fmax))
    ranges = zip(names, lows, highs, strict=True)
    return {name: (low, high) for name, low, high in ranges if low < high and name not in labels}


def read_range(name: str, given: Any) -> Range:
    """Check a pair such as ``(0, None)``."""
    given = on_host(given)[0]
    sides = (
        [side.item() if np.shape(side) == () and hasattr(side, "item") else side for side in given]
        if isinstance(given, list | tuple | np.ndarray) and np.ndim(given)
        else []
    )
    if len(sides) == 2 and all(
        side is None or (isinstance(side, Real) and not isinstance(side, bool)) for side in sides
    ):
        low, high = (float(o if s is None else s) for s, o in zip(sides, UNLIMITED, strict=True))
        if low < high:
            return low, high
    raise ValueError(
        f"The limits of {name!r} must be a pair (lowest, highest) in increasing order, with None "
        f"for an open side; got {given!r}."
    )
