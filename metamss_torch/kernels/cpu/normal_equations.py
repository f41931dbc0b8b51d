"""The Gauss-Newton normal equations of free runs, without ever holding a whole Jacobian.

Many agents are shared among the threads. A few are divided in time: by their segments and, if
those are few too, by chunks of them. A first pass then finds the sensitivities that each chunk
begins with. Columns do not depend on each other, so the threads share that pass by columns.

Chunks depend on the data's sizes alone, and are added up in order. So every division of the work
does the same arithmetic, and gives the same result to the bit.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..contract import NormalEquations, Population, RunData, Unknowns, with_defaults
from .chunks import ENTRIES, PRODUCTS, WHOLLY, fold_all, run_tasks
from .functions import most_functions
from .lanes import LANES, padded, zeros
from .pool import arrays, shared, threads_worth
from .sensitivity import BLOCK, STRIP

_LEAST, _CHUNKS = 1024, 32  # samples in a chunk; and chunks that long records are cut into
_MOST_HELD = 2**24  # values between the passes


@functools.lru_cache(maxsize=64)
def _chunks_of(segments: bytes, searches: int) -> tuple[np.ndarray, np.ndarray]:
    """Each chunk's segment, start and stop, (searches, chunks, 3), and each segment's chunks."""
    starts, stops = np.frombuffer(segments, np.int64).reshape(searches, -1, 2).transpose(2, 0, 1)
    sizes = stops - starts
    most = _CHUNKS * sizes // sizes.sum(axis=1, keepdims=True).clip(min=1)
    counts = np.minimum(sizes // _LEAST, most).clip(min=1) * (sizes > 0)
    ends, each = counts.cumsum(axis=1), counts.ravel()
    at = np.unravel_index(np.repeat(np.arange(len(each)), each), counts.shape)
    number = np.arange(each.sum()) - np.repeat(each.cumsum() - each, each)
    edges = [starts[at] + sizes[at] * n // counts[at] for n in (number, number + 1)]
    chunks = np.zeros((searches, ends.max(initial=1), 3), np.int64)
    chunks[at[0], (ends - counts)[at] + number] = np.column_stack([at[1], *edges])
    return chunks, np.stack([ends - counts, ends], axis=2)


def _tasks(chunks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each agent with each of its ranges of chunks and each range of columns, shape (tasks, 5)."""
    tasks = np.empty((*chunks.shape[:2], len(columns), 5), np.int64)
    tasks[..., 0] = np.arange(len(chunks))[:, None, None]
    tasks[..., 1:3], tasks[..., 3:] = chunks[:, :, None], columns
    return tasks.reshape(-1, 5)


def _strips(coefficients: int, stride: int, most: int) -> np.ndarray:
    """Ranges of columns, shape (strips, 2). The starts decay together, so the last has them all."""
    width = max(STRIP, padded(-(-coefficients // most)))
    edges = np.append(np.arange(0, max(coefficients, 1), width), stride)
    return np.column_stack([edges[:-1], edges[1:]])


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise a population's runs, as `contract.BackEnd` describes."""
    free, columns, on_output, on_start, _ = unknowns
    parts = arrays(*with_defaults(population))
    signals, segments, start_weights = arrays(
        run_data.signals, run_data.segments, on_output if on_start is None else on_start
    )
    data = arrays(trace, run_data.weights_or_empty(), free, on_output)
    (agents, outputs, terms, degree), depth = parts[1].shape, run_data.depth
    states = 0 if on_start is None else outputs * parts[4].shape[3]
    result = (
        np.zeros((agents, columns + 1, columns + 1)),
        np.zeros((agents, segments.shape[1], states, columns + 1)),
    )
    # Rows that are an odd number of cache lines long do not crowd the same few places there.
    stride, factors = padded(columns + 1 + states) | LANES, outputs * terms * degree
    chunks, of_segments = _chunks_of(segments.tobytes(), len(segments))
    derived, search, counts = most_functions(parts[6]), parts[7], of_segments[:, -1, 1].copy()
    sizes = np.zeros((agents, 2), np.int64)  # the free coefficients, and the fitted lags
    sizes[:, 0] = data[2].sum(axis=(1, 2))
    common = signals, segments, chunks, counts, parts[4], start_weights, sizes, search
    cost, every_column = trace.numel() * stride**2, np.array([[0, stride]])

    def run(stage: int, tasks: np.ndarray, between: tuple) -> None:
        def work(thread: int, threads: int) -> None:
            values = zeros(outputs, stride + 1, BLOCK)
            values[-1, -1] = 1  # where every product starts
            places = np.zeros((2, outputs, terms, degree, 2), np.int64)
            scratch = (
                np.zeros((signals.shape[1] + 2 * derived, depth + BLOCK)),
                zeros(depth + BLOCK, outputs, stride),
                zeros(BLOCK * max(outputs, 3), stride),
                values,
                zeros(factors + derived, BLOCK + LANES),
                (places[0], places[1], np.zeros((derived, 5))),
                np.zeros(factors + derived, np.int64),
                np.zeros(outputs, np.uint64),
                zeros(2, stride, stride),
            )
            share = tasks[thread::threads].copy()
            run_tasks(stage, share, parts, data, common, scratch, between, result)

        shared(work, len(tasks), cost)

    threads, held = threads_worth(agents * chunks.shape[1], cost), (depth, outputs, stride)
    too_large = agents * chunks.shape[1] * stride * (stride + depth * outputs) > _MOST_HELD
    if agents % threads == 0 or agents >= 4 * threads or too_large:
        between = np.empty((0, 0, *held)), np.empty((0, 0, stride, stride))
        run(WHOLLY, _tasks(counts[search, None, None] * [0, 1], every_column), between)
        return NormalEquations(*map(torch.from_numpy, result))
    most, ranges = chunks.shape[1], of_segments[search]
    between = np.empty((agents, most, *held)), zeros(agents, most, stride, stride)
    # The threads that the longest segment could keep busy.
    spare = threads * np.diff(ranges).max() // (agents * most)
    if spare > 1 and spare * columns >= 4 * STRIP:  # or the first pass costs what it saves
        strips = _strips(int(sizes[:, 0].min()), stride, spare)
        run(ENTRIES, _tasks(ranges - [0, 1], strips), between)
        ranges = np.minimum(np.arange(most)[:, None] + [0, 1], counts[search, None, None])
    run(PRODUCTS, _tasks(ranges, every_column), between)

    def fold(thread: int, threads: int) -> None:
        fold_all(thread, threads, between[1], common, zeros(stride, stride), result)

    shared(fold, agents, between[1].size * (1 + states))
    return NormalEquations(*map(torch.from_numpy, result))
