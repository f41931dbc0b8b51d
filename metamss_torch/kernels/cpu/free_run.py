"""Free runs with segments in the vector lanes.

Where there are few segments, neighbouring agents with the same terms fill the other lanes. Time
is cut into blocks that stay in cache, and several bundles of agents take turns on each block.
"""

import numpy as np
import torch

from ..contract import Population, Run, RunData, completed
from .functions import alike, most_functions
from .lanes import LANES, kernel, load, padded, part, store, zeros
from .pool import arrays, shared
from .recurrence import compare, plan, recur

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
    signals, on_sample = data
    count, span = len(signals), window.shape[1]
    for lane in range(len(spans)):
        first = spans[lane, 0] + at - depth
        begin, end = max(-first, 0), max(min(spans[lane, 1] - first, span), 0)
        for row in range(outputs, count + outputs):
            source = row if row < count else row - count
            for t in range(begin, end):
                window[row, np.uint64(t), lane] = signals[source, np.uint64(first + t)]
            for t in range(end, span):
                window[row, np.uint64(t), lane] = 0.0 if row < count else np.nan
        for o in range(len(on_sample)):
            for t in range(begin, end):
                weight = on_sample[o, np.uint64(first + t)]
                window[count + outputs + o, np.uint64(t), lane] = weight
        for t in range(span):
            window[len(window) - 1, t, lane] = first + t if t < end else np.inf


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
    window, weights, places, ends, ranges, apart, past, tally, spans, going = scratch[:-2]
    tables, counts = scratch[-2:]
    errors, diverged, trace = result
    outputs, span, lanes = len(bound), window.shape[1], groups.shape[1]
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
        for at in range(0, longest, span - depth):
            size = min(span - depth, longest - at)
            _lay_out((signals, on_sample), spans, at, depth, outputs, window)
            table = tables[0, :0]
            for b in range(len(bundles)):
                if not going[b]:
                    continue
                for o in range(outputs):
                    _copy(past, (b * outputs + o) * depth, window, o * span, depth)
                ready, last = alike(table, tables[b, : counts[b]]), depth + size
                table, terms = tables[b, : counts[b]], (weights[b], places[b], ends[b])
                recur(*terms, ranges[b], window, depth, last, table, lanes, ready)
                for o in range(outputs):
                    _copy(window, o * span + size, past, (b * outputs + o) * depth, depth)
                    for lane in range(LANES):
                        tally[0, lane], tally[1, lane], tally[2, lane] = 0.0, 0.0, np.inf
                    row = len(signals) + o
                    weighed = row + outputs if len(on_sample) else -1
                    compare(window, o, row, weighed, depth, last, bound[o], apart[b], tally)
                    for lane in range(lanes):
                        # A short bundle repeats its first agent, as a negative number.
                        a, first = bundles[b, lane], spans[lane, 0] + at
                        if a >= 0:
                            errors[0, a, o] += tally[0, lane]
                            errors[1, a, o] += tally[1, lane]
                            diverged[a] = min(diverged[a], tally[2, lane])
                            for t in range(min(size, min(spans[lane, 1], trace.shape[2]) - first)):
                                value = window[o, np.uint64(depth + t), lane]
                                trace[a, o, np.uint64(first + t)] = value
                going[b] = trace.shape[2] > 0
                for lane in range(lanes):
                    going[b] |= diverged[bundles[b, lane]] == np.inf


def _bundles(signal: np.ndarray, lag: np.ndarray, functions: np.ndarray, most: int) -> np.ndarray:
    """Runs of neighbouring agents with the same terms, shape (bundles, most).

    A short one is filled with its first agent, counted from the end.
    """
    agents = np.arange(len(signal))
    if most == 1 or len(agents) == 1:
        return np.where(np.arange(most) == 0, agents[:, None], -1)
    new = np.ones(len(agents), bool)
    new[1:] = ((signal[1:] != signal[:-1]) | (lag[1:] != lag[:-1])).any(axis=(1, 2, 3))
    if functions.size:
        new[1:] |= (functions[1:] != functions[:-1]).any(axis=(1, 2, 3, 4))
    place = (agents - np.maximum.accumulate(agents * new)) % most
    bundles = np.repeat(agents[place == 0, None] - len(agents), most, axis=1)
    bundles[np.cumsum(place == 0) - 1, place] = agents
    return bundles


def _groups(segments: np.ndarray) -> np.ndarray:
    """Segments of like length side by side, longest first and filled with -1, (groups, width)."""
    width = min(LANES, 1 << (len(segments) - 1).bit_length())
    order = np.full(-(-len(segments) // width) * width, -1)
    order[: len(segments)] = np.argsort(segments[:, 0] - segments[:, 1], kind="stable")
    return order.reshape(-1, width)


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    parts, data = arrays(*completed(population)), arrays(*run_data[:3], run_data.weights_or_empty())
    (agents, outputs, terms, degree), (count, samples) = parts[1].shape, data[0].shape
    groups, depth, derived = _groups(data[1]), run_data.depth, most_functions(parts[6])
    bundles = _bundles(parts[1], parts[2], parts[6], LANES // groups.shape[1])
    copies = int((bundles >= 0).any(axis=0).sum())
    bundles = np.repeat(bundles, groups.shape[1], axis=1)
    groups = np.concatenate([groups] * copies, axis=1)
    errors, diverged = np.zeros((2, agents, outputs)), np.full(agents, np.inf)
    traces = np.full((agents, outputs, samples if trace else 0), np.nan)

    rows = count + outputs + derived + len(data[3]) + 1

    def work(thread: int, threads: int) -> None:
        own = bundles[thread::threads].copy()
        turns, listed = min(len(own), _TURNS), outputs * terms + LANES  # ending in zeros
        scratch = (
            zeros(rows, depth + padded(max(_BLOCK, depth)), LANES),
            zeros(turns, listed, LANES),
            np.zeros((turns, listed, degree), np.int64),
            np.zeros((turns, 2, outputs, degree + 2), np.uint64),
            np.zeros((turns, outputs, 2, LANES)),
            np.zeros((turns, 2, LANES)),
            np.zeros((turns, outputs, depth, LANES)),
            np.zeros((3, LANES)),
            np.zeros((groups.shape[1], 2), np.int64),
            np.zeros(turns, bool),
            np.zeros((turns, derived, 5)),
            np.zeros(turns, np.int64),
        )
        for first in range(0, len(own), _TURNS):
            some, result = own[first : first + _TURNS], (errors, diverged, traces)
            _run(some, groups, parts, (*data, depth), scratch, result)

    shared(work, len(bundles), len(bundles) * outputs * terms * samples * LANES // groups.shape[1])
    errors[:, diverged < np.inf] = np.inf
    if trace and (diverged < np.inf).any():
        np.copyto(traces, np.nan, where=np.arange(samples) >= diverged[:, None, None])
    return Run(*map(torch.from_numpy, (errors[0], errors[1], traces)))
