"""Sensitivities, with one program for each agent, segment and block of columns.

The kernel writes the weighted Jacobian, and a batched matrix product does the rest. As in
`free_run`, it is compiled once, and takes the terms a block at a time. A program reads only its
own columns' past, from a ring. That is longer than the longest lag, so a slot is overwritten only
on the far side of a barrier from its last reader.

The jobs of a launch share one layout of columns: coefficients that end at ``columns``, the
residual, and then the starts.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import block_budget
from ..condensing import condensed, free_terms
from ..contract import NormalEquations, Population, RunData, Unknowns, with_defaults
from .free_run import run_fields, signal_at
from .functions import applied, functions_used, is_difference
from .jobs import Job, in_launches, packed, program_job, starts_of, three_arrays, three_sizes
from .launch import compiled_once, launch

TILE = {"COLUMNS": 32, "BLOCK": 16, "num_warps": 8}


@compiled_once
def sensitivity_kernel(
    reals: tl.tensor,
    wholes: tl.tensor,
    ring: tl.tensor,
    jacobian: tl.tensor,
    count: tl.tensor,
    span: tl.tensor,
    columns: tl.tensor,
    width: tl.tensor,
    COLUMNS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    job, program = program_job(wholes)
    coef, limits, starts = three_arrays(reals, job)
    functions, signals, on_sample = three_arrays(reals, job + 3)
    signal, lag, held_out = three_arrays(wholes, job + 6)
    outputs, terms, degree = three_sizes(job + 9)
    given, n_applied, weighted = three_sizes(job + 12)
    samples, n_segments, _lanes = three_sizes(job + 15)
    segments, chosen, firsts = three_arrays(wholes, job + 18)
    trace, on_output, on_start = three_arrays(reals, job + 21)
    n_chosen, fitted, length = three_sizes(job + 24)
    lane = program // count
    agent, segment = lane // n_segments, lane % n_segments
    column = (program % count).to(tl.int32) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    real, down = column < width, tl.arange(0, BLOCK)[:, None]
    start, stop = tl.load(segments + 2 * segment), tl.load(segments + 2 * segment + 1)
    first, last = tl.load(held_out + 2 * agent), tl.load(held_out + 2 * agent + 1)
    number = column - (columns - n_chosen)
    its_term = tl.load(chosen + agent * n_chosen + number, (number >= 0) & (column < columns), -1)
    used = functions_used(functions, agent * n_applied, n_applied)
    data, run = signals + start, trace + agent * outputs * samples + start
    begun = starts + lane * outputs * given
    past = ring + (tl.load(job + 27) + lane * outputs) * span * width + column
    result = jacobian + (agent * length + tl.load(firsts + segment)) * width + column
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


class _Layout(NamedTuple):
    """The layout of a launch's Jacobian. Lanes fill whole slabs; ragged ones at most double it."""

    columns: int
    width: int
    span: int  # of the ring
    slab: int  # rows
    slabs: list[np.ndarray]  # for each job, those of a lane on each segment
    rings: list[int]  # for each job

    @classmethod
    def of(cls, jobs: list[Job]) -> "_Layout":
        rows, rings, lanes, total, states = [], [], 0, 0, 0
        for (coef, *_), (run_data, _, fitted) in jobs:
            (agents, outputs, _), sizes = coef.shape, np.diff(run_data.segments)[:, 0]
            rows.append((sizes + fitted) * outputs)
            rings.append(agents * len(sizes) * outputs)
            lanes, total = lanes + agents * len(sizes), total + agents * int(rows[-1].sum())
            states = max(states, outputs * fitted)
        slab, columns = triton.cdiv(total, lanes), max(job.shared[1] for job in jobs)
        span = triton.next_power_of_2(max(job.shared[0].depth for job in jobs) + 1)
        return cls(columns, columns + 1 + states, span, slab, [-(-n // slab) for n in rows], rings)


def _summed(parts: Tensor, counts: np.ndarray) -> Tensor:
    """The sums of consecutive groups of ``parts``, whose sizes are ``counts``."""
    if len(counts) == len(parts):
        return parts
    lengths = torch.as_tensor(counts, device=parts.device)
    return torch.segment_reduce(parts, "sum", lengths=lengths, unsafe=True)


def _launched(jobs: list[Job], device: torch.device) -> list[tuple[Tensor, ...]]:
    columns, width, span, slab, slabs, rings = _Layout.of(jobs)
    agents, home = [len(job.each[0]) for job in jobs], jobs[0].each[0]
    each_lane = [np.tile(counts, count) for counts, count in zip(slabs, agents, strict=True)]
    places = zip(starts_of([counts.sum() for counts in each_lane]), starts_of(rings), strict=True)
    fields = []
    for (parts, (run_data, *sizes)), counts, (first, ring) in zip(jobs, slabs, places, strict=True):
        firsts, length = (first + np.array(starts_of(counts))) * slab, int(counts.sum()) * slab
        more = parts[7], firsts, *parts[8:], *sizes, length, ring
        fields.append((*run_fields(parts[:7], run_data), *more))
    count, lanes = triton.cdiv(width, TILE["COLUMNS"]), [*map(len, each_lane)]
    programs, each = [count * n_lanes for n_lanes in lanes], np.concatenate(each_lane)
    rows = home.new_zeros(int(each.sum()), slab, width, device=device)
    arrays = *packed(fields, programs, device), rows.new_empty(sum(rings), span, width), rows
    launch(sensitivity_kernel, sum(programs), *arrays, count, span, columns, width, **TILE)
    products, moves = condensed(_summed(rows.mT @ rows, each)[:, None], columns + 1)
    products = _summed(products, np.repeat([*map(len, slabs)], agents)).to(home.device)
    results: list[tuple[Tensor, ...]] = []
    for job, job_products, starts in zip(
        jobs, products.split(agents), moves[:, 0].to(home.device).split(lanes), strict=True
    ):
        (_, kept, fitted), outputs = job.shared, job.each[0].shape[1]
        starts = starts[:, : outputs * fitted, -kept - 1 :].unflatten(0, (len(job_products), -1))
        results.append((job_products[:, -kept - 1 :, -kept - 1 :], starts))
    return results


def normal_equations(
    calls: list[tuple[Population, RunData, Tensor, Unknowns]], device: torch.device
) -> list[NormalEquations]:
    """Linearise the runs of every call's population, as `contract.BackEnd` describes."""

    def fit(jobs: list[Job]) -> bool:
        _, width, span, slab, slabs, rings = _Layout.of(jobs)
        total = sum(
            len(job.each[0]) * counts.sum() for job, counts in zip(jobs, slabs, strict=True)
        )
        return width * (total * (slab + 3 * width) + sum(rings) * span) <= block_budget(device)

    jobs = []
    for population, run_data, trace, unknowns in calls:
        parts, (_, columns, on_output, on_start) = with_defaults(population), unknowns
        weights = on_output, on_output if on_start is None else on_start
        fitted = 0 if on_start is None else parts[4].shape[3]
        jobs.append(
            Job((*parts, free_terms(unknowns), trace, *weights), (run_data, columns, fitted))
        )
    results = in_launches(functools.partial(_launched, device=device), jobs, fit)
    return [NormalEquations(*result) for result in results]
