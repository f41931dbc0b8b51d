"""The time that a kernel call takes on a CPU, and so whether a GPU would serve it sooner.

The CPU's rates are measured. The GPU's arithmetic goes by the card's own float64 rate, but its
other times are estimates, which no GPU has confirmed: ``python -m metamss_torch`` shows how they
suit a machine. Nothing here reads a clock, so a fit repeats with the same devices.
"""

from typing import NamedTuple

# Seconds on one core for each term and sample: in a free run, to differentiate it, and to form it;
# for each multiplication in a matrix product; and for each random pull in a swarm.
_RUN, _DIFFERENTIATE, _FORM, _MULTIPLY, _PULL = 3e-10, 2e-9, 3e-10, 5e-11, 1e-8
# Seconds on a GPU: for a launch, for each step in it, for each value copied, and for the tensor
# operations of one linearisation or move.
_LAUNCH, _STEP, _COPY, _TENSOR_OPERATIONS = 5e-4, 1e-6, 2e-9, 3e-3


class Effort(NamedTuple):
    """The size of one call of a kernel."""

    seconds: float  # on one core
    operations: float  # in float64 on a GPU, with its padding
    steps: int  # that follow each other there
    waiting: float  # seconds there for copies, and for tensor operations


def effort_of(kernel: str, call: tuple) -> Effort:
    """The effort of a call of ``simulate``, ``normal_equations`` or ``inner_products``."""
    if kernel == "inner_products":
        (signals, _, lag, rows, _), count = call
        (searches, terms, degree), samples = lag.shape, rows.numel()
        copied = signals.numel() + searches * terms * count
        seconds = samples * (terms * _FORM + (terms - count / 2) * count * _MULTIPLY)
        return Effort(seconds, samples * terms * (count + degree), 0, copied * _COPY)
    (agents, outputs, terms, degree), (signals, segments, _, depth, _) = call[0].lag.shape, call[1]
    sizes = segments[..., 1] - segments[..., 0]
    rows = agents * outputs * float(sizes.sum()) / len(sizes)
    used = int(call[0].coef.count_nonzero()) / (agents * outputs)  # a CPU skips the others
    copied = signals.numel() + agents * outputs * (call[2] is not False) * signals.shape[2]
    if kernel == "simulate":  # a warp of 32 threads takes five rounds to add up its terms
        operations = rows * (max(terms, 32) * (degree + 1) + 5 * 32)
        return Effort(rows * used * _RUN, operations, int(sizes.max()), copied * _COPY)
    unknowns, past = call[3], outputs * depth
    starts = 0 if unknowns.on_start is None else outputs * call[0].starts.shape[3]
    width, links = unknowns.columns + 1, min(used, past)
    seconds = rows * (terms * _DIFFERENTIATE + width * (width / 2 + links) * _MULTIPLY)
    # A GPU keeps the starts' columns to the end, and each chunk's response to its whole past.
    width += starts
    operations = rows * ((width + past) * (width + links) + terms * degree * links)
    return Effort(seconds, operations, 0, copied * _COPY + _TENSOR_OPERATIONS)


def effort_of_a_move(swarms: int, agents: int, candidates: int) -> Effort:
    """The effort of moving swarms, in which each agent is pulled by up to all the others."""
    products = swarms * agents * agents * candidates
    seconds = swarms * agents * (agents + 10 * candidates) * _PULL + products * _MULTIPLY
    copied = 3 * swarms * agents * candidates
    return Effort(seconds, products, 0, copied * _COPY + _TENSOR_OPERATIONS)


def gpu_saving(effort: Effort, threads: int, rate: float) -> float:
    """The seconds by which a GPU of ``rate`` operations a second should beat a CPU's threads."""
    there = _LAUNCH + max(_STEP * effort.steps, effort.operations / rate) + effort.waiting
    return effort.seconds / threads - there
