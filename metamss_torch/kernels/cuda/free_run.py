"""Free runs, with each model's terms spread over a warp.

A lane is one agent on one segment, and a program has a few lanes of one job, with a warp for each.
All sizes are read from the job, so the kernel is compiled once, and a thread holds the same few
values whatever the model. A lane reads its past from its trace. Errors are added up afterwards,
many samples at a time, which keeps them off the chain of steps.

Why there is no race (the interpreter runs in sequence, so no test can show this): programs share
only data that nobody writes. Each place in a trace is written once, and read only on the far side
of the barrier that ends its step.

Lane numbers are widened to int64 before they are multiplied, so no offset overflows.
"""

import math

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import block_budget
from ..contract import Population, Run, RunData, with_defaults
from .functions import applied, functions_used, is_difference
from .jobs import Job, in_launches, packed, program_job, starts_of, three_arrays, three_sizes
from .launch import compiled_once, launch

TILE = {"LANES": 4, "BLOCK": 32, "num_warps": 4}


@triton.jit
def signal_at(
    measured: tl.tensor,
    simulated: tl.tensor,
    starts: tl.tensor,
    outputs: tl.tensor,
    samples: tl.tensor,
    given: tl.tensor,
    source: tl.tensor,
    when: tl.tensor,
    wanted: tl.tensor,
) -> tl.tensor:
    """Load signals, or 0 if not wanted. The addresses and the time count from a segment's start."""
    fed, offset = source < outputs, source * samples + when
    before = tl.where(fed & (when >= -given), starts + source * given - 1 - when, measured + offset)
    return tl.load(tl.where(fed & (when >= 0), simulated + offset, before), wanted, 0.0)


@compiled_once
def free_run_kernel(
    reals: tl.tensor,
    wholes: tl.tensor,
    results: tl.tensor,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    job, program = program_job(wholes)
    coef, limits, starts = three_arrays(reals, job)
    functions, signals, on_sample = three_arrays(reals, job + 3)
    signal, lag, held_out = three_arrays(wholes, job + 6)
    outputs, terms, degree = three_sizes(job + 9)
    given, n_applied, weighted = three_sizes(job + 12)
    samples, n_segments, lanes = three_sizes(job + 15)
    segments, bound = wholes + tl.load(job + 18), reals + tl.load(job + 19)
    tally, trace = results + tl.load(job + 20), results + tl.load(job + 21)
    leader = program * LANES
    lane, across = leader + tl.arange(0, LANES)[:, None], tl.arange(0, BLOCK)[None, :]
    agent, real = lane // n_segments, lane < lanes
    start = tl.load(segments + 2 * (lane % n_segments), real, 0)
    size = tl.load(segments + 2 * (lane % n_segments) + 1, real, 0) - start
    agents = (tl.minimum(leader + LANES, lanes) - 1) // n_segments + 1 - leader // n_segments
    used = functions_used(functions, leader // n_segments * n_applied, agents * n_applied)
    data, run = signals + start, trace + agent * outputs * samples + start
    begun, longest = starts + lane * outputs * given, tl.max(size).to(tl.int32)
    for step in range(longest):
        live = step < size
        for output in range(outputs):
            row, total = agent * outputs + output, tl.zeros((LANES, BLOCK), tl.float64)
            for block in range(0, terms, BLOCK):
                term, present = row * terms + block + across, live & (block + across < terms)
                product = tl.load(coef + term, present, 0.0)
                for place in range(degree):
                    at = term * degree + place
                    source = tl.load(signal + at, present, -1)
                    when, read = step - tl.load(lag + at, present, 0), source >= 0
                    x = signal_at(data, run, begun, outputs, samples, given, source, when, read)
                    if used != 0:
                        change = is_difference(functions, at, read)
                        x -= signal_at(
                            data, run, begun, outputs, samples, given, source, when - 1, change
                        )
                        x, _ = applied(functions, at, read, x, used)
                    product *= tl.where(read, x, 1.0)
                total += product
            value = tl.sum(total, axis=1)[:, None]
            low = tl.load(limits + 2 * row, live, 0.0)
            high = tl.load(limits + 2 * row + 1, live, 0.0)
            value = tl.where(value < low, low, tl.where(value > high, high, value))
            tl.store(trace + row * samples + start + step, value, live)
        tl.debug_barrier()
    first, last = tl.load(held_out + 2 * agent, real, 0), tl.load(held_out + 2 * agent + 1, real, 0)
    for scored in range(outputs):
        kept, apart = tl.zeros((LANES, BLOCK), tl.float64), tl.zeros((LANES, BLOCK), tl.float64)
        lost = tl.zeros((LANES, BLOCK), tl.int64) + samples
        for steps in range(0, longest, BLOCK):
            now, ran = start + steps + across, steps + across < size
            sample = now + scored * samples.to(tl.int64)
            result = tl.load(trace + agent * outputs * samples + sample, ran, 0.0)
            error = result - tl.load(signals + sample, ran, 0.0)
            square = tl.where(error == error, error * error, 0.0)
            if weighted > 0:
                square *= tl.load(on_sample + sample, ran, 1.0)
            inside = (first <= now) & (now < last)
            kept += tl.where(inside, 0.0, square)
            apart += tl.where(inside, square, 0.0)
            sound = tl.abs(result) <= tl.load(bound + scored)
            lost = tl.where(ran & ~sound, tl.minimum(lost, now), lost)
        slot = tally + 3 * (lane * outputs + scored)
        tl.store(slot, tl.sum(kept, axis=1)[:, None], real)
        tl.store(slot + 1, tl.sum(apart, axis=1)[:, None], real)
        tl.store(slot + 2, tl.min(lost, axis=1)[:, None].to(tl.float64), real)


def run_fields(population: tuple[Tensor, ...], run_data: RunData) -> tuple:
    """The first 19 fields of a job that runs a `with_defaults` population."""
    coef, signal, lag, limits, starts, held_out, functions = population
    (agents, outputs, terms, degree), (signals, segments, *_, weights) = lag.shape, run_data
    return (
        *(coef, limits, starts, functions, signals, run_data.weights_or_empty()),
        *(signal, lag, held_out, outputs, terms, degree),
        *(starts.shape[3], outputs * terms * functions.shape[3], int(weights is not None)),
        *(signals.shape[1], len(segments), agents * len(segments), segments),
    )


def _shapes(job: Job) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of a job's tally of errors and of its traces."""
    (agents, outputs, _), run_data = job.each[0].shape, job.shared[0]
    return (agents, len(run_data.segments), outputs, 3), (
        agents,
        outputs,
        run_data.signals.shape[1],
    )


def _finished(tally: Tensor, traces: Tensor, samples: int) -> tuple[Tensor, ...]:
    lost = tally[..., 2].amin((1, 2))[:, None, None]
    errors = tally.sum(1).masked_fill_(lost < samples, torch.inf)
    if traces.numel():
        traces = traces.masked_fill(torch.arange(samples, device=lost.device) >= lost, torch.nan)
    return errors[..., 0], errors[..., 1], traces


def simulate(calls: list[tuple[Population, RunData, bool]], device: torch.device) -> list[Run]:
    """Run every call's population, as `contract.BackEnd` describes."""

    def fit(jobs: list[Job]) -> bool:
        return sum(math.prod(_shapes(job)[1]) for job in jobs) <= block_budget(device)

    def work(jobs: list[Job]) -> list[tuple[Tensor, ...]]:
        tallies, traces = zip(*map(_shapes, jobs), strict=True)
        # Each job has a place for its tally, for a trace that goes home, and for one that stays.
        wanted, sizes = [job.shared[1] for job in jobs], np.prod(traces, axis=1)
        sizes = np.array([np.prod(tallies, axis=1), sizes * wanted, sizes * np.invert(wanted)])
        firsts, home = np.reshape(starts_of(sizes.ravel()), sizes.shape), jobs[0].each[0]
        places = np.c_[firsts[0], np.where(wanted, *firsts[1:])].tolist()
        fields = [
            (*run_fields(parts, data), data.bound, *offsets)
            for (parts, (data, _)), offsets in zip(jobs, places, strict=True)
        ]
        programs = [triton.cdiv(shape[0] * shape[1], TILE["LANES"]) for shape in tallies]
        results = home.new_full((int(sizes.sum()),), torch.nan, device=device)
        launch(free_run_kernel, sum(programs), *packed(fields, programs, device), results, **TILE)
        parts = results[: sizes[:2].sum()].to(home.device).split(sizes[:2].ravel().tolist())
        return [
            _finished(tally.view(shape), trace.view(*extent[:2], extent[2] * kept), extent[2])
            for tally, trace, shape, extent, kept in zip(
                parts, parts[len(jobs) :], tallies, traces, wanted, strict=False
            )
        ]

    jobs = [Job(with_defaults(population), (data, trace)) for population, data, trace in calls]
    return [Run(*result) for result in in_launches(work, jobs, fit)]
