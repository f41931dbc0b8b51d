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


@functools.lru_cache(maxsize=256)
def _chunks_of(segments: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Each chunk's segment, start and stop, (chunks, 3), and each segment's range of chunks."""
    starts, stops = np.frombuffer(segments, np.int64).reshape(-1, 2).T
    sizes = stops - starts
    counts = np.minimum(sizes // _LEAST, _CHUNKS * sizes // max(sizes.sum(), 1)).clip(min=1)
    segment, ends = np.repeat(np.arange(len(counts)), counts), counts.cumsum()
    number = np.arange(len(segment)) - (ends - counts)[segment]
    edges = [starts[segment] + sizes[segment] * n // counts[segment] for n in (number, number + 1)]
    return np.column_stack([segment, *edges]), np.column_stack([ends - counts, ends])


def _tasks(agents: int, chunks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each agent with each range of chunks and each range of columns, shape (tasks, 5)."""
    tasks = np.empty((agents, len(chunks), len(columns), 5), np.int64)
    tasks[..., 0] = np.arange(agents)[:, None, None]
    tasks[..., 1:3], tasks[..., 3:] = chunks[:, None], columns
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
    free, columns, on_output, on_start = unknowns
    parts = arrays(*with_defaults(population))
    signals, segments, start_weights = arrays(
        run_data.signals, run_data.segments, on_output if on_start is None else on_start
    )
    data = arrays(trace, run_data.weights_or_empty(), free, on_output)
    (agents, outputs, terms, degree), depth = parts[1].shape, run_data.depth
    states = 0 if on_start is None else outputs * parts[4].shape[3]
    result = (
        np.zeros((agents, columns + 1, columns + 1)),
        np.zeros((agents, len(segments), states, columns + 1)),
    )
    # Rows that are an odd number of cache lines long do not crowd the same few places there.
    stride, factors = padded(columns + 1 + states) | LANES, outputs * terms * degree
    derived, (chunks, of_segments) = most_functions(parts[6]), _chunks_of(segments.tobytes())
    sizes = np.zeros((agents, 2), np.int64)  # the free coefficients, and the fitted lags
    sizes[:, 0] = data[2].sum(axis=(1, 2))
    common = signals, segments, chunks, parts[4], start_weights, sizes
    cost, every_column = trace.numel() * stride**2, np.array([[0, stride]])

    def run(stage: int, tasks: np.ndarray, between: tuple) -> None:
        def work(thread: int, threads: int) -> None:
            values = zeros(outputs, stride + 1, BLOCK)
            values[-1, -1] = 1  # where every product starts
            places = np.zeros((2, outputs, terms, degree, 2), np.int64)
            scratch = (
                np.zeros((len(signals) + 2 * derived, depth + BLOCK)),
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

    threads, held = threads_worth(agents * len(chunks), cost), (depth, outputs, stride)
    too_large = agents * len(chunks) * stride * (stride + depth * outputs) > _MOST_HELD
    if agents % threads == 0 or agents >= 4 * threads or too_large:
        between = np.empty((0, 0, *held)), np.empty((0, 0, stride, stride))
        run(WHOLLY, _tasks(agents, np.array([[0, len(chunks)]]), every_column), between)
        return NormalEquations(*map(torch.from_numpy, result))
    between = np.empty((agents, len(chunks), *held)), zeros(agents, len(chunks), stride, stride)
    # The threads that the longest segment could keep busy.
    ranges, spare = of_segments, threads * np.diff(of_segments).max() // (agents * len(chunks))
    if spare > 1 and spare * columns >= 4 * STRIP:  # or the first pass costs what it saves
        strips = _strips(int(sizes[:, 0].min()), stride, spare)
        run(ENTRIES, _tasks(agents, of_segments - [0, 1], strips), between)
        ranges = np.arange(len(chunks))[:, None] + [0, 1]
    run(PRODUCTS, _tasks(agents, ranges, every_column), between)

    def fold(thread: int, threads: int) -> None:
        fold_all(thread, threads, between[1], common, zeros(stride, stride), result)

    shared(fold, agents, between[1].size * (1 + states))
    return NormalEquations(*map(torch.from_numpy, result))
