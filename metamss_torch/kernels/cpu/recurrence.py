"""One bundle's difference equations over a block of time, in every lane at once.

The window has shape (rows, time, lanes), so a lagged signal is one vector at a fixed distance.
Terms with no feedback from the last few samples are added up for that many steps at once.
"""

from typing import Any

import numpy as np

from .functions import in_lanes
from .lanes import LANES, at_most, inlined, load, load_four_times, part, store

STRIDE = 4  # steps


def _adder(read: Any) -> Any:
    """Make a function that adds a group of terms to a total, with vectors of one width.

    While loops keep the compiler from unrolling, whose set-up costs more than these few turns.
    """

    @inlined
    def add(
        total: Any, weights: Any, places: Any, ends: np.ndarray, window: np.ndarray, now: int
    ) -> Any:
        j, one, count = ends[0], np.uint64(1), 3  # unsigned indices spare a check of their sign
        while j < ends[1]:
            total = load(weights, j * LANES) + total
            j += one
        while j < ends[2]:
            total += load(weights, j * LANES) * read(window, now + places[j, 0])
            j += one
        while len(ends) > 3 and j < ends[3]:
            product = load(weights, j * LANES) * read(window, now + places[j, 1])
            total += product * read(window, now + places[j, 0])
            j += one
        while count + 1 < len(ends):
            while j < ends[np.uint64(count + 1)]:
                product, d = load(weights, j * LANES) * read(window, now + places[j, 2]), 3
                while d < count:
                    product *= read(window, now + places[j, np.uint64(d)])
                    d += 1
                product *= read(window, now + places[j, 1])
                total += product * read(window, now + places[j, 0])
                j += one
            count += 1
        return total

    return add


_add_distant, _add_recent = _adder(load_four_times), _adder(load)


@part
def _follow(table: np.ndarray, outputs: int, window: np.ndarray, t: int, lanes: int) -> None:
    """Apply the functions of outputs to their latest sample."""
    for i in range(len(table)):
        if table[i, 4] < outputs:
            in_lanes(table[i], window, len(window) - 2 - i, t, t + 1, lanes)


@inlined
def _steps(
    terms: tuple,
    limits: np.ndarray,
    window: np.ndarray,
    first: int,
    last: int,
    functions: tuple,
    fed: bool,
) -> None:
    (weights, places, ends), (table, lanes) = terms, functions
    outputs, row = np.uint64(len(limits)), window.shape[1] * LANES
    nothing = load_four_times(weights, weights.size - STRIDE * LANES)
    for begin in range(first * LANES, last * LANES, STRIDE * LANES):
        for o in range(outputs):
            total = _add_distant(nothing, weights, places, ends[0, o], window, begin)
            store(window, np.int64(o) * row + begin, total)
        now = begin
        while now < begin + STRIDE * LANES:
            for o in range(outputs):
                at, limit_at = np.int64(o) * row + now, 2 * LANES * np.int64(o)
                value = _add_recent(load(window, at), weights, places, ends[1, o], window, now)
                low, high = load(limits, limit_at), load(limits, limit_at + LANES)
                store(window, at, at_most(value, low, low, at_most(high, value, high, value)))
            if fed:
                _follow(table, len(limits), window, now // LANES, lanes)
            now += LANES


@part
def recur(
    weights: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    limits: np.ndarray,
    window: np.ndarray,
    first: int,
    last: int,
    table: np.ndarray,
    lanes: int,
    ready: bool,
) -> None:
    """Fill the window's outputs from ``first`` to ``last``, and the ``table``'s functions.

    ``limits`` has shape (outputs, 2, lanes). The functions of inputs may be ``ready`` already.
    """
    fed = False
    for i in range(len(table)):
        simulated = table[i, 4] < len(limits)
        if simulated or not ready:
            in_lanes(table[i], window, len(window) - 2 - i, 0, first if simulated else last, lanes)
        fed |= simulated
    terms, functions = (weights, places, ends), (table, lanes)
    if fed:  # each case gets its own copy of the loop, so that polynomials pay nothing
        _steps(terms, limits, window, first, last, functions, True)
    else:
        _steps(terms, limits, window, first, last, functions, False)


@part
def compare(
    window: np.ndarray,
    output: int,
    measured: int,
    weights: int,
    first: int,
    last: int,
    bound: float,
    held_out: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Add to an output's ``tally``: both squared errors, and the first diverged sample.

    The window's last row numbers the samples, and is infinite where a lane has none.
    ``measured`` and ``weights`` are rows of it, and the second is -1 if there are none.
    ``held_out``, shape (2, lanes), has the first and the last that are held out.
    """
    rows, span, _ = window.shape
    low, high = load(held_out, 0), load(held_out, LANES)
    kept, apart, diverged = load(tally, 0), load(tally, LANES), load(tally, 2 * LANES)
    for t in range(first, last):
        value = load(window, (output * span + t) * LANES)
        sample = load(window, ((rows - 1) * span + t) * LANES)
        error = value - load(window, (measured * span + t) * LANES)
        square = at_most(error, np.inf, error * error, 0.0)
        if weights >= 0:
            square *= load(window, (weights * span + t) * LANES)
        inside = at_most(low, sample, at_most(sample, high, square, 0.0), 0.0)
        kept += square - inside
        apart += inside
        lost = at_most(abs(value), bound, np.inf, sample)
        diverged = at_most(lost, diverged, lost, diverged)
    store(tally, 0, kept)
    store(tally, LANES, apart)
    store(tally, 2 * LANES, diverged)
