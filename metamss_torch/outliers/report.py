"""Naming bad readings."""

import numpy as np

from ..alerts import warn
from ..records import Records
from ..records.runs import runs_of
from .faults import Fault

_LISTED = 24  # stretches of one signal


def _rows(marked: np.ndarray) -> str:
    runs = runs_of(marked, np.array([len(marked)]))
    listed = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in runs[:_LISTED].tolist()]
    more = f" and {np.diff(runs[_LISTED:]).sum():,} more" * (len(runs) > _LISTED)
    return f"row{'s' * int(marked.sum() > 1)} {', '.join(listed)}{more}"


def warn_of_faults(faults: np.ndarray, left_out: np.ndarray, records: Records) -> None:
    """One warning for the bad readings that are left out, and for any that are kept."""
    parts = []
    if count := left_out.sum():
        parts.append(
            f"{count:,} reading{'s' * int(count > 1)} that the plant cannot have produced "
            f"{'are left out, as gaps' if count > 1 else 'is left out, as a gap'}: "
            f"{_listed(faults * left_out, records)}. outliers_ marks their rows, and "
            "outliers='keep' keeps them."
        )
    if kept := _listed(faults * ~left_out, records):
        parts.append(f"These readings look wrong, but are fitted: {kept}.")
    if (faults == Fault.HELD).any():
        parts.append("A held value is no measurement: blank the repeats with NaN.")
    if (faults == Fault.INTERPOLATED).any():
        parts.append("An interpolated value is no measurement: blank those rows with NaN.")
    if (faults == Fault.AT_A_STOP).any():
        parts.append(
            "If that stop is the sensor's, as when it clips, blank those rows with NaN. If it is "
            "the plant's own, they are right."
        )
    if parts:
        warn(" ".join(parts))


def _listed(faults: np.ndarray, records: Records) -> str:
    parts = []
    for name, values, kinds in zip(records.names, records.signals, faults, strict=False):
        for fault in map(Fault, np.unique(kinds[kinds > 0])):
            count, rows = f"{(kinds == fault).sum():,} rows", _rows(kinds == fault)
            if fault is Fault.AT_A_STOP:
                stops = " and ".join(f"{stop:.6g}" for stop in np.unique(values[kinds == fault]))
                parts.append(f"{name!r} stays at a stop of {stops} in {count}")
                continue
            words = {
                Fault.SPIKE: f"has outliers at {rows}",
                Fault.FROZEN: f"is frozen at {rows}",
                Fault.STRAIGHT: f"runs on a straight line at {rows}",
                Fault.HELD: f"repeats its last measurement in {count}",
                Fault.INTERPOLATED: f"is interpolated between measurements in {count}",
            }
            parts.append(f"{name!r} {words[fault]}")
    return "; ".join(parts)
