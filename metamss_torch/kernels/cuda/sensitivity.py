"""Normal equations of free runs, parallel in time, and within a block of the device's memory.

Segments of like length lie side by side. As much of their time as fits is one window: `partials`
gives its terms and slopes, `recurrence` its Jacobian, and cuBLAS the products. Columns are the
coefficients, the residual, and then the starts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices.memory import block_budget, in_batches
from ..condensing import condensed
from ..contract import NormalEquations, Population, RunData, Unknowns, with_defaults
from ..reference.free_run import at_samples
from .partials import Wiring, extents_of, partials
from .recurrence import solved

_CHUNK = 256  # steps that one thread takes in turn, unless the lags are long


class _Agents(NamedTuple):
    """Some agents on the device, with what a `Population` and its `Unknowns` say of them."""

    wiring: Wiring
    limits: Tensor
    starts: Tensor
    held_out: Tensor
    search: Tensor
    trace: Tensor
    on_output: Tensor
    on_start: Tensor
    fitted: int  # lags of each start

    @property
    def lags(self) -> int:
        """The steps in the past of a chunk."""
        return max(self.wiring.lags, self.fitted)


def _values_a_step(shape: torch.Size, columns: int, lags: int, signals: int) -> int:
    """At most how many values the work holds at once for each step of an agent of this shape."""
    _, outputs, terms, degree = shape
    width, chunk = columns + 1 + outputs * lags, _chunk(lags)
    rows = outputs * (3 * width + 2 * min(outputs * lags, 2 * terms * degree) + 24)
    each_chunk = width * (width + 4 * outputs * lags)
    return outputs * terms * (2 * degree + 3) + rows + 3 * signals + each_chunk // chunk


def _chunk(lags: int) -> int:
    return max(_CHUNK, 4 * lags)


def _side_by_side(sizes: np.ndarray, chunk: int, room: int) -> Iterator[tuple[np.ndarray, int]]:
    """Groups of segments that fill ``room`` chunks or less, each with the chunks in its window."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        window = min(-(-int(sizes[order[0]]) // chunk), room) or 1
        some, order = np.split(order, [room // window])
        yield some, window


def _history(agents: _Agents, data: RunData, some: Tensor, times: Tensor, spans: Tensor) -> Tensor:
    """The signals of each agent's run, and ones; shape (agents, segments, signals + 1, time).

    ``times`` count from the start of each of these segments, and ``spans`` are their edges.
    """
    outputs, given = agents.starts.shape[2:]
    samples = (spans[..., :1] + times).minimum(spans[..., 1:] - 1).clamp_(min=0)
    history = pad(at_samples(data.signals, agents.search, samples).mT, (0, 0, 0, 1), value=1.0)
    traced = at_samples(agents.trace, torch.arange(len(spans), device=spans.device), samples)
    run = torch.where(times < 0, history[:, :, :outputs], traced.mT)
    if given:
        begun = agents.starts[:, some][..., (-1 - times).clamp(0, given - 1)]
        run = torch.where((times < 0) & (times >= -given), begun, run)
    history[:, :, :outputs] = run
    return history.contiguous()


def _window(
    agents: _Agents, data: RunData, history: Tensor, samples: Tensor, entry: Tensor, chunk: int
) -> tuple[Tensor, Tensor]:
    """The products of a window, (agents, segments, columns, columns), and the past that it leaves.

    ``samples`` has shape (agents, segments, steps), and is -1 past a segment's end.
    """
    wiring, steps, (_, outputs, terms, _) = agents.wiring, samples.shape[2], agents.wiring.lag.shape
    forcing, slopes = partials(wiring, history, steps)
    run, inside = history[:, :, :outputs, -steps:].mT, (samples >= 0)[..., None]
    low, high = agents.limits[:, None, None].unbind(4)
    moving = ((low < run) & (run < high) & inside)[..., None]
    output = torch.arange(outputs, device=run.device)[:, None]
    own = (wiring.chosen.div(terms, rounding_mode="floor")[:, None] == output)[:, None, None]
    forcing, slopes = forcing[:, :, :, None].where(moving & own, 0.0), slopes.where(moving, 0.0)
    lanes = *run.shape[:2], steps // chunk, chunk * outputs
    forcing, slopes = (part.reshape(*lanes, part.shape[4]) for part in (forcing, slopes))
    rows, entry = solved(forcing, slopes, wiring.links, entry)
    errors = at_samples(data.signals[:, :outputs], agents.search, samples) - run
    first, last = agents.held_out.T[..., None, None]
    counted = inside & ~errors.isnan() & ((samples < first) | (samples >= last))[..., None]
    weights = agents.on_output[:, None, None] * counted
    if data.weights is not None:
        weights *= at_samples(data.weights, agents.search, samples)
    weights = weights.view(*lanes, 1)
    rows[..., forcing.shape[4]] = errors.reshape(lanes)
    rows.mul_(weights.sqrt()).masked_fill_(~(weights > 0), 0.0)
    return (rows.mT @ rows).sum(2), entry


def _segments(
    agents: _Agents, data: RunData, numbers: np.ndarray, chunk: int, window: int
) -> NormalEquations:
    """The equations of the segments with these numbers, ``window`` chunks at a time."""
    device, (count, outputs, _), fitted = agents.trace.device, agents.limits.shape, agents.fitted
    some, spans = (torch.as_tensor(a, device=device) for a in (numbers, data.segments[:, numbers]))
    longest, spans = int(np.diff(data.segments[:, numbers]).max()), spans[agents.search]
    kept = agents.wiring.chosen.shape[1] + 1
    chunk = -(-longest // -(-longest // chunk)) if longest else 1
    # A start's own row holds its measurement, and is also where its sensitivity begins.
    units = pad(torch.eye(outputs * fitted, dtype=torch.float64, device=device), (kept, 0))
    entry = units.new_zeros(agents.lags, outputs, units.shape[1])
    entry[agents.lags - fitted :] = units.unflatten(0, (outputs, fitted)).transpose(0, 1).flip(0)
    entry = entry.flatten(0, 1).expand(count, len(some), -1, -1)
    rows, back = units.repeat(count, len(some), 1, 1), torch.arange(fitted, device=device)
    measured = at_samples(data.signals[:, :outputs], agents.search, spans[..., :1] - 1 - back).mT
    gaps = (measured - agents.starts[:, some, :, :fitted]).flatten(2)
    rows[..., kept - 1] = gaps.where(spans[..., :1] < spans[..., 1:], 0.0)
    products = rows.mT @ (agents.on_start.repeat_interleave(fitted, 1)[:, None, :, None] * rows)
    for first in range(0, longest, window * chunk):
        steps = min(window, -(-(longest - first) // chunk)) * chunk
        times = torch.arange(first - data.depth, first + steps, device=device)
        samples = spans[..., :1] + times[data.depth :]
        samples.masked_fill_(samples >= spans[..., 1:], -1)
        history = _history(agents, data, some, times, spans)
        more, entry = _window(agents, data, history, samples, entry, chunk)
        products += more
    return condensed(products, kept)


def normal_equations(
    population: Population, data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise a population's runs, as `contract.BackEnd` describes."""
    parts, (free, columns, on_output, on_start, notes) = with_defaults(population), unknowns
    device, sizes = trace.device, np.diff(data.segments)[..., 0].max(axis=0)
    fitted = 0 if on_start is None else parts[4].shape[3]
    on_start = on_output if on_start is None else on_start
    active, notes = (parts[0] != 0, {}) if notes is None else ((parts[0] != 0) | free, notes)
    if "extents" not in notes:
        notes["extents"] = extents_of(parts, active, data.depth)

    def work(*each: Tensor) -> tuple[Tensor, Tensor]:
        *own, its_free, its_trace, its_output, its_start, extents = each
        wiring = Wiring.of(tuple(own), Unknowns(its_free, columns, its_output, None), extents)
        limits, starts, held_out, _, search = own[3:]
        weights = its_output, its_start
        agents = _Agents(wiring, limits, starts, held_out, search, its_trace, *weights, fitted)
        chunk = _chunk(agents.lags)
        cost = chunk * _values_a_step(wiring.lag.shape, columns, agents.lags, data.signals.shape[1])
        room = max(block_budget(device) // (len(its_free) * cost), 1)
        groups = list(_side_by_side(sizes, chunk, room))
        products = its_trace.new_zeros(len(its_free), columns + 1, columns + 1)
        moves = []
        for some, window in groups:
            equations = _segments(agents, data, some, chunk, window)
            products += equations.products
            moves.append(equations.starts)
        order = np.argsort(np.concatenate([some for some, _ in groups]))
        return products, torch.cat(moves, 1)[:, order]

    cost = _values_a_step(parts[1].shape, columns, data.depth, data.signals.shape[1])
    each = *parts, free, trace, on_output, on_start, notes["extents"]
    return NormalEquations(*in_batches(work, cost * int(sizes.sum()), *each))
