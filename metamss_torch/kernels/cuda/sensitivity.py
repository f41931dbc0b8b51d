"""Sensitivities, with one program for each agent, segment and block of columns.

The kernel writes the weighted Jacobian, and a batched matrix product does the rest. As in
`free_run`, it is compiled once, and takes the terms a block at a time. A program reads only its
own columns' past, from a ring. That is longer than the longest lag, so a slot is overwritten only
on the far side of a barrier from its last reader.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import in_batches
from ..condensing import condensed, free_terms
from ..contract import NormalEquations, Population, RunData, Unknowns, completed
from .free_run import signal_at
from .functions import applied, functions_used, is_difference
from .launch import compiled_once, launch

TILE = {"COLUMNS": 32, "BLOCK": 16, "num_warps": 8}


@compiled_once
def sensitivity_kernel(
    coef: tl.tensor,
    signal: tl.tensor,
    lag: tl.tensor,
    limits: tl.tensor,
    starts: tl.tensor,
    held_out: tl.tensor,
    functions: tl.tensor,
    signals: tl.tensor,
    segments: tl.tensor,
    on_sample: tl.tensor,
    trace: tl.tensor,
    chosen: tl.tensor,
    on_output: tl.tensor,
    on_start: tl.tensor,
    firsts: tl.tensor,
    ring: tl.tensor,
    jacobian: tl.tensor,
    count: tl.tensor,
    samples: tl.tensor,
    n_segments: tl.tensor,
    outputs: tl.tensor,
    terms: tl.tensor,
    degree: tl.tensor,
    span: tl.tensor,
    columns: tl.tensor,
    given: tl.tensor,
    fitted: tl.tensor,
    width: tl.tensor,
    length: tl.tensor,
    n_applied: tl.tensor,
    weighted: tl.tensor,
    COLUMNS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    lane = tl.program_id(0).to(tl.int64) // count
    agent, segment = lane // n_segments, lane % n_segments
    column = tl.program_id(0) % count * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    real, down = column < width, tl.arange(0, BLOCK)[:, None]
    start, stop = tl.load(segments + 2 * segment), tl.load(segments + 2 * segment + 1)
    first, last = tl.load(held_out + 2 * agent), tl.load(held_out + 2 * agent + 1)
    its_term = tl.load(chosen + agent * columns + column, column < columns, -1)
    used = functions_used(functions, agent * n_applied, n_applied)
    data, run = signals + start, trace + agent * outputs * samples + start
    begun, past = starts + lane * outputs * given, ring + lane * span * outputs * width + column
    result = jacobian + (agent * length + tl.load(firsts + segment)) * outputs * width + column
    for begins in range(outputs):
        trust = tl.sqrt(tl.load(on_start + agent * outputs + begins))
        for back in range(1, span):
            known = back <= fitted
            unit = (known & (column == columns + begins * fitted + back)).to(tl.float64)
            tl.store(past + ((span - back) * outputs + begins) * width, unit, real)
            gap = tl.load(data + begins * samples.to(tl.int64) - back, known, 0.0)
            gap -= tl.load(begun + begins * given + back - 1, known, 0.0)
            entry = trust * tl.where(column == columns, gap, unit)
            tl.store(
                result + ((fitted - back) * outputs + begins) * width,
                entry,
                tl.where(known, real, False),
            )
    tl.debug_barrier()
    for now in range(start, stop):
        step = now - start
        for output in range(outputs):
            row, total = agent * outputs + output, tl.zeros((BLOCK, COLUMNS), tl.float64)
            for block in range(0, terms, BLOCK):
                term, present = row * terms + block + down, block + down < terms
                product = tl.full((BLOCK, 1), 1.0, tl.float64)
                change = tl.zeros((BLOCK, COLUMNS), tl.float64)
                for place in range(degree):  # the product rule, one factor at a time
                    at = term * degree + place
                    source = tl.load(signal + at, present, -1)
                    when, read = step - tl.load(lag + at, present, 0), source >= 0
                    x = signal_at(data, run, begun, outputs, samples, given, source, when, read)
                    fed = real & read & (source < outputs)
                    slot = (when & (span - 1)) * outputs + source
                    moved = tl.load(past + slot * width, fed, 0.0)
                    if used != 0:
                        differs = is_difference(functions, at, read)
                        x -= signal_at(
                            data, run, begun, outputs, samples, given, source, when - 1, differs
                        )
                        slot = ((when - 1) & (span - 1)) * outputs + source
                        moved -= tl.load(past + slot * width, fed & differs, 0.0)
                        x, slope = applied(functions, at, read, x, used)
                        moved *= slope
                    x = tl.where(read, x, 1.0)
                    change = change * x + product * moved
                    product *= x
                direct = present & (output * terms + block + down == its_term)
                total += tl.load(coef + term, present, 0.0) * change
                total += tl.where(direct, product, 0.0)
            value, sample = (
                tl.load(trace + row * samples + now),
                output * samples.to(tl.int64) + now,
            )
            free = (tl.load(limits + 2 * row) < value) & (value < tl.load(limits + 2 * row + 1))
            slopes = tl.where(free, tl.sum(total, axis=0)[None, :], 0.0)
            tl.store(past + ((step & (span - 1)) * outputs + output) * width, slopes, real)
            error = tl.load(signals + sample) - value
            counted = (error == error) & ((now < first) | (now >= last))
            weight = tl.load(on_output + row) * tl.load(on_sample + sample, weighted > 0, 1.0)
            shown = tl.sqrt(weight) * tl.where(column == columns, error, slopes)
            tl.store(
                result + ((fitted + step) * outputs + output) * width,
                shown,
                tl.where(counted, real, False),
            )
        tl.debug_barrier()


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise a population's runs, as `contract.BackEnd` describes."""
    _, outputs, terms, degree = population.signal.shape
    _, columns, on_output, on_start = unknowns
    parts, samples, segments = completed(population), trace.shape[2], len(run_data.segments)
    given, span = parts[4].shape[3], triton.next_power_of_2(run_data.depth + 1)
    n_applied, weighted = outputs * terms * parts[6].shape[3], int(run_data.weights is not None)
    fitted = 0 if on_start is None else given
    width = columns + 1 + outputs * fitted
    # Each segment fills whole slabs of rows, so that ragged ones at most double the work.
    slab = triton.cdiv(samples, segments)
    slabs = -(-(np.diff(run_data.segments.cpu().numpy())[:, 0] + fitted) // slab)
    firsts, lengths = run_data.segments.new_tensor(
        np.array([(slabs.cumsum() - slabs) * slab, slabs])
    )
    total, count = int(slabs.sum()), triton.cdiv(width, TILE["COLUMNS"])

    def work(*own: Tensor) -> tuple[Tensor, ...]:
        agents = len(own[0])
        rows = trace.new_zeros(agents, total, slab * outputs, width)
        launch(
            sensitivity_kernel,
            agents * segments * count,
            *(*own[:7], run_data.signals, run_data.segments, run_data.weights_or_empty()),
            *(*own[7:], firsts),
            *(trace.new_empty(agents, segments, span, outputs, width), rows),
            *(count, samples, segments, outputs, terms, degree, span, columns),
            *(given, fitted, width, total * slab, n_applied, weighted),
            **TILE,
        )
        if not fitted:  # there is nothing to keep the segments apart for
            rows = rows.flatten(1, 2)
            return rows.mT @ rows, rows.new_empty(agents, segments, 0, width)
        products = rows.mT @ rows
        if total > segments:
            each = lengths.expand(agents, -1)
            products = torch.segment_reduce(products, "sum", lengths=each, axis=1)
        return condensed(products, columns + 1)

    cost = width * (outputs * (total * slab + segments * span) + 3 * total * width * (fitted > 0))
    weights = on_output, on_output if on_start is None else on_start
    return NormalEquations(*in_batches(work, cost, *parts, trace, free_terms(unknowns), *weights))
