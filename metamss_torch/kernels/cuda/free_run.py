"""Free runs, with each model's terms spread over a warp.

A lane is one agent on one segment, and a program has a few lanes, with a warp for each. All sizes
are known only at run time, so the kernel is compiled once, and a thread holds the same few values
whatever the model. A lane reads its past from its trace. Errors are added up afterwards, many
samples at a time, which keeps them off the chain of steps.

Why there is no race (the interpreter runs in sequence, so no test can show this): programs share
only data that nobody writes. Each place in a trace is written once, and read only on the far side
of the barrier that ends its step.

Lane numbers are widened to int64 before they are multiplied, so no offset overflows.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import in_batches
from ..contract import Population, Run, RunData, completed
from .functions import applied, functions_used, is_difference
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
    """Some signals, or 0 if not wanted. The addresses and the time count from a segment's start."""
    fed, offset = source < outputs, source * samples + when
    before = tl.where(fed & (when >= -given), starts + source * given - 1 - when, measured + offset)
    return tl.load(tl.where(fed & (when >= 0), simulated + offset, before), wanted, 0.0)


@compiled_once
def free_run_kernel(
    coef: tl.tensor,
    signal: tl.tensor,
    lag: tl.tensor,
    limits: tl.tensor,
    starts: tl.tensor,
    held_out: tl.tensor,
    functions: tl.tensor,
    signals: tl.tensor,
    segments: tl.tensor,
    bound: tl.tensor,
    on_sample: tl.tensor,
    trace: tl.tensor,
    errors: tl.tensor,
    diverged: tl.tensor,
    lanes: tl.tensor,
    samples: tl.tensor,
    n_segments: tl.tensor,
    outputs: tl.tensor,
    terms: tl.tensor,
    degree: tl.tensor,
    given: tl.tensor,
    n_applied: tl.tensor,
    weighted: tl.tensor,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    leader = tl.program_id(0).to(tl.int64) * LANES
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
        slot = lane * outputs + scored
        tl.store(errors + 2 * slot, tl.sum(kept, axis=1)[:, None], real)
        tl.store(errors + 2 * slot + 1, tl.sum(apart, axis=1)[:, None], real)
        tl.store(diverged + slot, tl.min(lost, axis=1)[:, None], real)


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    parts, (_, outputs, terms, degree) = completed(population), population.signal.shape
    samples, segments = run_data.signals.shape[1], len(run_data.segments)
    n_applied, weighted = outputs * terms * parts[6].shape[3], int(run_data.weights is not None)

    def work(*some: Tensor) -> tuple[Tensor, ...]:
        agents, new = len(some[0]), some[0].new_empty
        traces, errors = new(agents, outputs, samples), new(agents, segments, outputs, 2)
        diverged, lanes = some[1].new_empty(agents, segments * outputs), agents * segments
        launch(
            free_run_kernel,
            triton.cdiv(lanes, TILE["LANES"]),
            *(*some, *run_data[:3], run_data.weights_or_empty()),
            *(traces.fill_(torch.nan) if trace else traces, errors, diverged),
            *(lanes, samples, segments, outputs, terms, degree, some[4].shape[3]),
            *(n_applied, weighted),
            **TILE,
        )
        lost = diverged.amin(1)[:, None, None]
        errors = errors.sum(1).masked_fill_(lost < samples, torch.inf)
        if trace:
            traces.masked_fill_(torch.arange(samples, device=lost.device) >= lost, torch.nan)
        return errors[..., 0], errors[..., 1], traces if trace else new(agents, outputs, 0)

    return Run(*in_batches(work, outputs * samples, *parts))
