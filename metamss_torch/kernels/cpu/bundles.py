"""Filling the vector lanes of a free run: segments side by side, and agents in bundles.

A bundle is a few agents, run on one list of all their terms: where an agent lacks a term, its
coefficient is zero. Each lane holds one of them on one segment.
"""

import functools

import numpy as np

from .functions import extent, find_or_add
from .lanes import LANES, inlined, kernel, load, part, repeated, store
from .recurrence import STRIDE


@part
def _all_finite(
    signals: np.ndarray, segments: np.ndarray, starts: np.ndarray, outputs: int, depth: int
) -> bool:
    """Whether every value that a term could read is a number, so that zero times it is zero."""
    finite, given = True, starts.reshape(-1)
    for i in range(len(given)):
        finite &= abs(given[i]) < np.inf
    for i in range(len(signals)):
        for s in range(len(segments)):
            row = signals[i, max(segments[s, 0] - depth, 0) : segments[s, int(i >= outputs)]]
            for t in range(len(row)):
                finite &= abs(row[t]) < np.inf
    return finite


@part
def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    same = True
    for i in range(len(first)):
        same &= first[i] == second[i]
    return same


@kernel
def fill_bundles(
    population: tuple, data: tuple, widths: np.ndarray, bundles: np.ndarray, extents: np.ndarray
) -> int:
    """Fill rows of ``bundles`` with neighbouring agents of one search; count the rows.

    Each agent takes as many lanes as its search's width. A short row is filled with its first
    agent, counted from the end. Agents with different terms share one only if no value can be NaN,
    as a function's could. ``extents``, (bundles, 2), gets the `extent` of all those neighbours.
    """
    (_, signal, lag, _, starts, _, functions, search), (signals, segments) = population, data
    agents, count, first = len(signal), 0, 0
    sources, lags = signal.reshape(agents, -1), lag.reshape(agents, -1)
    numbers = functions.reshape(agents, functions.size // agents)
    while first < agents:
        s, last, depth, read = search[first], first, 0, 0
        while last < agents and search[last] == s:
            reach, used = extent(signal[last], lag[last], functions[last])
            depth, read, last = max(depth, reach), max(read, used), last + 1
        lane, before, checked, finite = LANES, False, False, False
        for a in range(first, last):
            applies = False
            for i in range(0, numbers.shape[1], 4):
                applies |= numbers[a, i] != 0
            same = lane < LANES and _equal(numbers[a], numbers[a - 1])
            if same and not (_equal(sources[a], sources[a - 1]) and _equal(lags[a], lags[a - 1])):
                if not checked:
                    own, checked = signals[s, :read], True
                    finite = _all_finite(own, segments[s], starts[first:last], lag.shape[1], depth)
                same = finite and not (applies or before)
            if not same:
                extents[count, 0], extents[count, 1] = depth, read
                bundles[count], count, lane = a - agents, count + 1, 0
            bundles[count - 1, lane : lane + widths[s]], lane, before = a, lane + widths[s], applies
        first = last
    return count


@functools.lru_cache(maxsize=64)
def groups_of(segments: bytes, searches: int) -> tuple[np.ndarray, np.ndarray]:
    """Each search's segments from the longest down, then -1; and how many lie side by side."""
    sizes = np.diff(np.frombuffer(segments, np.int64).reshape(searches, -1, 2))[..., 0]
    counts, order = np.count_nonzero(sizes, axis=1), np.argsort(-sizes, kind="stable")
    order = np.pad(order, ((0, 0), (0, LANES)))
    order[np.arange(order.shape[1]) >= counts[:, None]] = -1
    return order, 2 ** np.ceil(np.log2(counts.clip(1, LANES))).astype(np.int64)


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
    coef, signal, lag, _, _, _, functions, _ = population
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
