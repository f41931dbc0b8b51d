"""The products of one agent's sensitivities over chunks of time, a block of them at once.

Columns are the agent's free coefficients, the residual, and any fitted starts. A chunk goes on from
the sensitivities at the end of the one before, which are its entry.
"""

import numpy as np

from .blas import add_column_products
from .functions import extent, with_slopes
from .lanes import LANES, at_most, inlined, kernel, load, padded, part, repeated, store
from .least_squares import sweep
from .sensitivity import BLOCK, STRIP, clear, link, locate, partials, propagate

# What a task does with its chunks: all of the work; only note their entries; only their products.
WHOLLY, ENTRIES, PRODUCTS = 0, 1, 2
_FORGOTTEN = 1e-6  # once a start's effect has decayed this far, its columns are dropped
_TINY = 1e-150  # products of smaller numbers are subnormal, and very slow
_padded = inlined(padded)


@part
def _copy(source: np.ndarray, rows: int, low: int, high: int, target: np.ndarray) -> None:
    """Copy some columns in the first rows of an array of shape (time, outputs, columns)."""
    for row in range(0, rows * source.shape[2], source.shape[2]):
        for at in range(row + low, row + high, LANES):
            store(target, at, load(source, at))


@part
def _remembered(past: np.ndarray, residual: int, wide: int) -> int:
    """The columns still in use. The starts' are cleared from the ``past`` once all have decayed."""
    for t in range(len(past)):
        for o in range(past.shape[1]):
            for c in range(residual + 1, wide):
                if abs(past[t, o, c]) > _FORGOTTEN:
                    return wide
    for t in range(len(past)):
        for o in range(past.shape[1]):
            for c in range(residual + 1, wide):
                past[t, o, c] = 0.0
    return residual + 1


@part
def _weigh(data: tuple, first: int, block: np.ndarray, sizes: tuple, rows: np.ndarray) -> int:
    """Fill ``rows`` with a block's weighted sensitivities and errors where they count; how many."""
    (signals, trace, held_out, on_output, on_sample), (residual, used) = data, sizes
    count, (size, outputs, stride) = 0, block.shape
    for o in range(outputs):
        weight = root = 0.0
        for t in range(size):
            sample = np.uint64(first + t)
            error = signals[o, sample] - trace[o, sample]
            own = on_output[o] * on_sample[o, sample] if len(on_sample) else on_output[o]
            if error != error or own == 0 or held_out[0] <= first + t < held_out[1]:
                continue
            if own != weight:
                weight, root = own, np.sqrt(own)
            for c in range(0, used, LANES):
                store(rows, count * stride + c, root * load(block, (t * outputs + o) * stride + c))
            rows[np.uint64(count), np.uint64(residual)] = root * error
            count += 1
    return count


@part
def _advance(
    agent: tuple, data: tuple, span: tuple, sizes: tuple, scratch: tuple, total: np.ndarray
) -> None:
    """Carry some columns over a chunk, and add their products to a ``total`` that is not empty."""
    (start, stop, low, high), (residual, wide, lags, derived) = span, sizes
    window, history, rows, values, slopes, (place, slot, table), distance, ends = scratch
    (signals, trace), (_, outputs, stride) = data[:2], history.shape
    depth, used, count = window.shape[1] - BLOCK, wide, 0
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        for i in range(len(signals)):
            source = trace[i] if i < outputs else signals[i]
            for t in range(size):
                window[i, np.uint64(depth + t)] = source[np.uint64(first + t)]
        if derived:
            with_slopes(table[:derived], window, len(signals))
        before = used
        if used > residual + 1 and high > residual:
            used = _remembered(history[depth - lags : depth], residual, wide)
        if count and (used < before or count + size * outputs > len(rows)):
            add_column_products(rows, count, before, total)
            count = 0
        left, right = low, min(high, _padded(used))
        partials(agent, (place, slot), window, low, right, slopes[: ends[outputs - 1]], values)
        while left < right:
            edge = left + STRIP if left + 2 * STRIP <= right else right
            propagate(agent[3], (distance, ends, slopes), window, values, size, left, edge, history)
            left = edge
        if len(total):
            block = history[depth : depth + size]
            count += _weigh(data, first, block, (residual, used), rows[count:])
        for row in range((depth - lags) * outputs, depth * outputs):
            for at in range(row * stride + low, row * stride + right, LANES):
                value = load(history, at + size * outputs * stride)
                store(history, at, at_most(abs(value), _TINY, 0.0, value))
        for i in range(len(signals)):
            for t in range(depth):
                window[i, t] = window[i, np.uint64(size + t)]
    if count:
        add_column_products(rows, count, used, total)


@part
def _fold(
    a: int, c: int, products: np.ndarray, shared: tuple, total: np.ndarray, result: tuple
) -> None:
    """Add a chunk's products to its segment's ``total``; after the last, eliminate the starts."""
    (starts, on_start, sizes, search), (equations, moves) = shared[4:], result
    signals, segments, chunks = shared[0][search[a]], shared[1][search[a]], shared[2][search[a]]
    s, outputs, residual, fitted = chunks[c, 0], starts.shape[2], sizes[a, 0], sizes[a, 1]
    given, last, stride = moves.shape[2] // outputs, equations.shape[1] - 1, total.shape[1]
    wide, start = residual + 1 + outputs * fitted, segments[s, 0]
    for i in range(wide):
        for at in range(i * stride, i * stride + i + 1, LANES):
            before = repeated(0.0) if chunks[c, 1] == start else load(total, at)
            store(total, at, before + load(products, at))
    if chunks[c, 2] < segments[s, 1]:
        return
    for o in range(outputs):
        for back in range(given):
            i, weight = residual + 1 + o * fitted + back, on_start[a, o]
            gap = signals[o, start - 1 - back] - starts[a, s, o, back]
            if back >= fitted:  # no term reads it
                moves[a, s, o * given + back, last] = gap
                continue
            total[i, i] = (total[i, i] + weight) * (1 + 1e-13)
            total[i, residual] += weight * gap
            total[residual, residual] += weight * gap**2
    for i in range(wide):
        for j in range(i):
            total[j, i] = total[i, j]
    for i in range(residual + 1, wide):
        if total[i, i] > 0:
            sweep(total, wide, i)
    for i in range(wide):
        if i <= residual:
            row = equations[a, i if i < residual else last]
        else:
            o, back = divmod(i - residual - 1, fitted)
            row = moves[a, s, o * given + back]
        for j in range(residual):
            row[j] += total[i, j]
        row[last] += total[i, residual]


@kernel
def fold_all(
    first: int, step: int, parts: np.ndarray, shared: tuple, total: np.ndarray, result: tuple
) -> None:
    """Make some agents' equations from their chunks' products, (agents, chunks, stride, stride)."""
    for a in range(first, len(parts), step):
        for c in range(shared[3][shared[7][a]]):
            _fold(a, c, parts[a, c], shared, total, result)


@kernel
def run_tasks(
    stage: int,
    tasks: np.ndarray,
    population: tuple,
    run_data: tuple,
    shared: tuple,
    scratch: tuple,
    between: tuple,
    result: tuple,
) -> None:
    """Do a ``stage`` of each task: an agent, a range of chunks and one of columns; (tasks, 5)."""
    coef, signal, lag, limits, starts, held_out, functions, search = population
    (trace, on_sample, free, on_output), (entries, parts) = run_data, between
    windows, histories, _, values, _, (place, slot, table), distance, ends, totals = scratch
    sizes, (_, outputs, stride) = shared[6], histories.shape
    given = result[1].shape[2] // outputs
    for task in range(len(tasks)):
        a, low, high = tasks[task, 0], tasks[task, 3], tasks[task, 4]
        agent = coef[a], signal[a], lag[a], limits[a], free[a], functions[a]
        depth, read = extent(signal[a], lag[a], functions[a])
        signals, history = shared[0][search[a], :read], histories[: depth + BLOCK]
        segments, chunks = shared[1][search[a]], shared[2][search[a]]
        window = windows.reshape(-1)[: len(windows) * len(history)].reshape(len(windows), -1)
        data = signals, trace[a], held_out[a], on_output[a], on_sample[search[a]]
        derived = locate(agent, len(signals), window.shape[1], place, table)
        lags = link(agent, stride, slot, distance, ends)
        residual, fitted = sizes[a, 0], min(lags, given)
        sizes[a, 1], wide = fitted, residual + 1 + outputs * fitted
        clear(values, values.size - BLOCK)
        for c in range(tasks[task, 1], tasks[task, 2]):
            s, start, stop = chunks[c, 0], chunks[c, 1], chunks[c, 2]
            if held_out[a, 1] >= segments[s, 1]:  # nothing after that counts
                stop = min(stop, held_out[a, 0])
            ran = start - segments[s, 0]
            for i in range(len(signals)):
                for back in range(depth):
                    value = signals[i, start - 1 - back]
                    if i < outputs and back < ran:
                        value = trace[a, i, start - 1 - back]
                    elif i < outputs and back - ran < starts.shape[3]:
                        value = starts[a, s, i, back - ran]
                    window[i, depth - 1 - back] = value
            if ran == 0:
                clear(history, depth * outputs * stride)
                for o in range(outputs):
                    for back in range(fitted):
                        history[depth - 1 - back, o, residual + 1 + o * fitted + back] = 1.0
            elif c == tasks[task, 1]:
                _copy(entries[a, c], depth * outputs, low, high, history)
            products = parts[a, c] if stage == PRODUCTS else totals[0]
            products = products[: 0 if stage == ENTRIES else wide]
            clear(products, products.size)
            span, counts = (start, stop, low, high), (residual, wide, lags, derived)
            _advance(agent, data, span, counts, (window, history, *scratch[2:-1]), products)
            if stage == ENTRIES:
                _copy(history, depth * outputs, low, high, entries[a, c + 1])
            elif stage == WHOLLY:
                _fold(a, c, products, shared, totals[1], result)
