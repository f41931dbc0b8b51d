"""Sensitivities with one thread for each agent, segment and column.

The kernel writes the weighted Jacobian, and a batched matrix product does the rest. A lane reads
only its own column's past, with a barrier between steps, as `free_run` explains.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices.memory import in_batches
from ..condensing import condensed, free_terms
from ..contract import NormalEquations, Population, RunData, Unknowns, completed
from .free_run import tile
from .functions import applied, load_function
from .launch import launch

_SIZES = ["count", "samples", "n_segments", "outputs", "terms", "degree", "span", "columns"]


@triton.jit
def _sample(places, sizes, source: tl.tensor, when: tl.tensor, wanted: tl.tensor):  # type: ignore[no-untyped-def]
    """Some signals at a time that counts from the segment's start, and their sensitivities."""
    measured, simulated, starts, past, mine = places
    outputs, samples, given, span, width = sizes
    fed, offset = wanted & (source < outputs), source * samples + when
    address = tl.where(
        fed & (when >= -given), starts + source * given - 1 - when, measured + offset
    )
    value = tl.load(tl.where(fed & (when >= 0), simulated + offset, address), wanted, 0.0)
    slot = past + ((when + span) % span * outputs + source) * width
    return value, tl.load(slot, mine & fed, 0.0)


@triton.jit(do_not_specialize=[*_SIZES, "given", "fitted", "width", "length"])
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
    rows: tl.tensor,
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
    LANES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TERMS: tl.constexpr,
    DEGREE: tl.constexpr,
    FORMULAS: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:
    run, block = tl.program_id(0).to(tl.int64) // count, tl.program_id(0) % count
    agent, segment = run // n_segments, run % n_segments
    column = (block * LANES + tl.arange(0, LANES))[None, :]
    output, term = tl.arange(0, OUTPUTS).to(tl.int64)[:, None], tl.arange(0, TERMS)[:, None, None]
    real, row = output < outputs, agent * outputs + output
    mine, present = real & (column < width), real[None, :, :] & (term < terms)
    start, stop = tl.load(segments + 2 * segment), tl.load(segments + 2 * segment + 1)
    entry = row[None, :, :] * terms + term
    weight = tl.load(coef + entry, present, 0.0)
    own_term = tl.load(chosen + agent * columns + column, column < columns, -1)
    direct = present & (output[None, :, :] * terms + term == own_term[None, :, :])
    factors, applying = (), ()
    for d in tl.static_range(DEGREE):
        source = tl.load(signal + entry * degree + d, present, -1)
        back = tl.load(lag + entry * degree + d, source >= 0, 0)
        factors = factors + ((source, back),)  # type: ignore[assignment]  # noqa: RUF005
        if len(FORMULAS):
            applying = applying + (load_function(functions, entry * degree + d, source >= 0),)  # type: ignore[assignment]  # noqa: RUF005
    low, high = tl.load(limits + 2 * row, real, 0.0), tl.load(limits + 2 * row + 1, real, 0.0)
    first, last = tl.load(held_out + 2 * agent), tl.load(held_out + 2 * agent + 1)
    past = ring + run * span * outputs * width + column
    result = (
        rows + ((agent * length + tl.load(firsts + segment)) * outputs + output) * width + column
    )
    scale, truth = tl.sqrt(tl.load(on_start + row, real, 0.0)), signals + output * samples
    own_starts = starts + run * outputs * given
    for turn in range(1, span):
        before = tl.zeros_like(output) + turn
        known = before <= fitted
        unit = (known & (column == columns + output * fitted + before)).to(tl.float64)
        tl.store(past + ((span - before) * outputs + output) * width, unit, mine)
        gap = tl.load(truth + start - before, real & known, 0.0)
        gap -= tl.load(own_starts + output * given + before - 1, real & known, 0.0)
        shown = scale * tl.where(column == columns, gap, unit)
        tl.store(result + (fitted - before) * outputs * width, shown, mine & known)
    tl.debug_barrier()
    scale = tl.sqrt(tl.load(on_output + row, real, 0.0))
    simulated = trace + agent * outputs * samples + start
    places = signals + start, simulated, own_starts, past[None, :, :], mine[None, :, :]
    sizes = outputs, samples, given, span, width
    for step in range(stop - start):
        # The product rule, one factor at a time.
        product = tl.full((TERMS, OUTPUTS, 1), 1.0, tl.float64)
        change = tl.zeros((TERMS, OUTPUTS, LANES), tl.float64)
        for d in tl.static_range(DEGREE):
            source, back = factors[d]
            value, moved = _sample(places, sizes, source, step - back, source >= 0)
            value = tl.where(source >= 0, value, 1.0)
            if len(FORMULAS):
                before_it, its_move = _sample(
                    places, sizes, source, step - back - 1, applying[d][3]
                )
                value, slope = applied(applying[d], value - before_it, FORMULAS)
                moved = (moved - its_move) * slope
            change = change * value + product * moved
            product *= value
        total = tl.sum(weight * change + tl.where(direct, product, 0.0), axis=0)
        now = tl.zeros_like(output) + start + step
        value = tl.load(trace + row * samples + now, real, 0.0)
        total = tl.where((low < value) & (value < high), total, 0.0)
        tl.store(past + (step % span * outputs + output) * width, total, mine)
        error = tl.load(truth + now, real, 0.0) - value
        counted = (error == error) & ((now < first) | (now >= last))
        shown = scale * tl.where(column == columns, error, total)
        if WEIGHTED:
            shown *= tl.sqrt(tl.load(on_sample + output * samples + now, real, 0.0))
        tl.store(result + (fitted + step) * outputs * width, shown, mine & counted)
        tl.debug_barrier()


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise a population's runs, as `contract.BackEnd` describes."""
    _, outputs, terms, degree = population.signal.shape
    _, columns, on_output, on_start = unknowns
    parts, samples, segments = completed(population), trace.shape[2], len(run_data.segments)
    given, span = parts[4].shape[3], run_data.depth + 1
    shape = tile(outputs, terms, degree, parts[6].numel() > 0)
    fitted = 0 if on_start is None else given
    width = columns + 1 + outputs * fitted
    # Each segment fills whole slabs of rows, so that ragged ones at most double the work.
    slab = triton.cdiv(samples, segments)
    slabs = -(-(np.diff(run_data.segments.cpu().numpy())[:, 0] + fitted) // slab)
    firsts, lengths = run_data.segments.new_tensor(
        np.array([(slabs.cumsum() - slabs) * slab, slabs])
    )
    total, count = int(slabs.sum()), triton.cdiv(width, shape["LANES"])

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
            *(given, fitted, width, total * slab),
            **shape,
            WEIGHTED=run_data.weights is not None,
            num_warps=1,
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
