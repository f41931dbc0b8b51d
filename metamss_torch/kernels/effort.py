"""The time that a kernel call takes on a CPU, and so whether a GPU would serve it sooner.

The CPU's rates are rounded from `make bench`. The GPU's are estimates, which no GPU has confirmed:
``python -m metamss_torch`` shows how they suit a machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .contract import RunData

# Seconds on one core for each term and sample: in a free run, in its linearisation, to form a term
# and to multiply it by one other.
_RUN, _LINEARISE, _FORM, _MULTIPLY = 7e-10, 2e-9, 3e-10, 2e-11
# Seconds on a GPU: for a launch with its copies, for each step in it, and for each value copied.
_LAUNCH, _STEP, _COPY = 5e-4, 1e-6, 2e-9


class Effort(NamedTuple):
    """The size of one call of a kernel."""

    seconds: float  # on one core
    steps: int  # that must follow each other
    values: int  # that would go to a GPU and back


def steps_of(call: tuple) -> int:
    """The sequential steps in a kernel call: a run's longest segment, and otherwise zero."""
    if not isinstance(call[1], RunData):
        return 0
    segments = call[1].segments
    return int((segments[:, 1] - segments[:, 0]).max(initial=0))


def effort_of(kernel: str, call: tuple) -> Effort:
    """The effort of one call of a kernel in `contract.MERGED`."""
    if kernel == "inner_products":
        (signals, _, lag, rows, _), count = call
        seconds = len(lag) * len(rows) * (_FORM + _MULTIPLY * count)
        return Effort(seconds, 0, signals.numel() + len(lag) * count)
    coef, (signals, segments, *_) = call[0].coef, call[1]
    rows = int((segments[:, 1] - segments[:, 0]).sum())
    seconds = coef.numel() * rows * (_RUN if kernel == "simulate" else _LINEARISE)
    traces = coef.shape[0] * coef.shape[1] * (call[2] is not False)
    return Effort(seconds, steps_of(call), (len(signals) + traces) * signals.shape[1])


def gpu_saving(efforts: Sequence[Effort], threads: int) -> float:
    """The seconds by which one launch on a GPU should beat ``threads`` threads of a CPU."""
    seconds, steps, values = zip(*efforts, strict=True)
    return sum(seconds) / threads - (_LAUNCH + _STEP * max(steps) + _COPY * sum(values))
