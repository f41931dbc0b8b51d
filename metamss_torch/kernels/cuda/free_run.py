"""Free runs, with each model's terms in the registers of one warp.

A lane is one agent on one segment. Its program loads a tile of shape (outputs, terms, degree) once,
so a step is one gather from the signals and the lane's own trace, one sum, and one barrier. Large
models take more warps, and the largest load their further terms at each step. Errors are added up
afterwards, many samples at a time, which keeps them off the chain of steps.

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

LANES = 1  # in a program
_IN_A_WARP, _MOST_WARPS = 256, 8  # factors that a warp keeps in registers; and warps in a program


@triton.jit
def _signal_at(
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
    fed, offset = source < outputs, source.to(tl.int64) * samples + when
    before = tl.where(fed & (when >= -given), starts + source * given - 1 - when, measured + offset)
    return tl.load(tl.where(fed & (when >= 0), simulated + offset, before), wanted, 0.0)


@triton.jit
def _terms(  # type: ignore[no-untyped-def]
    coef: tl.tensor,
    signal: tl.tensor,
    lag: tl.tensor,
    term: tl.tensor,
    present: tl.tensor,
    degree: tl.tensor,
    DEGREE: tl.constexpr,
):
    """Load a tile of terms: coefficients, and each factor's place in the tables, signal and lag."""
    place = tl.arange(0, DEGREE)[None, None, :]
    # The remainder hides that places are consecutive, so Triton lays these out like the gathers.
    at, real = term * degree + place % degree, present & (place < degree)
    source, back = tl.load(signal + at, real, -1), tl.load(lag + at, real, 0)
    return tl.load(coef + term, present, 0.0), at, source.to(tl.int32), back.to(tl.int32)


@compiled_once
def free_run_kernel(
    reals: tl.tensor,
    wholes: tl.tensor,
    results: tl.tensor,
    LANES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TERMS: tl.constexpr,
    DEGREE: tl.constexpr,
    FUNCTIONS: tl.constexpr,
    MORE: tl.constexpr,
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
    leader, down = program * LANES, tl.arange(0, LANES * OUTPUTS)[:, None, None]
    lane, output = leader + down // OUTPUTS, down % OUTPUTS
    across, place = tl.arange(0, TERMS)[None, :, None], tl.arange(0, DEGREE)[None, None, :]
    agent, real = lane // n_segments, (lane < lanes) & (output < outputs)
    start = tl.load(segments + 2 * (lane % n_segments), real, 0)
    size = (tl.load(segments + 2 * (lane % n_segments) + 1, real, 0) - start).to(tl.int32)
    used = 0
    if FUNCTIONS:
        agents = (tl.minimum(leader + LANES, lanes) - 1) // n_segments + 1 - leader // n_segments
        used = functions_used(functions, leader // n_segments * n_applied, agents * n_applied)
    data, run = signals + start, trace + agent * outputs * samples + start
    begun, longest, row = starts + lane * outputs * given, tl.max(size), agent * outputs + output
    low, high = tl.load(limits + 2 * row, real, 0.0), tl.load(limits + 2 * row + 1, real, 0.0)
    term, own = row * terms + across, trace + row * samples + start
    weight, at, source, back = _terms(
        coef, signal, lag, term, real & (across < terms), degree, DEGREE
    )
    for step in range(longest):
        live, value = step < size, tl.zeros_like(low)
        for block in range(0, terms if MORE else TERMS, TERMS):
            if MORE:
                present = real & (block + across < terms)
                weight, at, source, back = _terms(
                    coef, signal, lag, term + block, present, degree, DEGREE
                )
            read, when = live & (source >= 0), step - back
            x = _signal_at(data, run, begun, outputs, samples, given, source, when, read)
            if FUNCTIONS:
                applies = tl.where(used != 0, read, False)  # a job without any has no table of them
                change = is_difference(functions, at, applies)
                x -= _signal_at(data, run, begun, outputs, samples, given, source, when - 1, change)
                x = applied(functions, at, applies, x, used)
            x, product = tl.where(read, x, 1.0), weight
            for factor in tl.static_range(DEGREE):
                product *= tl.sum(tl.where(place == factor, x, 0.0), axis=2)[:, :, None]
            value += tl.sum(product, axis=1)[:, None, :]
        value = tl.where(value < low, low, tl.where(value > high, high, value))
        # A store of the tile's own shape needs no change of layout, and so no further barrier.
        tl.store(own + step + 0 * (across + place), value, live & (across + place == 0))
        tl.debug_barrier()
    first, last = tl.load(held_out + 2 * agent, real, 0), tl.load(held_out + 2 * agent + 1, real, 0)
    most, measured = tl.load(bound + output, real, 0.0), start + output * samples.to(tl.int64)
    kept = tl.zeros((LANES * OUTPUTS, TERMS, 1), tl.float64)
    apart, lost = tl.zeros_like(kept), tl.zeros_like(kept).to(tl.int64) + samples
    for steps in range(0, longest, TERMS):
        now, ran = steps + across, steps + across < size
        result = tl.load(own + now, ran, 0.0)
        error = result - tl.load(signals + measured + now, ran, 0.0)
        square = tl.where(error == error, error * error, 0.0)
        square *= tl.load(on_sample + measured + now, tl.where(weighted > 0, ran, False), 1.0)
        inside = (first <= start + now) & (start + now < last)
        kept += tl.where(inside, 0.0, square)
        apart += tl.where(inside, square, 0.0)
        lost = tl.where(ran & ~(tl.abs(result) <= most), tl.minimum(lost, start + now), lost)
    slot = tally + 3 * (lane * outputs + output)
    tl.store(slot, tl.sum(kept, axis=1)[:, None, :], real)
    tl.store(slot + 1, tl.sum(apart, axis=1)[:, None, :], real)
    tl.store(slot + 2, tl.min(lost, axis=1)[:, None, :].to(tl.float64), real)


def tile(outputs: int, terms: int, degree: int, functions: bool) -> dict[str, int]:
    """The kernel's constants for models of up to this size. Each distinct tile is compiled."""
    rows, factors = triton.next_power_of_2(outputs), triton.next_power_of_2(max(degree, 2))
    room = max(_MOST_WARPS * _IN_A_WARP // (rows * factors), 1)
    across = min(triton.next_power_of_2(max(terms, 32)), room)
    warps = min(triton.cdiv(rows * across * factors, _IN_A_WARP), _MOST_WARPS)
    sizes = {"LANES": LANES, "OUTPUTS": rows, "TERMS": across, "DEGREE": factors}
    return sizes | {"FUNCTIONS": functions, "MORE": terms > across, "num_warps": warps}


def _fields(population: tuple[Tensor, ...], run_data: RunData) -> tuple:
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
            (*_fields(parts, data), data.bound, *offsets)
            for (parts, (data, _)), offsets in zip(jobs, places, strict=True)
        ]
        programs = [triton.cdiv(shape[0] * shape[1], LANES) for shape in tallies]
        results = home.new_full((int(sizes.sum()),), torch.nan, device=device)
        outputs, terms, degree = np.max([job.each[1].shape[1:] for job in jobs], axis=0).tolist()
        constants = tile(outputs, terms, degree, any(job.each[6].numel() for job in jobs))
        arrays = *packed(fields, programs, device), results
        launch(free_run_kernel, sum(programs), *arrays, **constants)
        parts = results[: sizes[:2].sum()].to(home.device).split(sizes[:2].ravel().tolist())
        return [
            _finished(tally.view(shape), trace.view(*extent[:2], extent[2] * kept), extent[2])
            for tally, trace, shape, extent, kept in zip(
                parts, parts[len(jobs) :], tallies, traces, wanted, strict=False
            )
        ]

    jobs = [Job(with_defaults(population), (data, trace)) for population, data, trace in calls]
    return [Run(*result) for result in in_launches(work, jobs, fit)]
