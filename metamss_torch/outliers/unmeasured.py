"""Rows of an output that are no measurement: held, frozen, interpolated or clipped ones.

Each only continues the rows before it. A live sensor does that too, if it is coarse or the plant
is at rest. So each stretch of such rows gets a surprise, which is minus the log of the chance
that a live sensor gives it, and those that are too surprising are named by their pattern.
"""

from __future__ import annotations

import numpy as np

from ..records.runs import LEAST_GAPS, rows_of
from .faults import Fault
from .robust import EXPLAINED, Regression
from .stretches import Stretches, resolution_of

_BY_CHANCE = 0.2  # the share of the stretches found that may be a live sensor's
_SHORTEST = 8  # samples, in a stretch that is not one of many
_LONGER = 2  # times as long as any that a live sensor may have given, likewise
_HABIT = 0.1  # of the rows: with more in many stretches, the logger makes them
_RECURS = 0.25  # of the stretches: with more at one level or slope, that is a limit
_STOPPED = 0.03  # of the rows: fewer at a stop do no harm
_JUMPS = 5.0  # a frozen plant is taken to have moved by at most so many times its last jump
_RESTING = 0.2  # the surprise of each row of a rest, from the model's errors alone


def unmeasured_rows(regression: Regression) -> np.ndarray:
    """The `Fault` of each of the output's rows that is no measurement, or zero; (samples,)."""
    output = regression.suspects[0]
    values, faults = (
        np.where(output.apart | regression.unstarted, np.nan, output.values),
        np.zeros(len(output.values), np.int8),
    )
    if len(np.unique(values[~np.isnan(values)])) < 3 or not (step := resolution_of(values)):
        return faults
    values = values / step
    for order, many, lone in (2, Fault.INTERPOLATED, Fault.STRAIGHT), (1, Fault.HELD, Fault.FROZEN):
        stretches = Stretches.of(values, regression.records, order)
        if stretches.sizes.sum() < _SHORTEST:
            continue
        found = _unlikely(stretches, values, regression, step)
        limited = _at_a_limit(stretches.runs[found], values, order)
        stopped = np.isin(values, values[stretches.runs[found][limited, 0]])
        usual = stretches.sizes[~found].max(initial=0)
        found[found] = ~limited
        runs, sizes = stretches.runs - (order - 1), stretches.sizes  # a line's end is measured
        if _is_a_habit(stretches, found):
            faults[rows_of(runs[found])] = many
        else:
            faults[rows_of(runs[found & (sizes >= max(_SHORTEST, _LONGER * usual))])] = lone
        if order == 1 and stopped.mean() > _STOPPED:
            faults[stopped] = Fault.AT_A_STOP
    return faults


def _is_a_habit(stretches: Stretches, found: np.ndarray) -> bool:
    """Whether many stretches were found, most of them with only one sample before the next."""
    between = (stretches.runs[1:, 0] - stretches.runs[:-1, 1])[found[:-1]]
    return (
        len(between) >= LEAST_GAPS
        and 2 * (between <= stretches.order).sum() >= len(between)
        and stretches.sizes[found].sum() > _HABIT * len(stretches.bends)
    )


def _unlikely(
    stretches: Stretches, values: np.ndarray, regression: Regression, step: float
) -> np.ndarray:
    """Which stretches a live sensor would hardly give, shape (stretches,)."""
    order, sizes, bends = stretches.order, stretches.sizes, stretches.beside(stretches.bends)
    # With longer lags, the model would learn the logger's rhythm.
    signals = regression.bridged([other.apart for other in regression.suspects])
    model = regression.with_feedback(order).fit(signals, regression.rows())
    residual = np.nan_to_num(regression.residual(model, signals)) / step
    errors = np.abs(residual)
    errors = np.maximum(stretches.beside(errors), stretches.inside(errors, np.maximum)[:, None])
    # A plant without noise has corners of its own, which the inputs explain.
    corners = np.nan_to_num(bends).sum(axis=1)
    if EXPLAINED * np.nansum((errors - order / 2).clip(min=0)) < corners.sum():
        errors = (errors - corners @ corners / corners.sum() / EXPLAINED).clip(min=0)
    elif stretches.on_a_grid:
        return np.ones(len(sizes), bool)
    surprise = _surprise(stretches, values, np.minimum(bends, errors), residual)
    # Benjamini and Hochberg's procedure, as any sample may begin a stretch.
    ordered, count = np.sort(surprise)[::-1], np.arange(1, len(sizes) + 1)
    passes = ordered > np.log(len(values) / (_BY_CHANCE * count))
    found = surprise >= ordered[passes].min(initial=np.inf)
    # If most are the logger's, so are the gentle ones.
    return found | (found.sum() >= LEAST_GAPS and 2 * sizes[found].sum() > sizes.sum())


def _surprise(
    stretches: Stretches, values: np.ndarray, bends: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Of each stretch, from its unexplained ``bends`` at either end, shape (stretches, 2)."""
    sizes, (before, after) = stretches.sizes, np.nan_to_num(bends, nan=np.inf).T
    # A reading that scatters by so many steps goes straight on once in as many samples.
    scatter = np.minimum(np.where(np.isinf(before), 0, before), after)
    if stretches.order == 2:
        return sizes * np.log((scatter / 2).clip(min=1))
    # A smooth signal that comes to a halt has a slope before it, but no scatter.
    rough = np.abs(np.diff(values, 3, prepend=[np.nan] * 3))
    scatter = np.fmin(scatter, stretches.beside(rough)[:, 0] / 3)
    # A coarse reading hardly scatters. But the inputs may have moved the plant by many steps,
    # and then the reading jumps when it comes back, unless it is at an end of its range.
    rows, (_, level) = (
        rows_of(stretches.runs),
        np.unique(values[stretches.runs[:, 0]], return_inverse=True),
    )
    each = np.repeat(level, sizes)
    drive = np.zeros(len(values))
    drive[rows] = residual[rows] - (np.bincount(each, residual[rows]) / np.bincount(each))[each]
    moved = stretches.inside(np.abs(drive), np.add)
    jump = after - np.fmax(2 * stretches.beside(stretches.bends, 1)[:, 1], 1)
    ends = [values[stretches.runs[:, 0]] == end for end in (np.nanmin(values), np.nanmax(values))]
    at_a_stop = (ends[0] | ends[1]) & (np.bincount(level)[level] > 1)
    moved = np.where(
        at_a_stop | np.isinf(before), moved, np.minimum(moved, _JUMPS * jump.clip(min=0))
    )
    surprise = sizes * np.log(np.maximum(scatter, 1 + moved / sizes))
    for visits in ends:  # those to a stop are brief, and count together
        together = surprise[visits].sum() - _RESTING * sizes[visits].sum()
        surprise[visits] = np.maximum(surprise[visits], together)
    return surprise


def _at_a_limit(runs: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Which stretches have a level or a slope that recurs, as a stop or a rate limit does."""
    first, last = runs[:, 0] - order, runs[:, 1] - 1
    if order == 1:
        kept = values[last]
        extreme = (kept == np.nanmin(values)) | (kept == np.nanmax(values))
    else:
        kept = np.round(np.abs(values[last] - values[first]) / (last - first), 6)
        extreme = np.zeros(len(runs), bool)
    _, each, visits = np.unique(kept, return_inverse=True, return_counts=True)
    return (visits[each] > 1) & (extreme | (visits[each] > _RECURS * len(runs)))
