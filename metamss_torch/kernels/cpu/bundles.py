"""Filling the vector lanes of a free run: segments side by side, and agents in bundles.

A bundle is a few agents, run on one list of all their terms: where an agent lacks a term, its
coefficient is zero. Each lane holds one of them on one segment.
"""

import functools

import numpy as np

from .functions import find_or_add
from .lanes import LANES, inlined, kernel, load, part, repeated, store
from .recurrence import STRIDE


@kernel
def fill_bundles(population: tuple, mixed: bool, width: int, bundles: np.ndarray) -> int:
    """Fill rows of ``bundles`` with neighbouring agents, ``width`` lanes each; count the rows.

    A short one is filled with its first agent, counted from the end. Agents must have the same
    terms, unless they may be ``mixed`` and apply no function, which could be NaN for the others.
    """
    _, signal, lag, _, _, _, functions = population
    count, lane, before = 0, LANES, False
    for a in range(len(signal)):
        same, applies = a > 0, False
        for index in np.ndindex(functions.shape[1:]):
            applies |= functions[a][index] != 0
            same &= functions[a][index] == functions[a - 1][index]
        if applies or before or not mixed:
            for at in np.ndindex(signal.shape[1:]):
                same &= signal[a][at] == signal[a - 1][at] and lag[a][at] == lag[a - 1][at]
        if lane == LANES or not same:
            bundles[count], count, lane = a - len(signal), count + 1, 0
        bundles[count - 1, lane : lane + width], lane, before = a, lane + width, applies
    return count


def all_finite(population: tuple, data: tuple, depth: int) -> bool:
    """Whether every value that a term could read is a number, so that zero times it is zero."""
    (signals, segments, bound, _), starts = data, population[4]
    before = signals[: len(bound)].take(segments[:, :1] - np.arange(1, depth + 1), 1, mode="clip")
    return bool(np.isfinite(signals[len(bound) :].sum() + before.sum() + starts.sum()))


@functools.lru_cache(maxsize=256)
def groups_of(segments: bytes) -> np.ndarray:
    """Segments of like length side by side, longest first and filled with -1, (groups, width)."""
    starts, stops = np.frombuffer(segments, np.int64).reshape(-1, 2).T
    width = min(LANES, 1 << (len(starts) - 1).bit_length())
    order = np.full(-(-len(starts) // width) * width, -1)
    order[: len(starts)] = np.argsort(starts - stops, kind="stable")
    return order.reshape(-1, width)


@inlined
def _entered(weights: np.ndarray, places: np.ndarray, used: int, lane: int) -> tuple[int, int]:
    """List the last row of ``places`` in its group, after the lane's earlier terms.

    It shares the row of a like term, if one lies there. Returns its row, and the new count.
    """
    new, group = len(places) - 1, places[-1, -1]
    first, last = 0, used
    while first < last:  # to the end of the group
        middle = (first + last) // 2
        if places[middle, -1] <= group:
            first = middle + 1
        else:
            last = middle
    found = -1
    while first > 0 and places[first - 1, -1] == group and weights[first - 1, lane] == 0:
        first, same = first - 1, True
        for d in range(places.shape[1] - 1):
            same &= places[first, d] == places[new, d]
        if same:
            found = first
    if found >= 0:
        return found, used
    for i in range(used, first - 1, -1):
        store(weights, i * LANES, load(weights, max(i - 1, 0) * LANES))
        for d in range(places.shape[1]):
            places[i, d] = places[i - 1 if i > first else new, d]
    store(weights, first * LANES, repeated(0.0))
    return first, used + 1


@part
def plan(
    population: tuple,
    agents: np.ndarray,
    window: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    table: np.ndarray,
) -> int:
    """List one bundle's terms, given the agent in each lane, and count its functions.

    ``weights`` gets their coefficients, (terms, lanes), and ``places`` where their factors lie in
    the window and then their group, (terms, degree + 1). Terms without recent feedback come first,
    and then they go by their count of factors. ``ends``, (2, outputs, degree + 2), gets the edges
    of those groups. ``table`` gets the functions, whose rows in the window run backwards from its
    last but one.

    Within a group each agent's terms keep their order, so its sum does not depend on its bundle.
    That order is backwards: short lags come first in a structure, and added last they let steps
    overlap.
    """
    coef, signal, lag, _, _, _, functions = population
    (_, outputs, terms, degree), (rows, span, _) = signal.shape, window.shape
    used, distinct, new = 0, 0, places[-1]
    for lane in range(LANES):
        a = agents[lane]
        if lane and (a == agents[lane - 1] or a < 0):  # no result is read from the fill
            for i in range(used):
                weights[i, lane] = weights[i, lane - 1]
            continue
        for o in range(outputs):
            for j in range(terms - 1, -1, -1):
                factors, recent = 0, False
                for d in range(degree):
                    source, back, new[d] = signal[a, o, j, d], lag[a, o, j, d], 0
                    if source >= 0:
                        row = source
                        if functions.size and functions[a, o, j, d, 0]:
                            i = find_or_add(functions[a, o, j, d], source, table, distinct)
                            row, distinct = rows - 2 - i, max(distinct, i + 1)
                        new[factors], factors = (row * span - back) * LANES, factors + 1
                        recent |= source < outputs and back < STRIDE
                if coef[a, o, j] != 0:
                    new[degree] = (recent * outputs + o) * (degree + 1) + factors
                    i, used = _entered(weights, places, used, lane)
                    weights[i, lane] = coef[a, o, j]
    i = 0
    for group in range(2):
        for o in range(outputs):
            for count in range(degree + 2):
                while i < used and places[i, degree] < (group * outputs + o) * (degree + 1) + count:
                    i += 1
                ends[group, o, count] = i
    return distinct
