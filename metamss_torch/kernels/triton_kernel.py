"""The CUDA back end: one Triton launch simulates a whole population.

Each program is one agent. Its threads share the terms, and it walks through time by itself,
keeping its latest outputs in a private ring buffer in global memory.

Why there is no race (the interpreter runs in sequence, so no test can show this):

- Programs share only data that nobody writes. Ring, error and trace rows belong to one agent.
- Read after write: a value is stored at step t by one thread and loaded at later steps by
  others. Every step ends in ``tl.debug_barrier()``, which is ``bar.sync``: it orders global
  memory accesses among the threads of a block. Ring loads are volatile, so they are neither
  hoisted nor served by the non-coherent read-only cache.
- Write after read: step t overwrites the slot of step t - RING. The ring is longer than the
  longest lag, so that slot was last read at step t - 1 or before, on the far side of a barrier.
- A new segment reads the ring only for samples inside itself, so never a stale slot.
- Every thread reaches every barrier, because the loop conditions come from block-wide reductions.

Why no index overflows: the program number and the sizes are widened to int64 before they are
multiplied, and the segments, signal numbers and lags arrive as int64. So every offset that grows
with the data is 64-bit. Only the ranges over one agent's terms and outputs are 32-bit.
"""

from contextlib import nullcontext

import torch
import triton
import triton.language as tl
from torch import Tensor

from .contract import Course, Population, Run, blank_run, completed


@triton.jit(do_not_specialize=["samples", "n_segments", "terms", "outputs", "ring_size", "given"])
def free_run_kernel(
    coef: tl.tensor,
    signal: tl.tensor,
    lag: tl.tensor,
    limits: tl.tensor,
    starts: tl.tensor,
    signals: tl.tensor,
    segments: tl.tensor,
    bound: tl.tensor,
    ceiling: tl.tensor,
    ring: tl.tensor,
    sse: tl.tensor,
    trace: tl.tensor,
    samples: tl.tensor,
    n_segments: tl.tensor,
    terms: tl.tensor,
    outputs: tl.tensor,
    ring_size: tl.tensor,
    given: tl.tensor,
    DEGREE: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TRACE: tl.constexpr,
) -> None:
    agent = tl.program_id(0).to(tl.int64)
    length, span = samples.to(tl.int64), ring_size.to(tl.int64)
    output, term = tl.arange(0, OUTPUTS).to(tl.int64), tl.arange(0, TERMS)
    real = output < outputs
    present = real[:, None] & (term < terms)[None, :]
    row = agent * outputs + output
    entry = row[:, None] * terms + term[None, :]
    weight = tl.load(coef + entry, mask=present, other=0.0)
    largest, most = tl.load(bound + output, mask=real, other=1.0), tl.load(ceiling + agent)
    low = tl.load(limits + 2 * row, mask=real, other=0.0)
    high = tl.load(limits + 2 * row + 1, mask=real, other=0.0)
    own_ring = ring + agent * outputs * span
    total = tl.zeros((OUTPUTS,), tl.float64)
    going = most >= 0
    segment = tl.full((), 0, tl.int64)
    while going & (segment < n_segments):
        start, stop = tl.load(segments + 2 * segment), tl.load(segments + 2 * segment + 1)
        own_starts = starts + (agent * n_segments + segment) * outputs * given
        now = start
        while going & (now < stop):
            product = weight
            for d in tl.static_range(DEGREE):
                source = tl.load(signal + entry * DEGREE + d, mask=present, other=-1)
                when = now - tl.load(lag + entry * DEGREE + d, mask=present, other=0)
                fed = (source >= 0) & (source < outputs)
                simulated = fed & (when >= start)
                slot = own_ring + source * span + (when & (span - 1))
                product *= tl.load(slot, mask=simulated, other=1.0, volatile=True)
                started = fed & (when < start) & (when >= start - given)
                first = own_starts + source * given + (start - 1 - when)
                product *= tl.load(first, mask=started, other=1.0)
                measured = (source >= 0) & ~simulated & ~started
                product *= tl.load(signals + source * length + when, mask=measured, other=1.0)
            value = tl.sum(product, axis=1)
            value = tl.where(value < low, low, tl.where(value > high, high, value))
            sound = tl.min((tl.abs(value) <= largest).to(tl.int32), axis=0) > 0
            tl.store(own_ring + output * span + (now & (span - 1)), value, mask=real)
            if TRACE:
                shown = tl.where(sound, value, float("nan"))
                tl.store(trace + row * length + now, shown, mask=real)
            error = value - tl.load(signals + output * length + now, mask=real, other=0.0)
            total += error * error
            going = sound & (tl.sum(total, axis=0) <= most)
            now += 1
            tl.debug_barrier()
        segment += 1
    tl.store(sse + row, tl.where(going, total, float("inf")), mask=real)


def simulate(population: Population, course: Course, ceiling: Tensor, trace: bool) -> Run:
    """Simulate a population, as `contract.Kernel` describes."""
    run = blank_run(population, course, trace)
    agents, outputs, terms, degree = population.signal.shape
    ring = course.signals.new_empty(agents, outputs, triton.next_power_of_2(course.depth + 1))
    # At least a warp's width, so that small changes of size do not compile a new kernel.
    width, height = max(32, triton.next_power_of_2(terms)), triton.next_power_of_2(outputs)
    *equations, starts = completed(population)
    with torch.cuda.device(ceiling.device) if ceiling.is_cuda else nullcontext():
        free_run_kernel[(agents,)](
            *equations,
            starts if starts.numel() else ring,  # an empty tensor has no address
            *(part.contiguous() for part in (*course[:3], ceiling)),
            ring,
            run.sse,
            run.trace if trace else run.sse,
            course.signals.shape[1],
            len(course.segments),
            terms,
            outputs,
            ring.shape[2],
            starts.shape[3],
            DEGREE=degree,
            TERMS=width,
            OUTPUTS=height,
            TRACE=trace,
            num_warps=min(max(width * height // 128, 1), 8),
        )
    return run
