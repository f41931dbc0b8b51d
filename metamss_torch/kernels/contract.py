"""What every simulation back end takes and gives.

Each agent is a set of coupled difference equations. A back end runs every agent over each
segment in turn. The first ``outputs`` signals are simulated: before a segment's start they are
read from the agent's starts, or else from the measured data, and inside it from the agent's own
results. Each result is held within the agent's limits before it is used. The other signals are
always read from the data. Simulated signals appear at lags of 1 or more, and no lag reaches
before sample 0.

An agent diverges at the first sample where an output is NaN or past its bound. Its error is then
infinite and its trace is NaN from that sample on. No other agent is affected.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Population(NamedTuple):
    """Equations, padded with terms of coefficient 0 and with factors of signal -1."""

    coef: Tensor  # (agents, outputs, terms), float64
    signal: Tensor  # (agents, outputs, terms, degree), int64
    lag: Tensor  # (agents, outputs, terms, degree), int64
    limits: Tensor | None = None  # (agents, outputs, 2), float64: the lowest and highest value
    starts: Tensor | None = None  # (agents, segments, outputs, lags), float64: lag 1 comes first


class Course(NamedTuple):
    """The data that every agent runs over."""

    signals: Tensor  # (signals, samples), float64
    segments: Tensor  # (segments, 2), int64: start and stop, in order and not overlapping
    bound: Tensor  # (outputs,), float64
    depth: int  # no lag is longer


class Run(NamedTuple):
    """A population's free run."""

    sse: Tensor  # (agents, outputs): squared error against the measured outputs
    trace: Tensor  # (agents, outputs, samples), NaN outside the segments; empty unless asked for


class Kernel(Protocol):
    """A simulation back end."""

    def __call__(self, population: Population, course: Course, ceiling: Tensor, trace: bool) -> Run:
        """Simulate every agent.

        An agent whose summed error passes its ``ceiling``, shape (agents,), no longer matters:
        its error is infinite, and the back end may stop it early and leave its trace unfinished.
        """


def completed(population: Population) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """A population's parts, contiguous. Absent limits are infinite, and absent starts empty."""
    coef, signal, lag, limits, starts = population
    agents, outputs, _ = coef.shape
    if limits is None:
        limits = coef.new_full((agents, outputs, 2), torch.inf)
        limits[..., 0] = -torch.inf
    if starts is None:
        starts = coef.new_empty(agents, 1, outputs, 0)
    return (
        coef.contiguous(),
        signal.contiguous(),
        lag.contiguous(),
        limits.contiguous(),
        starts.contiguous(),
    )


def blank_run(population: Population, course: Course, trace: bool) -> Run:
    """A result for a back end to fill in."""
    agents, outputs, _ = population.coef.shape
    samples = course.signals.shape[1] if trace else 0
    new = course.signals.new_full
    return Run(new((agents, outputs), 0.0), new((agents, outputs, samples), float("nan")))
