"""Exact derivatives of a free run, one block of time after another.

Differentiating the difference equation gives a linear recurrence: a coefficient's sensitivity is
its term, evaluated on the simulated signals, plus the equation's slopes times the earlier
sensitivities. It holds just as well for a term whose coefficient is still zero, and for a
segment's starting state. An output that is held at a limit has no sensitivity.
"""

import numba
import numpy as np
from numpy import uint64 as unsigned

BLOCK = 120


@numba.njit(cache=True, nogil=True)
def feedback_links(coef: np.ndarray, signal: np.ndarray, lag: np.ndarray) -> tuple:
    """Each distinct (output, simulated signal, lag), and which of them each factor is, or -1.

    Each output's links are padded to a multiple of four, which the recurrence takes at a time.
    """
    outputs, terms, degree = signal.shape
    links, which, count = (
        np.empty((signal.size + 4 * outputs, 3), np.int64),
        np.full(signal.shape, -1),
        0,
    )
    for o in range(outputs):
        first = count
        for j in range(terms):
            for d in range(degree):
                if coef[o, j] != 0 and 0 <= signal[o, j, d] < outputs:
                    links[count, 0], links[count, 1] = o, signal[o, j, d]
                    links[count, 2], i = lag[o, j, d], first
                    while links[i, 1] != links[count, 1] or links[i, 2] != links[count, 2]:
                        i += 1
                    which[o, j, d], count = i, max(count, i + 1)
        while count % 4:
            links[count], count = links[count - 1], count + 1
    return links[:count], which


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _product(
    signal: np.ndarray, lag: np.ndarray, skipped: int, window: np.ndarray, result: np.ndarray
) -> None:
    """A term's values over a block, without one of its factors."""
    depth = window.shape[1] - BLOCK
    for t in range(len(result)):
        result[t] = 1.0
    for d in range(len(signal)):
        if d != skipped and signal[d] >= 0:
            factor = window[signal[d], depth - lag[d] :]
            for t in range(len(result)):
                result[t] *= factor[t]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def sensitivities(
    agent: tuple, plan: tuple, window: np.ndarray, size: int, width: int, history: np.ndarray
) -> None:
    """Fill a block of ``history``, shape (lags + block, outputs, columns), up to a width."""
    coef, signal, lag, limits, free = agent
    links, which = plan
    outputs, terms, degree = signal.shape
    lags, depth = len(history) - BLOCK, window.shape[1] - BLOCK
    slopes, values, column = np.zeros((len(links), size)), np.empty(size), 0
    scratch = np.empty(width)
    history[lags : lags + size].reshape(-1)[:] = 0.0
    for o in range(outputs):
        for j in range(terms):
            if free[o, j]:
                _product(signal[o, j], lag[o, j], -1, window, values)
                for t in range(size):
                    history[unsigned(lags + t), unsigned(o), unsigned(column)] = values[t]
                column += 1
            for d in range(degree):
                if which[o, j, d] >= 0:
                    _product(signal[o, j], lag[o, j], d, window, values)
                    slope, weight = slopes[which[o, j, d]], coef[o, j]
                    for t in range(size):
                        slope[t] += weight * values[t]
    flat, stride = history.reshape(-1), history.shape[2]
    targets = ((lags * outputs + links[:, 0]) * stride).astype(np.uint64)
    sources = (((lags - links[:, 2]) * outputs + links[:, 1]) * stride).astype(np.uint64)
    for t in range(size):
        now = unsigned(t * outputs * stride)
        for i in range(0, len(links), 4):
            target = now + targets[i]
            a, b, c, d = (
                now + sources[i],
                now + sources[i + 1],
                now + sources[i + 2],
                now + sources[i + 3],
            )
            p, q, r, s = slopes[i, t], slopes[i + 1, t], slopes[i + 2, t], slopes[i + 3, t]
            for k in range(unsigned(width)):
                scratch[k] = p * flat[a + k] + q * flat[b + k] + r * flat[c + k] + s * flat[d + k]
            for k in range(unsigned(width)):
                flat[target + k] += scratch[k]
        for o in range(outputs):
            if not limits[o, 0] < window[o, depth + t] < limits[o, 1]:
                history[lags + t, o] = 0.0
