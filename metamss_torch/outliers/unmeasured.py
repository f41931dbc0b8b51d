"""Rows of an output that are no measurement: held, frozen, interpolated or clipped ones.

Each only continues the rows before it. A live sensor does that too, if it is coarse or the plant
is at rest. So all such stretches are put to one test, and those that fail it are named by their
pattern.
"""

import numpy as np

from ..records.runs import LEAST_GAPS, rows_of
from .faults import Fault
from .robust import LEAST_ROWS, NEAR, SuspectRegression
from .stretches import Stretches, resolution_of
from .surprise import find_unlikely

_LONGER = 2  # a lone stretch is so many times as long as any that a live sensor may have given
_HABIT = 0.1  # of the rows: with more in stretches that follow each other, the logger makes them
_RECURS = 0.25  # of the stretches: with more at one level or slope, that is a limit
_KINDS = (2, Fault.INTERPOLATED, Fault.STRAIGHT), (1, Fault.HELD, Fault.FROZEN)


def unmeasured_rows(regression: SuspectRegression) -> np.ndarray:
    """The `Fault` of each of the output's rows that is no measurement, or zero; (samples,)."""
    output = regression.suspects[0]
    values = np.where(output.apart | regression.unstarted, np.nan, output.values)
    faults = np.zeros(len(values), np.int8)
    if not (resolution := resolution_of(values)):
        return faults
    for order, habit, lone in _KINDS:
        stretches = Stretches.of(values / resolution, regression.records, order)
        if stretches.sizes.sum() < LEAST_ROWS:
            continue
        found = find_unlikely(stretches, regression, resolution)
        long = stretches.sizes >= _LONGER * stretches.sizes[~found].max(initial=NEAR)
        limited = _at_a_limit(stretches, found)
        runs = stretches.runs - (order - 1)  # a line's end is measured
        if _is_a_habit(stretches, found & ~limited):
            faults[faults == Fault.STRAIGHT] = 0  # two flats at like levels pass for a line
            faults[~stretches.measurements() if found.all() else rows_of(runs[found])] = habit
            continue
        rows = rows_of(runs[found & ~limited & long])
        faults[rows[faults[rows] != Fault.INTERPOLATED]] = lone
        if order == 1:
            faults[np.isin(stretches.values, stretches.levels[limited])] = Fault.AT_A_STOP
    return faults


def _is_a_habit(stretches: Stretches, found: np.ndarray) -> bool:
    """Whether many stretches were found, most of them with only a measurement before the next."""
    between = (stretches.runs[1:, 0] - stretches.runs[:-1, 1])[found[:-1]]
    return bool(
        len(between) >= LEAST_GAPS
        and np.median(between) <= stretches.order
        and stretches.sizes[found].sum() > _HABIT * len(stretches.values)
    )


def _at_a_limit(stretches: Stretches, found: np.ndarray) -> np.ndarray:
    """Which of those found have a level or a slope that recurs, as a stop or a rate limit does."""
    values, (starts, stops) = stretches.values, stretches.runs[found].T
    if stretches.order == 1:
        constant = values[starts]
        extreme = np.isin(constant, [np.nanmin(values), np.nanmax(values)])
    else:
        slope = (values[stops - 1] - values[starts - 2]) / (stops - starts + 1)
        constant, extreme = np.abs(slope).round(6), np.zeros(len(slope), bool)
    _, each, visits = np.unique(constant, return_inverse=True, return_counts=True)
    limited = found.copy()
    limited[found] = (visits[each] > 1) & (extreme | (visits[each] > _RECURS * len(each)))
    return limited
