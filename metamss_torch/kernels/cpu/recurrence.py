"""One bundle's difference equations over a block of time, in every lane at once.

A bundle is a few agents with the same terms. Each lane holds one of them on one segment. The
window has shape (rows, time, lanes), so a lagged signal is one vector at a fixed distance.
Terms with no feedback from the last few samples are added up for that many steps at once.
"""

from typing import Any

import numpy as np

from .lanes import LANES, at_most, inlined, load, load_four_times, part, store

_STRIDE = 4  # steps


@part
def plan(
    population: tuple,
    agents: np.ndarray,
    span: int,
    weights: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
) -> None:
    """List one bundle's terms, given the agent in each lane.

    ``weights`` gets their coefficients, (terms, lanes), and ``places`` where their factors lie in
    the window, (terms, degree). Terms without recent feedback come first, and then they go by
    their count of factors. ``ends``, (2, outputs, degree + 2), gets the edges of those groups.
    """
    coef, signal, lag = population[:3]
    _, outputs, terms, degree = signal.shape
    a, used = agents[0], 0
    for group in range(2):
        for o in range(outputs):
            ends[group, o, 0] = used
            for count in range(degree + 1):
                # Short lags come first in a structure. Added last, they let steps overlap.
                for j in range(terms - 1, -1, -1):
                    factors, recent, wanted = 0, False, False
                    for d in range(degree):
                        source, back = signal[a, o, j, d], lag[a, o, j, d]
                        if source >= 0:
                            places[used, factors] = (source * span - back) * LANES
                            factors += 1
                            recent |= source < outputs and back < _STRIDE
                    if factors == count and recent == group:
                        for lane in range(LANES):
                            weights[used, lane] = coef[agents[lane], o, j]
                            wanted |= weights[used, lane] != 0
                    used += wanted
                ends[group, o, count + 1] = used


def _adder(read: Any) -> Any:
    """Add a group of terms to a total, with vectors of one width.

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
def recur(
    weights: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    limits: np.ndarray,
    window: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Fill the window's outputs from ``first`` to ``last``. ``limits`` is (outputs, 2, lanes)."""
    outputs, row = np.uint64(len(limits)), window.shape[1] * LANES
    nothing = load_four_times(weights, weights.size - _STRIDE * LANES)
    for begin in range(first * LANES, last * LANES, _STRIDE * LANES):
        for o in range(outputs):
            total = _add_distant(nothing, weights, places, ends[0, o], window, begin)
            store(window, np.int64(o) * row + begin, total)
        now = begin
        while now < begin + _STRIDE * LANES:
            for o in range(outputs):
                at, own = np.int64(o) * row + now, 2 * LANES * np.int64(o)
                value = _add_recent(load(window, at), weights, places, ends[1, o], window, now)
                low, high = load(limits, own), load(limits, own + LANES)
                store(window, at, at_most(value, low, low, at_most(high, value, high, value)))
            now += LANES


@part
def compare(
    window: np.ndarray,
    output: int,
    measured: int,
    first: int,
    last: int,
    bound: float,
    held_out: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Add to an output's ``tally``: both squared errors, and the first diverged sample.

    The window's last row numbers the samples, and is infinite where a lane has none.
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
        inside = at_most(low, sample, at_most(sample, high, square, 0.0), 0.0)
        kept += square - inside
        apart += inside
        lost = at_most(abs(value), bound, np.inf, sample)
        diverged = at_most(lost, diverged, lost, diverged)
    store(tally, 0, kept)
    store(tally, LANES, apart)
    store(tally, 2 * LANES, diverged)
