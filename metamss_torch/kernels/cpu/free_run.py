"""Free runs with segments in the vector lanes.

Where there are few segments, neighbouring agents fill the other lanes, and share the work on the
terms that they have in common. Time is cut into blocks that stay in cache, and several bundles of
agents take turns on each block.
"""

import numpy as np
import torch

from ..contract import Population, Run, RunData, with_defaults
from .bundles import all_finite, fill_bundles, groups_of, plan
from .functions import alike, most_functions
from .lanes import LANES, kernel, load, padded, part, repeated, store, transpose, zeros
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


@kernel
def _run(
    bundles: np.ndarray,
    groups: np.ndarray,
    population: tuple,
    run_data: tuple,
    scratch: tuple,
    result: tuple,
) -> None:
    """Run bundles, (bundles, lanes) of agents, over groups, (groups, lanes in use) of segments."""
    limits, starts, held_out = population[3:6]
    signals, segments, bound, on_sample, depth = run_data
    window, weights, places, ends, ranges, apart, past, tally, spans, going = scratch[:-3]
    tables, counts, strips = scratch[-3:]
    errors, diverged, trace = result
    outputs, span, lanes = len(bound), window.shape[1], groups.shape[1]
    block = (span - depth) // LANES * LANES
    for b in range(len(bundles)):
        counts[b] = plan(population, bundles[b], window, weights[b], places[b], ends[b], tables[b])
        going[b] = True
        for lane in range(LANES):
            for side in range(2):
                apart[b, side, lane] = held_out[bundles[b, lane], side] - side
                for o in range(outputs):
                    ranges[b, o, side, lane] = limits[bundles[b, lane], o, side]
    for g in range(len(groups)):
        for lane in range(lanes):
            s = groups[g, lane]
            spans[lane, 0], spans[lane, 1] = segments[s, 0], segments[s, 1] if s >= 0 else 0
            for b in range(len(bundles)):
                for o in range(outputs):
                    for back in range(min(depth, spans[lane, 0])):
                        value = signals[o, spans[lane, 0] - 1 - back]
                        if back < starts.shape[3]:
                            value = starts[bundles[b, lane], s, o, back]
                        past[b, o, depth - 1 - back, lane] = value
        longest = spans[0, 1] - spans[0, 0]
        for at in range(0, longest, block):
            size = min(block, longest - at)
            _lay_out((signals, on_sample, strips), spans, at, depth, outputs, window)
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
                    for lane in range(LANES):
                        tally[0, lane], tally[1, lane], tally[2, lane] = 0.0, 0.0, np.inf
                    row = len(signals) + o
                    weighed = row + outputs if len(on_sample) else -1
                    compare(window, o, row, weighed, depth, last, bound[o], apart[b], tally)
                    for lane in range(used):
                        a, first = bundles[b, lane], spans[lane, 0] + at
                        errors[0, a, o] += tally[0, lane]
                        errors[1, a, o] += tally[1, lane]
                        diverged[a] = min(diverged[a], tally[2, lane])
                        for t in range(min(size, min(spans[lane, 1], trace.shape[2]) - first)):
                            value = window[o, np.uint64(depth + t), lane]
                            trace[a, o, np.uint64(first + t)] = value
                going[b] = trace.shape[2] > 0
                for lane in range(lanes):
                    going[b] |= diverged[bundles[b, lane]] == np.inf


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    parts, data = (
        arrays(*with_defaults(population)),
        arrays(*run_data[:3], run_data.weights_or_empty()),
    )
    (agents, outputs, terms, degree), (count, samples) = parts[1].shape, data[0].shape
    groups, depth, derived = groups_of(data[1].tobytes()), run_data.depth, most_functions(parts[6])
    width, bundles = groups.shape[1], np.empty((agents, LANES), np.int64)
    copies = min(LANES // width, agents)
    mixed = copies > 1 and all_finite(parts, data, depth)
    bundles = bundles[: fill_bundles(parts, mixed, width, bundles)]
    groups = np.concatenate([groups] * copies, axis=1) if copies > 1 else groups
    errors, diverged = np.zeros((2, agents, outputs)), np.full(agents, np.inf)
    traces = np.full((agents, outputs, samples if trace else 0), np.nan)

    rows, span = (
        count + outputs + derived + len(data[3]) + 1,
        padded(depth) + padded(max(_BLOCK, depth)),
    )

    def work(thread: int, threads: int) -> None:
        share = bundles[thread::threads].copy()
        turns, listed = min(len(share), _TURNS), copies * outputs * terms + LANES  # ending in zeros
        scratch = (
            zeros(rows, span, LANES),
            zeros(turns, listed, LANES),
            np.zeros((turns, listed, degree + 1), np.int64),
            np.zeros((turns, 2, outputs, degree + 2), np.uint64),
            np.zeros((turns, outputs, 2, LANES)),
            np.zeros((turns, 2, LANES)),
            np.zeros((turns, outputs, depth, LANES)),
            np.zeros((3, LANES)),
            np.zeros((groups.shape[1], 2), np.int64),
            np.zeros(turns, bool),
            np.zeros((turns, derived, 5)),
            np.zeros(turns, np.int64),
            np.zeros((LANES, span)),
        )
        for first in range(0, len(share), _TURNS):
            some, result = share[first : first + _TURNS], (errors, diverged, traces)
            _run(some, groups, parts, (*data, depth), scratch, result)

    shared(work, len(bundles), len(bundles) * outputs * terms * samples * copies)
    if diverged.min() < np.inf:
        errors[:, diverged < np.inf] = np.inf
        np.copyto(traces, np.nan, where=np.arange(traces.shape[2]) >= diverged[:, None, None])
    return Run(*map(torch.from_numpy, (errors[0], errors[1], traces)))
