"""Exact derivatives of one agent's run over a block of time, with the columns in the lanes.

Differentiating the difference equation gives a linear recurrence: a coefficient's sensitivity is
its term, evaluated on the simulated signals, plus the equation's slopes times the earlier
sensitivities. It holds just as well for a term whose coefficient is still zero, and for a
segment's starting state. An output that is held at a limit has no sensitivity.
"""

import numpy as np

from .functions import find_or_add
from .lanes import LANES, load, load_four_times, load_twice, part, repeated, store, transpose

BLOCK = 64
STRIP = 4 * LANES  # columns whose past stays in the first cache


@part
def clear(array: np.ndarray, size: int) -> None:
    """Set the first ``size`` items of a contiguous array to zero, in whole vectors."""
    for at in range(0, size, LANES):
        store(array, at, repeated(0.0))


@part
def locate(agent: tuple, signals: int, span: int, place: np.ndarray, table: np.ndarray) -> int:
    """Note where each factor and its slope lie in the window, or -1 for the number one.

    Functions follow the signals there, each with its slope. They are put in the ``table``, and
    their count is returned.
    """
    _, signal, lag, _, _, functions = agent
    (outputs, terms, degree), distinct = signal.shape, 0
    for o in range(outputs):
        for j in range(terms):
            for d in range(degree):
                row, applies = signal[o, j, d], functions.size and functions[o, j, d, 0] != 0
                if applies:
                    i = find_or_add(functions[o, j, d], row, table, distinct)
                    row, distinct = signals + 2 * i, max(distinct, i + 1)
                at = (row + 1) * span - BLOCK - lag[o, j, d]
                place[o, j, d, 0] = at if row >= 0 else -1
                place[o, j, d, 1] = at + span if applies else -1
    return distinct


@part
def link(
    agent: tuple, stride: int, slot: np.ndarray, distance: np.ndarray, ends: np.ndarray
) -> int:
    """List each output's distinct fed-back samples, longest lag first; return the longest.

    ``slot`` gets the number in the list, or -1, of each factor's sample and of the one that a
    difference takes from it. ``distance`` gets how far back each one's sensitivities lie in a
    history with this ``stride``, and ``ends`` the end of each output's.
    """
    coef, signal, lag, _, _, functions = agent
    outputs, terms, degree = signal.shape
    count = longest = 0
    for o in range(outputs):
        previous = 2**62
        while True:
            farthest = 0
            for j in range(terms):
                for d in range(degree):
                    fed = coef[o, j] != 0 and 0 <= signal[o, j, d] < outputs
                    samples = 2 if functions.size and functions[o, j, d, 3] else 1
                    for older in range(2):
                        sample_lag = lag[o, j, d] + older
                        back = (sample_lag * outputs - signal[o, j, d]) * stride
                        if not (fed and older < samples):
                            slot[o, j, d, older] = -1
                        elif back == previous:
                            slot[o, j, d, older], longest = count - 1, max(longest, sample_lag)
                        elif farthest < back < previous:
                            farthest = back
            if farthest == 0:
                break
            distance[count], previous, count = farthest, farthest, count + 1
        ends[o] = count
    return longest


@part
def partials(
    agent: tuple,
    places: tuple,
    window: np.ndarray,
    low: int,
    high: int,
    slopes: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill a block's ``slopes``, (links, time), and free terms, (outputs, columns, time).

    Only the columns from ``low`` to ``high`` are filled.
    """
    (coef, signal, _, _, free, _), (place, slot) = agent, places
    outputs, terms, degree = signal.shape
    column = 0
    clear(slopes, slopes.size)
    for o in range(outputs):
        for j in range(terms):
            for skipped in range(-1 if free[o, j] and low <= column < high else 0, degree):
                if skipped >= 0 and slot[o, j, skipped, 0] < 0:
                    continue
                for t in range(0, BLOCK, 4 * LANES):
                    product = load_four_times(values, values.size - BLOCK)
                    for d in range(degree):
                        at = place[o, j, d, np.uint64(d == skipped)]
                        if at >= 0:
                            product *= load_four_times(window, at + t)
                    if skipped < 0:
                        store(values, (o * values.shape[1] + column) * BLOCK + t, product)
                    else:
                        at = slot[o, j, skipped, 0] * slopes.shape[1] + t
                        store(slopes, at, load_four_times(slopes, at) + coef[o, j] * product)
                        if slot[o, j, skipped, 1] >= 0:
                            at = slot[o, j, skipped, 1] * slopes.shape[1] + t
                            store(slopes, at, load_four_times(slopes, at) - coef[o, j] * product)
            column += free[o, j]


@part
def propagate(
    limits: np.ndarray,
    links: tuple,
    window: np.ndarray,
    values: np.ndarray,
    size: int,
    low: int,
    high: int,
    history: np.ndarray,
) -> None:
    """Fill the last block of ``history``, shape (time, outputs, columns), in some columns.

    Those from ``low`` to ``high`` must be whole vectors.
    """
    distance, ends, slopes = links
    span, outputs, stride = history.shape
    for o in range(outputs):
        for c in range(low, high, LANES):
            for t in range(0, size, LANES):
                at = (o * values.shape[1] + c) * BLOCK + t
                to = ((span - BLOCK + t) * outputs + o) * stride + c
                transpose(values, at, BLOCK, history, to, outputs * stride)
    one = np.uint64(1)
    for t in range(size):
        now, first = (span - BLOCK + t) * outputs * stride, np.uint64(0)
        for o in range(outputs):
            c, to, end, step = low, now + o * stride, ends[o], np.uint64(t)
            if not limits[o, 0] < window[o, window.shape[1] - BLOCK + t] < limits[o, 1]:
                while c < high:
                    store(history, to + c, repeated(0.0))
                    c += LANES
            while c + 4 * LANES <= high:
                four, i = load_four_times(history, to + c), first
                while i < end:
                    four += slopes[i, step] * load_four_times(history, now + c - distance[i])
                    i += one
                store(history, to + c, four)
                c += 4 * LANES
            if c + 2 * LANES <= high:
                two, i = load_twice(history, to + c), first
                while i < end:
                    two += slopes[i, step] * load_twice(history, now + c - distance[i])
                    i += one
                store(history, to + c, two)
                c += 2 * LANES
            if c < high:
                single, i = load(history, to + c), first
                while i < end:
                    single += slopes[i, step] * load(history, now + c - distance[i])
                    i += one
                store(history, to + c, single)
            first = end
