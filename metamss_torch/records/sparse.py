"""Outputs that are measured less often than the inputs, as laboratory samples are.

No row of theirs has its lags, so they are bridged by estimates. Those serve to propose terms and
to start runs. A free run is only ever compared with the measurements.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .records import Records
from .runs import rows_of, short_gaps

# Gaps are bridged if a smaller share of the measurements has its two nearest lags, or all its lags.
_NEAREST, _ALL = 0.5, 0.125


def gaps_to_bridge(records: Records, lags: Sequence[int]) -> np.ndarray | None:
    """The gaps to bridge for these increasing output lags, shape (outputs, samples), if any."""
    missing, outputs = np.isnan(records.measured), len(records.outputs)
    if not missing.any() or not (records.inputs or outputs > 1):
        return None

    def usable(some: Sequence[int]) -> float:
        variables = np.array([(o, lag) for o in range(outputs) for lag in (0, *some)])
        measured = (~missing[:, records.age >= variables[-1, 1]]).sum(axis=1).max()
        return np.diff(records.segments(variables)).sum() / max(measured, 1)

    if usable(lags[:2]) >= _NEAREST and usable(lags) >= _ALL:
        return None
    short = np.zeros_like(missing)
    for marked, absent in zip(short, missing, strict=True):
        marked[rows_of(short_gaps(absent, records.lengths))] = True
    return short if short.any() else None


def with_estimates(records: Records, run: np.ndarray) -> Records:
    """The records with gaps bridged by a run, (outputs, samples), bent to meet the measurements."""
    assert records.bridged is not None
    result = replace(records, signals=records.signals.copy())
    # Records lie far apart on this time axis, so that interpolation does not mix them.
    time = np.arange(len(run.T)) + 1e6 * len(run.T) * records.number / len(records.lengths)
    for output, gaps, shape in zip(result.measured, records.bridged, run, strict=True):
        known, wanted = ~(gaps | np.isnan(output - shape)), gaps & ~np.isnan(shape)
        if known.any():
            output[wanted] = shape[wanted] + np.interp(
                time[wanted], time[known], (output - shape)[known]
            )
    return result


def as_measured(records: Records) -> np.ndarray:
    """The outputs without any estimates, shape (outputs, samples)."""
    if records.bridged is None:
        return records.measured
    return np.where(records.bridged, np.nan, records.measured)
