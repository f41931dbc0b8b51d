"""How unlikely it is that a live sensor gives a flat or straight stretch.

A stretch's surprise is minus the log of that chance. Sizes are in steps of the resolution.
"""

import numpy as np

from ..records.runs import LEAST_GAPS, rows_of
from .robust import EXPLAINED, MATTERS, SuspectRegression
from .stretches import Stretches

_BY_CHANCE = 0.2  # the share of the stretches found that may be a live sensor's
_RESTING = 0.2  # the surprise of each row of a rest, from the model's errors alone


def find_unlikely(
    stretches: Stretches, regression: SuspectRegression, resolution: float
) -> np.ndarray:
    """Which of the output's stretches a live sensor would hardly give, shape (stretches,)."""
    order, sizes, bends = stretches.order, stretches.sizes, stretches.beside(stretches.bends)
    signals = regression.bridged([other.apart for other in regression.suspects])
    # With longer lags, the model would learn the logger's rhythm.
    model = regression.with_feedback(order).fit(signals, regression.rows())
    residual = np.nan_to_num(regression.residual(model, signals)) / resolution
    errors = np.abs(residual)
    errors = np.maximum(stretches.beside(errors), stretches.inside(errors, np.maximum)[:, None])
    # A plant without noise has corners of its own, which the inputs explain.
    corners = np.nan_to_num(bends).sum(axis=1)
    if EXPLAINED * np.nansum((errors - order / 2).clip(min=0)) < corners.sum():
        errors = (errors - corners @ corners / corners.sum() / EXPLAINED).clip(min=0)
    elif stretches.period:
        return np.ones(len(sizes), bool)
    before, after = np.minimum(bends, errors).T
    # A reading that scatters by so many steps goes straight on once in as many samples.
    scatter = np.fmin(np.nan_to_num(before), after) / order
    if order == 1:
        surprise = _of_flats(stretches, scatter, after, residual, MATTERS / resolution)
    else:
        surprise = sizes * np.log(scatter.clip(min=1))
    # Benjamini and Hochberg's procedure, as any sample may begin a stretch.
    ordered, count = np.sort(surprise)[::-1], np.arange(1, len(sizes) + 1)
    passes = ordered > np.log(len(residual) / (_BY_CHANCE * count))
    found = surprise >= ordered[passes].min(initial=np.inf)
    # If most are the logger's, so are the gentle ones.
    return found | (found.sum() >= LEAST_GAPS and 2 * sizes[found].sum() > sizes.sum())


def _of_flats(
    flats: Stretches, scatter: np.ndarray, jump: np.ndarray, residual: np.ndarray, harmful: float
) -> np.ndarray:
    """The surprise of each flat, given the unexplained ``jump`` out of it; shape (flats,)."""
    values, sizes, rows = flats.values, flats.sizes, rows_of(flats.runs)
    # A smooth signal that comes to a halt has a slope before it, but no scatter.
    rough = np.abs(np.diff(values, 3, prepend=[np.nan] * 3)) / 3
    scatter = np.fmin(scatter, flats.beside(rough)[:, 0])
    # A coarse reading hardly scatters, but the inputs may have moved the plant by many steps.
    level = np.unique(flats.levels, return_inverse=True)[1]
    each, drive = np.repeat(level, sizes), np.zeros(len(values))
    drive[rows] = residual[rows] - (np.bincount(each, residual[rows]) / np.bincount(each))[each]
    moved = flats.inside(np.abs(drive), np.add)
    # Then a frozen sensor comes back with a jump, where a plant that stuck goes on gently.
    jumps = jump > np.fmax(2 * flats.beside(flats.bends, 1)[:, 1], 1)
    unfinished = np.isnan(flats.beside(flats.bends)).any(axis=1) & (moved > harmful)
    ends = [flats.levels == end for end in (np.nanmin(values), np.nanmax(values))]
    at_a_stop = (ends[0] | ends[1]) & (np.bincount(level)[level] > 1)
    moved *= jumps | unfinished | at_a_stop
    surprise = sizes * np.log(np.maximum(scatter, 1 + moved / sizes))
    for visits in ends:  # those to a stop are brief, and count together
        together = surprise[visits].sum() - _RESTING * sizes[visits].sum()
        surprise[visits] = np.maximum(surprise[visits], together)
    return surprise
