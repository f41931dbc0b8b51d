"""The CPU back end: one fused, threaded Numba kernel, cached on disk.

Time is cut into blocks that stay in cache. In each block, all that does not depend on a
simulated signal is computed first, in loops that vectorise. Only feedback is left for the
sample-by-sample recurrence.
"""

import threading
from typing import Any

import numba
import numpy as np
import torch
from numpy import uint64 as unsigned  # unsigned indexes spare the check for negative ones
from torch import Tensor

from .contract import Course, Population, Run, blank_run, completed

_BLOCK = 248  # not a power of two, so that rows of a block fall in different cache sets
_NOWHERE = unsigned(2**63)
_WORTH_THREADS = 200_000  # terms times samples
# Numba's fallback thread pool aborts the process if two Python threads enter it at once.
_POOL = threading.Lock()


@numba.njit(cache=True, nogil=True)
def _plan(coef: np.ndarray, signal: np.ndarray, lag: np.ndarray, depth: int) -> tuple:
    """Give each distinct product of simulated factors a slot, grouped by its count of factors.

    Returns each term's slot (-1 without feedback); for each output, the edges of its slots with
    three or more factors, two, and one; and each slot's places in the history, padded.
    """
    outputs, terms, degree = signal.shape
    slot = np.full((outputs, terms), -1, np.int64)
    edges = np.zeros((outputs, 4), np.uint64)
    place = np.full((outputs * terms + 1, degree), _NOWHERE)
    used = 0
    for o in range(outputs):
        for group in range(3):
            edges[o, group] = first = used
            # Short lags come first in a structure. Adding them last shortens the dependency chain.
            for j in range(terms - 1, -1, -1):
                fed = 0
                for d in range(degree):
                    place[used, d] = _NOWHERE
                for d in range(degree):
                    if 0 <= signal[o, j, d] < outputs:
                        row = signal[o, j, d] * (depth + _BLOCK)
                        place[used, fed] = row + depth - lag[o, j, d]
                        fed += 1
                if coef[o, j] == 0 or min(fed, 3) != 3 - group:
                    continue
                for same in range(first, used + 1):
                    differing = 0
                    for d in range(degree):
                        differing += place[same, d] != place[used, d]
                    if differing == 0:
                        slot[o, j] = same
                        break
                used += slot[o, j] == used
        edges[o, 3] = used
    return slot, edges, place


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _feed_forward(
    population: tuple, row: np.ndarray, signals: np.ndarray, first: int, size: int, gain: np.ndarray
) -> None:
    """Add each term's coefficient times its input factors to its row of ``gain``."""
    coef, signal, lag = population
    outputs, terms, degree = signal.shape
    product = gain[-1]
    for o in range(outputs):
        for j in range(terms):
            weight, total, inputs = coef[o, j], gain[row[o, j]], 0
            latest = product[:size]
            for d in range(degree if weight != 0 else 0):
                if signal[o, j, d] < outputs:
                    continue
                if inputs == 1:
                    for t in range(size):
                        product[t] = latest[t]
                elif inputs > 1:
                    for t in range(size):
                        product[t] *= latest[t]
                at, inputs = first - lag[o, j, d], inputs + 1
                latest = signals[signal[o, j, d], at : at + size]
            if inputs == 1:
                for t in range(size):
                    total[t] += weight * latest[t]
            elif inputs > 1:
                for t in range(size):
                    total[t] += weight * product[t] * latest[t]


@numba.njit(inline="always")
def _feedback(
    edges: tuple, place: np.ndarray, gain: np.ndarray, history: np.ndarray, t: int, value: float
) -> float:
    """Add one output's feedback at one sample to ``value``.

    While loops keep the compiler from unrolling, whose set-up costs more than these few turns.
    """
    j, triples, pairs, end = edges
    one, two = unsigned(1), unsigned(2)
    other = 0.0
    while j < triples:
        product = gain[j, t] * history[place[j, 2] + t]
        d = 3
        while d < place.shape[1] and place[j, d] != _NOWHERE:
            product *= history[place[j, d] + t]
            d += 1
        value += product * history[place[j, 1] + t] * history[place[j, 0] + t]
        j += one
    while j < pairs:
        other += gain[j, t] * history[place[j, 1] + t] * history[place[j, 0] + t]
        j += one
    while j + one < end:
        other += gain[j, t] * history[place[j, 0] + t]
        value += gain[j + one, t] * history[place[j + one, 0] + t]
        j += two
    if j < end:
        return value + other + gain[j, t] * history[place[j, 0] + t]
    return value + other


@numba.njit(inline="always")
def _held(value: float, low: float, high: float) -> float:
    """The value within its limits. NaN stays NaN."""
    return low if value < low else high if value > high else value


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _recur(
    edges: np.ndarray,
    place: np.ndarray,
    gain: np.ndarray,
    limits: np.ndarray,
    history: np.ndarray,
    size: int,
) -> None:
    """The sample-by-sample part of one block."""
    outputs, span, drive = len(edges), len(history) // len(edges), len(place)
    if outputs == 1:  # the same as below, with all that is constant held in registers
        own, now = (edges[0, 0], edges[0, 1], edges[0, 2], edges[0, 3]), unsigned(span - _BLOCK)
        low, high = limits[0, 0], limits[0, 1]
        for t in range(unsigned(size)):
            value = _feedback(own, place, gain, history, t, gain[unsigned(drive), t])
            history[now + t] = _held(value, low, high)
        return
    for t in range(unsigned(size)):
        for o in range(outputs):
            own, now = (
                (edges[o, 0], edges[o, 1], edges[o, 2], edges[o, 3]),
                unsigned((o + 1) * span - _BLOCK),
            )
            value = _feedback(own, place, gain, history, t, gain[unsigned(drive + o), t])
            history[now + t] = _held(value, limits[o, 0], limits[o, 1])


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _compare(simulated: np.ndarray, measured: np.ndarray, bound: float) -> tuple[float, int]:
    """The squared error, and how many samples come before the first that has diverged."""
    total, inside = 0.0, 0
    for t in range(len(simulated)):
        total += (simulated[t] - measured[t]) ** 2
        inside += abs(simulated[t]) <= bound
    if inside < len(simulated):
        inside = 0
        while abs(simulated[inside]) <= bound:
            inside += 1
    return total, inside


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _run_agent(
    population: tuple, course: tuple, ceiling: float, sse: np.ndarray, trace: np.ndarray
) -> bool:
    """Fill one agent's error and trace, and say whether it finished within its ceiling."""
    signals, segments, bound, depth = course
    coef, signal, lag, limits, starts = population
    row, edges, place = _plan(coef, signal, lag, depth)
    outputs, span, slots = len(bound), depth + _BLOCK, len(place)
    # One row of gains for each slot, one for each output's terms without feedback, and a spare.
    gain = np.empty((slots + outputs + 1, _BLOCK))
    constant, varies = np.zeros(len(gain)), np.zeros(len(gain), np.bool_)
    for o in range(outputs):
        for j in range(coef.shape[1]):
            row[o, j] = slots + o if row[o, j] < 0 else row[o, j]
            driven = signal[o, j].max() >= outputs
            varies[row[o, j]] |= driven
            constant[row[o, j]] += 0.0 if driven else coef[o, j]
    history, fresh = np.zeros(outputs * span), True
    for s in range(len(segments)):
        start, stop = segments[s, 0], segments[s, 1]
        for o in range(outputs):
            for back in range(1, min(depth, start) + 1):
                given = back <= starts.shape[2]
                value = starts[s, o, back - 1] if given else signals[o, start - back]
                history[o * span + depth - back] = value
        for first in range(start, stop, _BLOCK):
            size = min(_BLOCK, stop - first)
            for j in range(len(gain)):
                if fresh or varies[j]:
                    for t in range(_BLOCK if fresh else size):
                        gain[j, t] = constant[j]
            fresh = False
            _feed_forward((coef, signal, lag), row, signals, first, size, gain)
            _recur(edges, place, gain, limits, history, size)
            sound = size
            for o in range(outputs):
                simulated = history[o * span + depth :][:size]
                total, inside = _compare(simulated, signals[o, first : first + size], bound[o])
                sse[o], sound = sse[o] + total, min(sound, inside)
            for o in range(outputs):
                for i in range(sound if trace.shape[1] else 0):
                    trace[o, first + i] = history[o * span + depth + i]
                for i in range(depth):
                    history[o * span + i] = history[o * span + size + i]
            if sound < size or not sse.sum() <= ceiling:
                return False
    return True


@numba.njit(cache=True, nogil=True)
def _run_share(
    first: int, stride: int, population: tuple, course: tuple, ceiling: np.ndarray, run: tuple
) -> None:
    coef, signal, lag, limits, starts = population
    sse, trace = run
    for a in range(first, len(coef), stride):
        own = (coef[a], signal[a], lag[a], limits[a], starts[a])
        if ceiling[a] < 0 or not _run_agent(own, course, ceiling[a], sse[a], trace[a]):
            sse[a] = np.inf


@numba.njit(cache=True, nogil=True, parallel=True)
def _run_threads(
    threads: int, population: tuple, course: tuple, ceiling: np.ndarray, run: tuple
) -> None:
    for thread in numba.prange(threads):
        first: Any = np.int64(thread)  # prange counts unsigned, which would compile a second copy
        _run_share(first, threads, population, course, ceiling, run)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


def simulate(population: Population, course: Course, ceiling: Tensor, trace: bool) -> Run:
    """Simulate a population, as `contract.Kernel` describes, on PyTorch's number of threads."""
    run = blank_run(population, course, trace)
    arguments = (
        tuple(map(_array, completed(population))),
        (*map(_array, course[:3]), course.depth),
        _array(ceiling),
        tuple(map(_array, run)),
    )
    allowed = torch.get_num_threads()
    threads = min(allowed, len(ceiling), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads < 2 or population.coef.numel() * course.signals.shape[1] < _WORTH_THREADS:
        _run_share(0, 1, *arguments)
        return run
    with _POOL:
        before = numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            _run_threads(threads, *arguments)
        finally:
            numba.set_num_threads(before)
            # Starting Numba's pool resets the OpenMP thread count that it shares with PyTorch.
            if torch.get_num_threads() != allowed:
                torch.set_num_threads(allowed)
    return run
