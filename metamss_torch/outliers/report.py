"""Naming bad readings."""

from collections.abc import Sequence

import numpy as np

from ..alerts import warn
from ..records.runs import runs_of
from .detection import Outliers

_LISTED = 24  # stretches of one signal


def _rows(marked: np.ndarray) -> str:
    runs = runs_of(marked, np.array([len(marked)]))
    listed = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in runs[:_LISTED].tolist()]
    more = f" and {np.diff(runs[_LISTED:]).sum():,} more" * (len(runs) > _LISTED)
    return f"row{'s' * int(marked.sum() > 1)} {', '.join(listed)}{more}"


def warn_of_outliers(left_out: Outliers, kept: Outliers, names: Sequence[str]) -> None:
    """One warning for the bad readings that are left out, and for any that are kept."""
    parts = []
    if count := left_out.readings.sum():
        parts.append(
            f"{count:,} reading{'s' * int(count > 1)} that the plant cannot have produced "
            f"{'are' if count > 1 else 'is'} left out, as gaps: {_listed(left_out, names)}. "
            "outliers_ marks their rows, and outliers='keep' keeps them."
        )
    if kept.readings.any():
        parts.append(f"These readings look wrong, but are fitted: {_listed(kept, names)}.")
    if left_out.held.any() or kept.held.any():
        parts.append("A held value is no measurement: blank the repeats with NaN.")
    if parts:
        warn(" ".join(parts))


def _listed(outliers: Outliers, names: Sequence[str]) -> str:
    parts = []
    for name, spikes, frozen, held in zip(names, *outliers, strict=False):
        if spikes.any():
            parts.append(f"{name!r} has outliers at {_rows(spikes)}")
        if frozen.any():
            parts.append(f"{name!r} is frozen at {_rows(frozen)}")
        if held.any():
            parts.append(f"{name!r} repeats its last measurement in {held.sum():,} rows")
    return "; ".join(parts)
