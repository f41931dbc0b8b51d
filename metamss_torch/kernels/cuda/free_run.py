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

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import in_batches
from ..contract import Population, Run, RunData, with_defaults
from .functions import applied, functions_used, is_difference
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
    coef: tl.tensor,
    signal: tl.tensor,
    lag: tl.tensor,
    limits: tl.tensor,
    starts: tl.tensor,
    held_out: tl.tensor,
    functions: tl.tensor,
    searches: tl.tensor,
    signals: tl.tensor,
    segments: tl.tensor,
    bound: tl.tensor,
    on_sample: tl.tensor,
    tally: tl.tensor,
    trace: tl.tensor,
    outputs: tl.tensor,
    terms: tl.tensor,
    degree: tl.tensor,
    given: tl.tensor,
    weighted: tl.tensor,
    n_signals: tl.tensor,
    samples: tl.tensor,
    n_segments: tl.tensor,
    lanes: tl.tensor,
    LANES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TERMS: tl.constexpr,
    DEGREE: tl.constexpr,
    FUNCTIONS: tl.constexpr,
    MORE: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    leader, down = program * LANES, tl.arange(0, LANES * OUTPUTS)[:, None, None]
    lane, output = leader + down // OUTPUTS, down % OUTPUTS
    across, place = tl.arange(0, TERMS)[None, :, None], tl.arange(0, DEGREE)[None, None, :]
    agent, real = lane // n_segments, (lane < lanes) & (output < outputs)
    search = tl.load(searches + agent, real, 0)
    span = segments + 2 * (search * n_segments + lane % n_segments)
    start = tl.load(span, real, 0)
    size = (tl.load(span + 1, real, 0) - start).to(tl.int32)
    used = 0
    if FUNCTIONS:
        agents = (tl.minimum(leader + LANES, lanes) - 1) // n_segments + 1 - leader // n_segments
        n_applied = outputs * terms * degree
        used = functions_used(functions, leader // n_segments * n_applied, agents * n_applied)
    data = signals + search * n_signals * samples + start
    run = trace + agent * outputs * samples + start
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
                applies = tl.where(used != 0, read, False)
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
    most = tl.load(bound + search * outputs + output, real, 0.0)
    measured = data + output * samples.to(tl.int64)
    weights = on_sample + (search * outputs + output) * samples + start
    kept = tl.zeros((LANES * OUTPUTS, TERMS, 1), tl.float64)
    apart, lost = tl.zeros_like(kept), tl.zeros_like(kept).to(tl.int64) + samples
    for steps in range(0, longest, TERMS):
        now, ran = steps + across, steps + across < size
        result = tl.load(own + now, ran, 0.0)
        error = result - tl.load(measured + now, ran, 0.0)
        square = tl.where(error == error, error * error, 0.0)
        square *= tl.load(weights + now, tl.where(weighted > 0, ran, False), 1.0)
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


def simulate(population: Population, run_data: RunData, trace: bool) -> Run:
    """Run a population, as `contract.BackEnd` describes."""
    (_, count, samples), device = run_data.signals.shape, run_data.signals.device
    segments = torch.as_tensor(run_data.segments, device=device)
    weighted = run_data.weights is not None
    data = run_data.signals, segments, run_data.bound, run_data.weights_or_empty()

    def work(*parts: Tensor) -> tuple[Tensor, ...]:
        (agents, outputs, terms, degree), pieces = parts[1].shape, segments.shape[1]
        tally = parts[0].new_empty(agents, pieces, outputs, 3)
        traces = parts[0].new_full((agents, outputs, samples), torch.nan)
        sizes = outputs, terms, degree, parts[4].shape[3], int(weighted), count, samples, pieces
        arguments = *parts, *data, tally, traces, *sizes, agents * pieces
        constants = tile(outputs, terms, degree, parts[6].numel() > 0)
        launch(free_run_kernel, triton.cdiv(agents * pieces, LANES), *arguments, **constants)
        lost = tally[..., 2].amin((1, 2))[:, None, None]
        errors, kept = tally.sum(1).masked_fill_(lost < samples, torch.inf), samples * trace
        after = torch.arange(kept, device=device) >= lost
        return errors[..., 0], errors[..., 1], traces[..., :kept].masked_fill(after, torch.nan)

    return Run(
        *in_batches(work, 2 * population.coef.shape[1] * samples, *with_defaults(population))
    )
