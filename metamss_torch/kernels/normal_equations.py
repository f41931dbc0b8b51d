"""The Gauss-Newton normal equations of a population's free runs, from exact sensitivities.

Each segment's start touches only its own rows, so it is eliminated there and then (condensing),
and the result is as small as if the starts were known.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numpy import uint64 as unsigned
from torch import Tensor

from .contract import Course, Population, completed
from .sensitivity import BLOCK, feedback_links, sensitivities

_WORTH_THREADS = 200_000  # samples times columns
_FORGOTTEN = 1e-12  # once a start's effect has decayed this far, its columns are dropped
_TINY = 1e-150  # products of smaller numbers are subnormal, and very slow


class Weights(NamedTuple):
    """What each agent's squared error counts."""

    output: Tensor  # (agents, outputs): on each output's residual
    start: Tensor  # (agents, outputs): on a start's distance from the measured samples
    rows: Tensor  # (agents, samples), bool


class NormalEquations(NamedTuple):
    """Columns are an agent's free coefficients in order, then padding, and last the residual."""

    products: Tensor  # (agents, columns, columns)
    # (agents, segments, outputs * lags, columns): the best move of the starts is the last column,
    # less the others times the move of the coefficients.
    starts: Tensor


@numba.njit(cache=True, nogil=True)
def _condense(products: np.ndarray, kept: int) -> None:
    """Eliminate the columns past ``kept``, in place. Their rows become their best values."""
    for pivot in range(kept, len(products)):
        row = products[pivot]
        scale = 1 / row[pivot] if row[pivot] > 0 else 0.0
        for c in range(len(row)):
            row[c] *= scale
        for other in range(len(products)):
            if other != pivot:
                target = products[other]
                weight = target[pivot]
                for c in range(len(row)):
                    target[c] -= weight * row[c]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _agent(
    agent: tuple,
    starts: np.ndarray,
    fits_starts: bool,
    course: tuple,
    trace: np.ndarray,
    weights: tuple,
    result: tuple,
) -> None:
    signals, segments, depth = course
    on_output, on_start, rows = weights
    products, moves = result
    plan, outputs, last = (
        feedback_links(agent[0], agent[1], agent[2]),
        len(trace),
        len(products) - 1,
    )
    lags = plan[0][:, 2].max() if len(plan[0]) else 0
    given, residual = starts.shape[2], agent[4].sum()
    fitted, kept = min(lags, given) if fits_starts else 0, residual + 1
    wide = kept + outputs * fitted
    window, history = (
        np.zeros((len(signals), depth + BLOCK)),
        np.empty((lags + BLOCK, outputs, wide)),
    )
    buffer = np.empty(BLOCK * outputs * wide)
    for s in range(len(segments)):
        start, stop = segments[s, 0], segments[s, 1]
        total, width = np.zeros((wide, wide)), wide
        history[:lags] = 0.0
        for back in range(1, min(depth, start) + 1):
            for i in range(len(signals)):
                known = i < outputs and back <= given
                window[i, depth - back] = (
                    starts[s, i, back - 1] if known else signals[i, start - back]
                )
        for o in range(outputs):
            for back in range(fitted):
                c, weight = kept + o * fitted + back, on_start[o] ** 2
                gap = signals[o, start - 1 - back] - starts[s, o, back]
                gap = 0.0 if np.isnan(gap) else gap
                history[lags - 1 - back, o, c], total[c, c] = 1.0, weight
                total[c, residual] = total[residual, c] = weight * gap
                total[residual, residual] += weight * gap**2
        for first in range(start, stop, BLOCK):
            size, count = min(BLOCK, stop - first), 0
            for i in range(len(signals)):
                source, target = trace[i] if i < outputs else signals[i], window[i, depth:]
                for t in range(size):
                    target[t] = source[unsigned(first + t)]
            sensitivities(agent, plan, window, size, width, history)
            for t in range(size):
                for o in range(outputs if rows[first + t] else 0):
                    source, at, weight = history[lags + t, o], unsigned(count * width), on_output[o]
                    for c in range(unsigned(width)):
                        buffer[at + c] = weight * source[c]
                    error = signals[o, first + t] - trace[o, first + t]
                    buffer[count * width + residual] = weight * error
                    count += 1
            if count:
                tall = buffer[: count * width].reshape(count, width)
                square = tall.T @ tall
                for i in range(width):
                    for c in range(width):
                        total[i, c] += square[i, c]
            largest = 0.0
            for t in range(lags):
                for o in range(outputs):
                    for c in range(width):
                        value = history[size + t, o, c]
                        history[t, o, c] = value if abs(value) > _TINY else 0.0
                    for c in range(kept, width):
                        largest = max(largest, abs(history[t, o, c]))
            width = width if largest > _FORGOTTEN else kept
            for i in range(len(signals)):
                for t in range(depth):
                    window[i, t] = window[i, size + t]
        for c in range(kept, wide):
            total[c, c] *= 1 + 1e-13
        _condense(total, kept)
        for c in range(kept):
            place = c if c < residual else last
            for i in range(kept):
                products[i if i < residual else last, place] += total[i, c]
            for o in range(outputs):
                for back in range(fitted):
                    moves[s, o * given + back, place] = total[kept + o * fitted + back, c]


@numba.njit(cache=True, nogil=True)
def _population(
    agents: np.ndarray,
    population: tuple,
    free: np.ndarray,
    fits_starts: bool,
    course: tuple,
    trace: np.ndarray,
    weights: tuple,
    result: tuple,
) -> None:
    coef, signal, lag, limits, starts = population
    for a in agents:
        _agent(
            (coef[a], signal[a], lag[a], limits[a], free[a]),
            starts[a],
            fits_starts,
            course,
            trace[a],
            (weights[0][a], weights[1][a], weights[2][a]),
            (result[0][a], result[1][a]),
        )


def normal_equations(
    population: Population,
    free: Tensor,
    fits_starts: bool,
    course: Course,
    trace: Tensor,
    weights: Weights,
) -> NormalEquations:
    """Linearise each agent's run about its ``trace``, shape (agents, outputs, samples), on the CPU.

    ``free``, shape (agents, outputs, terms), marks the coefficients to differentiate by.
    """
    parts, columns = completed(population), int(free.sum((1, 2)).max()) + 1
    agents, _, outputs, lags = parts[-1].shape
    result = NormalEquations(
        trace.new_zeros(agents, columns, columns),
        trace.new_zeros(agents, len(course.segments), outputs * lags * fits_starts, columns),
    )

    def arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
        return tuple(tensor.contiguous().numpy() for tensor in tensors)

    arguments: Any = (
        arrays(*parts),
        *arrays(free),
        fits_starts,
        (*arrays(course.signals, course.segments), course.depth),
        *arrays(trace),
        arrays(*weights),
        arrays(*result),
    )
    threads = (
        min(torch.get_num_threads(), agents) if trace.numel() * columns > _WORTH_THREADS else 1
    )
    shares = [np.arange(first, agents, threads) for first in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(_population, share, *arguments) for share in shares[1:]]
        _population(shares[0], *arguments)
        for other in others:
            other.result()
    return result
