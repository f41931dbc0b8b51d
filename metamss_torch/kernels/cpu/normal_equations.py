"""The Gauss-Newton normal equations of free runs, without ever holding a whole Jacobian."""

import numpy as np
import torch
from torch import Tensor

from ..contract import NormalEquations, Population, RunData, Unknowns, with_defaults
from .functions import most_functions, with_slopes
from .lanes import LANES, at_most, kernel, load, padded, part, repeated, store, zeros
from .pool import arrays, shared
from .selection import sweep
from .sensitivity import BLOCK, accumulate, link, locate, partials, propagate

_FORGOTTEN = 1e-6  # once a start's effect has decayed this far, its columns are dropped
_TINY = 1e-150  # products of smaller numbers are subnormal, and very slow


@part
def _clear(array: np.ndarray, size: int) -> None:
    for at in range(0, size, LANES):
        store(array, at, repeated(0.0))


@part
def _segment(
    agent: tuple, data: tuple, start: int, stop: int, sizes: tuple, scratch: tuple
) -> None:
    """Add up one segment's products. Columns are the coefficients, the residual, the starts."""
    signals, trace, held_out, on_output, on_sample = data
    residual, wide, lags, derived = sizes
    window, history, flat, values, slopes, (place, slot, table), distance, ends, total = scratch
    (_, outputs, stride), depth = history.shape, window.shape[1] - BLOCK
    stop = min(stop, held_out[0]) if held_out[1] >= stop else stop
    width, step = -(-wide // LANES) * LANES, outputs * stride
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        for i in range(len(signals)):
            source = trace[i] if i < outputs else signals[i]
            for t in range(size):
                window[i, np.uint64(depth + t)] = source[np.uint64(first + t)]
        if derived:
            with_slopes(table[:derived], window, len(signals))
        partials(agent, (place, slot), window, slopes[: ends[outputs - 1]], values)
        propagate(agent[3], (distance, ends, slopes), window, values, size, width, history)
        for o in range(outputs):
            begin = at = (depth * outputs + o) * stride
            weight = 0.0
            for t in range(first, first + size + 1):
                error = np.nan
                if t < first + size and not held_out[0] <= t < held_out[1]:
                    error = signals[o, np.uint64(t)] - trace[o, np.uint64(t)]
                before = weight
                if error == error:
                    flat[np.uint64(at + residual)] = error
                    weight = on_sample[o, np.uint64(t)] if len(on_sample) else 1.0
                else:
                    weight = 0.0
                if weight != before:  # rows of one weight are added up together
                    if before > 0:
                        accumulate(flat, begin, at, step, width, before * on_output[o], total)
                    begin = at
                at += step
        remembered = False
        for row in range((depth - lags) * outputs, depth * outputs):
            for at in range(row * stride, row * stride + width, LANES):
                value = load(flat, at + size * step)
                store(flat, at, at_most(abs(value), _TINY, 0.0, value))
            flat[row * stride + residual] = 0.0
            for c in range(residual + 1, 0 if remembered else min(wide, width)):
                remembered |= abs(flat[row * stride + c]) > _FORGOTTEN
        width = width if remembered else (residual // LANES + 1) * LANES
        for i in range(len(signals)):
            for t in range(depth):
                window[i, t] = window[i, np.uint64(size + t)]


@kernel
def _linearise(
    first: int,
    step: int,
    population: tuple,
    run_data: tuple,
    unknowns: tuple,
    scratch: tuple,
    result: tuple,
) -> None:
    coef, signal, lag, limits, starts, held_out, functions = population
    signals, segments, trace, on_sample = run_data
    free, counts, on_output, on_start = unknowns
    window, history, flat, values, _, (place, slot, table), distance, ends, total = scratch
    products, moves = result
    (_, outputs, stride), depth = history.shape, window.shape[1] - BLOCK
    given, last = moves.shape[2] // outputs, products.shape[1] - 1
    for a in range(first, len(coef), step):
        agent, residual = (coef[a], signal[a], lag[a], limits[a], free[a], functions[a]), counts[a]
        derived = locate(agent, len(signals), window.shape[1], place, table)
        data = signals, trace[a], held_out[a], on_output[a], on_sample
        lags = link(agent, stride, slot, distance, ends)
        fitted = min(lags, given)
        wide = residual + 1 + outputs * fitted
        _clear(values, values.size - BLOCK)
        for s in range(len(segments)):
            start = segments[s, 0]
            _clear(total, -(-wide // LANES) * LANES * stride)
            _clear(flat, depth * outputs * stride)
            for i in range(len(signals)):
                for back in range(depth):
                    known = i < outputs and back < starts.shape[3]
                    value = starts[a, s, i, back] if known else signals[i, start - 1 - back]
                    window[i, depth - 1 - back] = value
            for o in range(outputs):
                for back in range(given):
                    c, weight = residual + 1 + o * fitted + back, on_start[a, o]
                    gap = signals[o, start - 1 - back] - starts[a, s, o, back]
                    if back >= fitted:  # no term reads it
                        moves[a, s, o * given + back, last] = gap
                        continue
                    history[depth - 1 - back, o, c], total[c, c] = 1.0, weight
                    total[c, residual] = weight * gap
                    total[residual, residual] += weight * gap**2
            _segment(agent, data, start, segments[s, 1], (residual, wide, lags, derived), scratch)
            for i in range(wide):
                total[i, i] *= 1 + 1e-13 * (i > residual)
                for c in range(i):
                    total[c, i] = total[i, c]
            for c in range(residual + 1, wide):
                if total[c, c] > 0:
                    sweep(total, wide, c)
            for i in range(wide):
                if i <= residual:
                    row = products[a, i if i < residual else last]
                else:
                    o, back = divmod(i - residual - 1, fitted)
                    row = moves[a, s, o * given + back]
                for c in range(residual):
                    row[c] += total[i, c]
                row[last] += total[i, residual]


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise a population's runs, as `contract.BackEnd` describes."""
    free, columns, on_output, on_start = unknowns
    parts = arrays(*with_defaults(population))
    data = arrays(run_data.signals, run_data.segments, trace, run_data.weights_or_empty())
    chosen, *weights = arrays(free, on_output, on_output if on_start is None else on_start)
    wanted = chosen, chosen.sum(axis=(1, 2)), *weights
    (agents, outputs, terms, degree), span = parts[1].shape, run_data.depth + BLOCK
    states = 0 if on_start is None else outputs * parts[4].shape[3]
    products = np.zeros((agents, columns + 1, columns + 1))
    moves = np.zeros((agents, len(data[1]), states, columns + 1))
    stride, factors = padded(columns + 1 + states), outputs * terms * degree
    derived = most_functions(parts[6])

    def work(thread: int, threads: int) -> None:
        history, values = zeros(span, outputs, stride), zeros(outputs, stride + 1, BLOCK)
        values[-1, -1] = 1  # where every product starts
        scratch = (
            np.zeros((len(data[0]) + 2 * derived, span)),
            history,
            history.reshape(-1),
            values,
            zeros(factors + derived, BLOCK),
            (
                np.zeros((outputs, terms, degree, 2), np.int64),
                np.zeros((outputs, terms, degree, 2), np.int64),
                np.zeros((derived, 5)),
            ),
            np.zeros(factors + derived, np.int64),
            np.zeros(outputs, np.uint64),
            zeros(stride, stride),
        )
        _linearise(thread, threads, parts, data, wanted, scratch, (products, moves))

    shared(work, agents, trace.numel() * stride**2)
    return NormalEquations(torch.from_numpy(products), torch.from_numpy(moves))
