"""Free runs with one thread for each agent and segment.

A program is one warp. Each of its lanes loads its coefficients, and the addresses of its factors,
into registers once. The time loop then loads only signals. A lane keeps its latest outputs in a
ring in global memory, which is stored twice over so that no address has to wrap.

Why there is no race (the interpreter runs in sequence, so no test can show this): programs share
only data that nobody writes. Which thread holds which value is the compiler's choice, so every
step ends in a barrier, which within one warp is cheap. The ring is longer than the longest lag,
so a slot is overwritten only on the far side of a barrier from its last reader.

Lane numbers are widened to int64 before they are multiplied, so no offset overflows.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from ..contract import Population, Run, RunData, completed
from .functions import EVERY_FORMULA, applied, load_function
from .launch import launch

_REGISTERS = 128  # factors in one thread; larger models get fewer lanes, and share them out
_SIZES = ["lanes", "samples", "n_segments", "outputs", "terms", "degree", "span", "given"]


@triton.jit(do_not_specialize=_SIZES)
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
    ring: tl.tensor,
    errors: tl.tensor,
    diverged: tl.tensor,
    trace: tl.tensor,
    lanes: tl.tensor,
    samples: tl.tensor,
    n_segments: tl.tensor,
    outputs: tl.tensor,
    terms: tl.tensor,
    degree: tl.tensor,
    span: tl.tensor,
    given: tl.tensor,
    LANES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TERMS: tl.constexpr,
    DEGREE: tl.constexpr,
    FORMULAS: tl.constexpr,
    TRACE: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:
    lane = (tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES))[None, :]
    agent, output = lane // n_segments, tl.arange(0, OUTPUTS).to(tl.int64)[:, None]
    used, row, stride = lane < lanes, agent * outputs + output, lanes.to(tl.int64) * outputs
    real, term = used & (output < outputs), tl.arange(0, TERMS)[:, None, None]
    start = tl.load(segments + 2 * (lane % n_segments), used, 0)
    size = tl.load(segments + 2 * (lane % n_segments) + 1, used, 0) - start
    entry, present = row[None, :, :] * terms + term, real[None, :, :] & (term < terms)
    weight = tl.load(coef + entry, present, 0.0)
    factors, applying = (), ()
    for d in tl.static_range(DEGREE):
        source = tl.load(signal + entry * degree + d, present, -1)
        back = tl.load(lag + entry * degree + d, source >= 0, 0)
        simulated = ring + (span - back) * stride + source * lanes + lane[None, :, :]
        measured = signals + source * samples + start[None, :, :] - back
        factors = factors + ((tl.where(source < outputs, simulated, measured), source),)  # type: ignore[assignment]  # noqa: RUF005
        if len(FORMULAS):
            applying = applying + (load_function(functions, entry * degree + d, source >= 0),)  # type: ignore[assignment]  # noqa: RUF005
    low, high = tl.load(limits + 2 * row, real, 0.0), tl.load(limits + 2 * row + 1, real, 0.0)
    first, last = tl.load(held_out + 2 * agent, used, 0), tl.load(held_out + 2 * agent + 1, used, 0)
    largest = tl.load(bound + output, output < outputs, 1.0)
    own, truth = ring + output * lanes + lane, signals + output * samples + start
    for turn in range(1, span):
        before = tl.zeros_like(output) + turn
        value = tl.load(truth - before, real & (before <= start), 0.0)
        begun = starts + (lane * outputs + output) * given + before - 1
        value = tl.where(before <= given, tl.load(begun, real & (before <= given), 0.0), value)
        tl.store(own + (span - before) * stride, value, real)
    tl.debug_barrier()
    kept, apart = tl.zeros((OUTPUTS, LANES), tl.float64), tl.zeros((OUTPUTS, LANES), tl.float64)
    lost = tl.zeros((OUTPUTS, LANES), tl.int64) + samples
    for step in range(tl.max(size)):
        live, phase, product = real & (step < size), (step % span) * stride, weight
        for d in tl.static_range(DEGREE):
            address, source = factors[d]  # type: ignore[var-annotated]
            address += tl.where(source < outputs, phase, step)
            factor = tl.load(address, live[None, :, :] & (source >= 0), 1.0)
            if len(FORMULAS):
                earlier = address - tl.where(source < outputs, stride, 1)
                factor -= tl.load(earlier, live[None, :, :] & applying[d][3], 0.0)
                factor = applied(applying[d], factor, FORMULAS)[0]
            product *= factor
        value = tl.sum(product, axis=0)
        value = tl.where(value < low, low, tl.where(value > high, high, value))
        tl.store(own + phase, value, live)
        tl.store(own + phase + span * stride, value, live)
        now = start + step
        if TRACE:
            tl.store(trace + row * samples + now, value, live)
        error = value - tl.load(truth + step, live, 0.0)
        square = tl.where(live & (error == error), error * error, 0.0)
        if WEIGHTED:
            square *= tl.load(on_sample + output * samples + now, live, 0.0)
        inside = (first <= now) & (now < last)
        kept, apart = kept + tl.where(inside, 0.0, square), apart + tl.where(inside, square, 0.0)
        lost = tl.where(live & ~(tl.abs(value) <= largest), tl.minimum(lost, now), lost)
        tl.debug_barrier()
    place, lost = lane * outputs + output, tl.min(lost, axis=0)[None, :]
    tl.store(errors + place, tl.where(lost < samples, float("inf"), kept), real)
    tl.store(errors + stride + place, tl.where(lost < samples, float("inf"), apart), real)
    tl.store(diverged + lane, lost, used)


def tile(outputs: int, terms: int, degree: int, applies: bool = False) -> dict[str, Any]:
    """The shape that a kernel is compiled for. It is coarse, so that few have to be."""
    height, width = triton.next_power_of_2(outputs), max(16, triton.next_power_of_2(terms))
    held = height * width * degree * (4 if applies else 1)
    lanes = max(32 // triton.next_power_of_2(triton.cdiv(held, _REGISTERS)), 1)
    shape = {"LANES": lanes, "OUTPUTS": height, "TERMS": width, "DEGREE": degree}
    return shape | {"FORMULAS": EVERY_FORMULA if applies else ()}


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    parts, (agents, outputs, terms, degree) = completed(population), population.signal.shape
    samples, segments, span = run_data.signals.shape[1], len(run_data.segments), run_data.depth + 1
    shape = tile(outputs, terms, degree, parts[6].numel() > 0)
    lanes, new = agents * segments, parts[0].new_empty
    errors = new(2, agents, segments, outputs)
    diverged = parts[1].new_empty(agents, segments)
    traces = new(agents, outputs, samples).fill_(torch.nan) if trace else new(agents, outputs, 0)
    launch(
        free_run_kernel,
        triton.cdiv(lanes, shape["LANES"]),
        *(*parts, *run_data[:3], run_data.weights_or_empty()),
        *(new(2 * span, outputs, lanes), errors, diverged, traces),
        *(lanes, samples, segments, outputs, terms, degree, span, parts[4].shape[3]),
        **shape,
        TRACE=trace,
        WEIGHTED=run_data.weights is not None,
        num_warps=1,
    )
    errors = errors.sum(2)
    if trace:
        late = torch.arange(samples, device=traces.device) >= diverged.amin(1, keepdim=True)
        traces.masked_fill_(late[:, None], torch.nan)
    return Run(errors[0], errors[1], traces)
