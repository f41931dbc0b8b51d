"""Free runs with segments in the vector lanes.

Where there are few segments, neighbouring agents fill the other lanes, and share the work on the
terms that they have in common. Time is cut into blocks that stay in cache, and several bundles of
agents take turns on each block.
"""

import numpy as np
import torch

from ..contract import Population, Run, RunData, with_defaults
from .bundles import fill_bundles, groups_of, plan
from .functions import alike, most_functions
from .lanes import LANES, inlined, kernel, load, part, repeated, store, transpose, zeros
from .pool import arrays, shared
from .recurrence import compare, recur

_BLOCK = 96  # samples, at least
_TURNS = 32  # bundles that share a block, and so the work of laying it out


@part
def _lay_out(
    data: tuple, spans: np.ndarray, at: int, depth: int, outputs: int, window: np.ndarray
) -> None:
    """Copy a block of each lane's segment, from its sample ``at``, with the samples before it.

    The window's rows are the signals, the measured outputs again, any weights, any functions, and
    the samples' numbers.
    """
    signals, on_sample, strips = data
    count, span, stride = len(signals), window.shape[1], strips.shape[1]
    for row in range(outputs, count + outputs + len(on_sample) + 1):
        weighs, numbers = row >= count + outputs, row == count + outputs + len(on_sample)
        source = on_sample if weighs else signals
        place = row - (count + outputs if weighs else count if row >= count else 0)
        nothing = np.inf if numbers else 0.0 if weighs or row < count else np.nan
        for lane in range(len(spans)):
            first = spans[lane, 0] + at - depth
            t, end = max(-first, 0), max(min(spans[lane, 1] - first, span), 0)
            for to in range(end // LANES * LANES, span, LANES):
                store(strips, lane * stride + to, repeated(nothing))
            while t + LANES <= end and not numbers:
                store(strips, lane * stride + t, load(source, place * source.shape[1] + first + t))
                t += LANES
            for u in range(t, end):
                value = first + u if numbers else source[place, np.uint64(first + u)]
                strips[lane, np.uint64(u)] = value
        to = (len(window) - 1 if numbers else row) * span * LANES
        for t in range(0, span, LANES):
            transpose(strips, t, stride, window, to + t * LANES, LANES)


@part
def _copy(source: np.ndarray, at: int, target: np.ndarray, to: int, vectors: int) -> None:
    for t in range(vectors):
        store(target, (to + t) * LANES, load(source, (at + t) * LANES))


def _span(depth: int) -> int:
    """The samples in a window: a block, and the past that it reads."""
    return -(-depth // LANES) * LANES + -(-max(_BLOCK, depth) // LANES) * LANES


_own_span = inlined(_span)


@part
def _run(
    bundles: np.ndarray, order: tuple, population: tuple, data: tuple, scratch: tuple, result: tuple
) -> None:
    """Run one search's bundles, (bundles, lanes) of agents, over its segments, a few at once."""
    limits, starts, held_out = population[3:6]
    (signals, segments, bound, on_sample), (by_length, width) = data, order
    (window, past), (weights, places, ends, ranges, apart, tally, spans) = scratch[:2], scratch[2]
    going, tables, counts, strips = scratch[3]
    errors, diverged, trace = result
    outputs, span, depth, lanes = len(bound), window.shape[1], past.shape[2], 0
    block = (span - depth) // LANES * LANES
    for b in range(len(bundles)):
        counts[b] = plan(population, bundles[b], window, weights[b], places[b], ends[b], tables[b])
        going[b] = True
        for lane in range(LANES):
            lanes = max(lanes, (lane + 1) * (bundles[b, lane] >= 0))
            for side in range(2):
                apart[b, side, lane] = held_out[bundles[b, lane], side] - side
                for o in range(outputs):
                    ranges[b, o, side, lane] = limits[bundles[b, lane], o, side]
    for g in range(0, len(by_length) - width + 1, width):
        if by_length[g] < 0:
            break
        for lane in range(LANES):
            real = by_length[g + lane % width] >= 0
            s = by_length[g + lane % width * real]
            spans[lane, 0], spans[lane, 1] = segments[s, 0], segments[s, 1] * real
            for b in range(len(bundles)):
                for o in range(outputs):
                    tally[b, o, 0, lane], tally[b, o, 1, lane], tally[b, o, 2, lane] = 0, 0, np.inf
                    for back in range(depth):
                        value = signals[o, max(spans[lane, 0] - 1 - back, 0)]
                        if back < starts.shape[3]:
                            value = starts[bundles[b, lane], s, o, back]
                        past[b, o, depth - 1 - back, lane] = value * (lane < lanes)
        longest = spans[0, 1] - spans[0, 0]
        for at in range(0, longest, block):
            size = min(block, longest - at)
            _lay_out((signals, on_sample, strips), spans[:lanes], at, depth, outputs, window)
            table, filled = tables[0, :0], 0
            for b in range(len(bundles)):
                if not going[b]:
                    continue
                for o in range(outputs):
                    _copy(past, (b * outputs + o) * depth, window, o * span, depth)
                used = lanes
                while bundles[b, used - 1] < 0:
                    used -= 1
                ready, last = used <= filled and alike(table, tables[b, : counts[b]]), depth + size
                table, terms = tables[b, : counts[b]], (weights[b], places[b], ends[b])
                recur(*terms, ranges[b], window, depth, last, table, used, ready)
                filled = used
                for o in range(outputs):
                    _copy(window, o * span + size, past, (b * outputs + o) * depth, depth)
                    row = len(signals) + o
                    weighed = row + outputs if len(on_sample) else -1
                    compare(window, o, row, weighed, depth, last, bound[o], apart[b], tally[b, o])
                    for lane in range(used):
                        a, first = bundles[b, lane], spans[lane, 0] + at
                        diverged[a] = min(diverged[a], tally[b, o, 2, lane])
                        for t in range(min(size, min(spans[lane, 1], trace.shape[2]) - first)):
                            value = window[o, np.uint64(depth + t), lane]
                            trace[a, o, np.uint64(first + t)] = value
                going[b] = trace.shape[2] > 0
                for lane in range(used):
                    going[b] |= diverged[bundles[b, lane]] == np.inf
        for b in range(len(bundles)):
            for lane in range(lanes):
                for o in range(outputs * (bundles[b, lane] >= 0)):
                    errors[0, bundles[b, lane], o] += tally[b, o, 0, lane]
                    errors[1, bundles[b, lane], o] += tally[b, o, 1, lane]


@kernel
def _run_all(
    share: tuple, groups: tuple, population: tuple, run_data: tuple, scratch: tuple, result: tuple
) -> None:
    """Run bundles of any searches, each in a window that is no larger than its agents need."""
    (bundles, extents), search, (by_length, widths) = share, population[7], groups
    (signals, segments, bound, on_sample), (windows, pasts), first = run_data, scratch[:2], 0
    while first < len(bundles):
        s, depth, read, last = search[bundles[first, 0]], 0, 0, first
        while last < min(len(bundles), first + _TURNS) and search[bundles[last, 0]] == s:
            depth, read, last = max(depth, extents[last, 0]), max(read, extents[last, 1]), last + 1
        rows, span, (turns, outputs) = len(windows), _own_span(depth), pasts.shape[:2]
        window = windows.reshape(-1)[: rows * span * LANES].reshape(rows, span, LANES)
        past = pasts.reshape(-1)[: turns * outputs * depth * LANES]
        own = window, past.reshape(turns, outputs, depth, LANES), scratch[2], scratch[3]
        data = signals[s, :read], segments[s], bound[s], on_sample[s]
        _run(bundles[first:last], (by_length[s], widths[s]), population, data, own, result)
        first = last


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    parts = arrays(*with_defaults(population))
    data = arrays(*run_data[:3], run_data.weights_or_empty())
    (agents, outputs, terms, degree), (searches, count, samples) = parts[1].shape, data[0].shape
    groups, derived = groups_of(data[1].tobytes(), searches), most_functions(parts[6])
    bundles, extents = np.empty((agents, LANES), np.int64), np.zeros((agents, 2), np.int64)
    filled = fill_bundles(parts, data[:2], groups[1], bundles, extents)
    errors, diverged = np.zeros((2, agents, outputs)), np.full(agents, np.inf)
    traces = np.full((agents, outputs, samples if trace else 0), np.nan)
    depth, listed = int(extents[:, 0].max()), min(LANES, agents) * outputs * terms + LANES

    def work(thread: int, threads: int) -> None:
        share = bundles[thread:filled:threads].copy(), extents[thread:filled:threads].copy()
        turns = min(len(share[0]), _TURNS)
        scratch = (
            zeros(count + outputs + derived + data[3].shape[1] + 1, _span(depth), LANES),
            np.zeros((turns, outputs, depth, LANES)),
            (
                zeros(turns, listed, LANES),  # which ends in zeros
                np.zeros((turns, listed, degree + 1), np.int64),
                np.zeros((turns, 2, outputs, degree + 2), np.uint64),
                np.zeros((turns, outputs, 2, LANES)),
                np.zeros((turns, 2, LANES)),
                np.zeros((turns, outputs, 3, LANES)),
                np.zeros((LANES, 2), np.int64),
            ),
            (
                np.zeros(turns, bool),
                np.zeros((turns, derived, 5)),
                np.zeros(turns, np.int64),
                np.zeros((LANES, _span(depth))),
            ),
        )
        _run_all(share, groups, parts, data, scratch, (errors, diverged, traces))

    shared(work, filled, agents * outputs * terms * samples)
    if len(lost := np.flatnonzero(diverged < np.inf)):
        errors[:, lost] = np.inf
        after = np.arange(traces.shape[2]) >= diverged[lost, None, None]
        traces[lost] = np.where(after, np.nan, traces[lost])
    return Run(*map(torch.from_numpy, (errors[0], errors[1], traces)))
