"""Terms and their inner products, a few at a time, so that the terms never leave the cache."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..contract import ABSENT, Regressors
from .lanes import (
    LANES,
    REGISTER,
    added_up,
    inlined,
    kernel,
    load,
    load_four_times,
    load_register,
    part,
    store,
    zeros,
)
from .pool import arrays, shared

_ROWS, _PANEL = 512, 96  # so many terms at so many rows fit the second cache
_LEFT, _RIGHT = 4, 3  # a tile's sums and operands fill the 16 registers that any CPU has


@inlined
def _load_one(array: np.ndarray, index: int) -> float:
    return array[np.uint64(index)]


@inlined
def _store_one(array: np.ndarray, index: int, value: float) -> None:
    array[np.uint64(index)] = value


def _multiplier(read: Any, write: Any, width: int) -> Any:
    """Make a function that forms a term at consecutive rows, in whole steps of ``width``."""

    @inlined
    def multiply(operands: tuple, t: int, stop: int, shift: int, count: int, to: int) -> int:
        signals, places, weights, result = operands
        while t + width <= stop:
            value, d = read(weights, t), 0
            while d < count:
                value *= read(signals, places[np.uint64(d)] + shift + t)
                d += 1
            write(result, to + t, value)
            t += width
        return t

    return multiply


_by_four = _multiplier(load_four_times, store, 4 * LANES)
_by_vector, _by_sample = _multiplier(load, store, LANES), _multiplier(_load_one, _store_one, 1)


@part
def runs_in(rows: np.ndarray, runs: np.ndarray) -> int:
    """Count the runs of consecutive rows; note each one's end, and its samples less its places."""
    count = 0
    for t in range(len(rows)):
        if t + 1 == len(rows) or rows[t + 1] != rows[t] + 1:
            runs[count, 0], runs[count, 1] = t + 1, rows[t] - t
            count += 1
    return count


@part
def form(terms: tuple, i: int, runs: np.ndarray, weights: Any, result: Any, to: int) -> None:
    """Write term ``i`` times the weights, from an index of a flat array on."""
    signals, samples, signal, lag, places = terms
    count = t = 0
    for d in range(signal.shape[1]):
        if signal[i, d] >= 0:
            places[count], count = signal[i, d] * samples - lag[i, d], count + 1
    operands = signals, places, weights, result
    for run in range(len(runs)):
        stop, shift = runs[run, 0], runs[run, 1]
        t = _by_four(operands, t, stop, shift, count, to)
        t = _by_vector(operands, t, stop, shift, count, to)
        t = _by_sample(operands, t, stop, shift, count, to)


@kernel
def _columns(
    terms: tuple, rows: np.ndarray, weights: np.ndarray, runs: np.ndarray, result: np.ndarray
) -> None:
    used = runs[: runs_in(rows, runs)]
    for i in range(len(terms[2])):
        form(terms, i, used, weights, result, i * len(rows))


@inlined
def _add(total: np.ndarray, i: int, j: int, first: Any, second: Any, third: Any) -> None:
    if i < len(total):
        for c, sums in enumerate((first, second, third)):
            if j + c < total.shape[1]:
                total[i, j + c] += added_up(sums)


@part
def _tile(left: Any, right: Any, at: int, size: int, total: np.ndarray, i: int, j: int) -> None:
    """Add the products of four terms with three, which lie ``at`` an index, to the total."""
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = load_register(left, _LEFT * _ROWS)
    t = 0
    while t < size:
        r0, r1 = load_register(right, at + t), load_register(right, at + _ROWS + t)
        r2, value = load_register(right, at + 2 * _ROWS + t), load_register(left, t)
        a0, a1, a2 = a0 + value * r0, a1 + value * r1, a2 + value * r2
        value = load_register(left, _ROWS + t)
        b0, b1, b2 = b0 + value * r0, b1 + value * r1, b2 + value * r2
        value = load_register(left, 2 * _ROWS + t)
        c0, c1, c2 = c0 + value * r0, c1 + value * r1, c2 + value * r2
        value = load_register(left, 3 * _ROWS + t)
        d0, d1, d2 = d0 + value * r0, d1 + value * r1, d2 + value * r2
        t += REGISTER
    _add(total, i, j, a0, a1, a2)
    _add(total, i + 1, j, b0, b1, b2)
    _add(total, i + 2, j, c0, c1, c2)
    _add(total, i + 3, j, d0, d1, d2)


@kernel
def _products(
    share: tuple, terms: tuple, rows: np.ndarray, weights: np.ndarray, scratch: tuple, total: Any
) -> None:
    """Fill one thread's share of the rows of ``total``, as far as its diagonal, and mirror them."""
    (thread, threads), (left, right, ones, runs), (n, count) = share, scratch, total.shape
    for first in range(0, len(rows), _ROWS):
        size = min(_ROWS, len(rows) - first)
        used = runs[: runs_in(rows[first : first + size], runs)]
        for t in range(size, -(-size // REGISTER) * REGISTER):  # a tile reads whole registers
            left[t::_ROWS], right[t::_ROWS] = 0.0, 0.0
        for panel in range(0, count, _PANEL):
            end = min(panel + _PANEL, count)
            for j in range(panel, end):
                form(terms, n - count + j, used, weights[first:], right, (j - panel) * _ROWS)
            for i in range(thread * _LEFT, n, threads * _LEFT):
                last = end if i < n - count else min(end, i + _LEFT - n + count)
                for k in range(min(_LEFT, n - i) if last > panel else 0):
                    form(terms, i + k, used, ones, left, k * _ROWS)
                for j in range(panel, last, _RIGHT):
                    _tile(left, right, (j - panel) * _ROWS, size, total, i, j)


@kernel
def _mirror(square: np.ndarray) -> None:
    for first in range(0, len(square), LANES):  # a strip at a time, for the cache
        for i in range(first, len(square)):
            for j in range(first, min(first + LANES, i)):
                square[j, i] = square[i, j]


def each_search(regressors: Regressors) -> Iterator[tuple[np.ndarray, tuple]]:
    """Each search's places of its terms; and those as `form` takes them, the rows and weights."""
    given = arrays(*(tensor for tensor in regressors if tensor is not None))
    for signals, signal, lag, rows, *weights in zip(*given, strict=True):
        own, count = np.flatnonzero(signal[:, 0] != ABSENT), np.count_nonzero(rows >= 0)
        terms = signals.reshape(-1), signals.shape[1], signal[own], lag[own]
        yield own, (terms, rows[:count], weights[0] if weights else np.ones(count))


def with_scratch(terms: tuple, *rest: np.ndarray) -> tuple:
    """One search's parts, with the room that a thread needs to `form` its terms."""
    return (*terms, np.empty(terms[3].shape[1], np.int64)), *rest


def columns(regressors: Regressors) -> Tensor:
    """Form the terms, as `contract.BackEnd` describes."""
    result = np.zeros((*regressors.lag.shape[:2], regressors.rows.shape[1]))
    for table, (own, parts) in zip(result, each_search(regressors), strict=True):
        formed = np.empty((len(own), count := len(parts[1])))
        _columns(*with_scratch(*parts), np.empty((count, 2), np.int64), formed.reshape(-1))
        table[own, :count] = formed
    return torch.from_numpy(result)


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """Multiply terms and add up, as `contract.BackEnd` describes."""
    result = np.zeros((*regressors.lag.shape[:2], count))
    for table, (own, parts) in zip(result, each_search(regressors), strict=True):
        last = own[own >= len(table) - count] - (len(table) - count)
        total = table if len(own) == len(table) else np.zeros((len(own), len(last)))
        if total.size:
            cost = len(total) * len(parts[1]) * (1 + len(last) // 32)
            shared(functools.partial(_work, parts, total), -(-len(total) // _LEFT), cost)
            _mirror(total[-len(last) :])
        if total is not table:
            _spread(total, own, last, table)
    return torch.from_numpy(result)


def _work(parts: tuple, total: np.ndarray, *share: int) -> None:
    left, right = zeros((_LEFT + 1) * _ROWS), zeros((min(total.shape[1], _PANEL) + _RIGHT) * _ROWS)
    scratch = left, right, np.ones(_ROWS), np.empty((_ROWS, 2), np.int64)
    _products(share, *with_scratch(*parts), scratch, total)


@kernel
def _spread(some: np.ndarray, rows: np.ndarray, columns: np.ndarray, whole: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            whole[rows[i], columns[j]] = some[i, j]
