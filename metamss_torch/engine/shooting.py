"""The simulation error of a population on pieces of the records, each from its own start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..kernels.normal_equations import NormalEquations, Weights, normal_equations
from ..records import Records, rows_of
from ..records.limits import Limits
from ..terms import Equation
from .free_run import DIVERGED, population_of
from .limits import limits_of

Model = tuple[Equation, ...]

_STATE = 20  # samples; the work of fitting a start grows with their square


class Batch(NamedTuple):
    """Models as a `kernels.Population`, and what is fitted in each."""

    coef: Tensor
    signal: Tensor
    lag: Tensor
    limits: Tensor
    starts: Tensor
    free: Tensor  # (agents, outputs, terms), bool: the coefficients that may move
    without: Tensor  # (agents,): the fold that is held out, or -1

    @property
    def population(self) -> kernels.Population:
        """The part that a kernel runs."""
        return kernels.Population(*self[:5])

    def take(self, index: Tensor) -> Batch:
        """Some of the agents."""
        return Batch(*(part[index] for part in self))

    def models(self, like: Sequence[Model]) -> list[Model]:
        """Each agent's coefficients, with the terms of the model that it came from."""
        return [
            tuple(
                Equation(e.terms, row[: len(e)].copy()) for e, row in zip(model, coef, strict=True)
            )
            for model, coef in zip(like, self.coef.numpy(), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Shooting:
    """Pieces of the records laid end to end, each after the samples that it starts from."""

    records: Records
    pieces: np.ndarray  # (pieces, 2): start and stop in the records
    limits: Limits
    course: kernels.Course
    fold: Tensor  # (samples,): each simulated sample's fold; -1 before a piece
    measured_starts: Tensor  # (pieces, outputs, lags)
    spread: Tensor  # (outputs,): each output's variance

    @classmethod
    def of(
        cls,
        records: Records,
        pieces: np.ndarray,
        depth: int,
        limits: Limits,
        folds: np.ndarray | int = 0,
        state: int = _STATE,
    ) -> Shooting:
        """Prepare runs with lags up to ``depth``. ``folds`` has shape (rows,).

        A start holds the latest ``state`` samples. Any before those are taken as measured.
        """
        outputs, samples = len(records.outputs), rows_of(pieces - [depth, 0])
        signals = limits.on_inputs(records.with_noise(records.noise)).signals[:, samples]
        stops = np.cumsum(np.diff(pieces)[:, 0] + depth)
        segments = np.column_stack([stops - np.diff(pieces)[:, 0], stops])
        rows, fold = rows_of(segments), np.full(len(samples), -1)
        fold[rows] = folds
        measured = signals[:outputs, rows]
        peak = np.abs(measured).max(axis=1)
        spread = np.maximum(measured.var(axis=1), 1e-26 * peak**2 + 1e-290)
        # A start that no lag reads may be a gap.
        signals = np.ascontiguousarray(np.nan_to_num(signals))
        starts = signals[:outputs, segments[:, :1] - np.arange(1, min(depth, state) + 1)].swapaxes(
            0, 1
        )
        bound = DIVERGED * np.where(peak > 0, peak, 1.0)
        data, spans, bounds = map(torch.from_numpy, (signals, segments, bound))
        course = kernels.Course(data, spans, bounds, depth)
        tensors = (torch.from_numpy(part.copy()) for part in (fold, starts, spread))
        return cls(records, pieces, limits, course, *tensors)

    @property
    def rows(self) -> int:
        """How many samples are simulated."""
        return int(np.diff(self.pieces).sum())

    def starts_from(self, other: Shooting | None, fitted: Tensor | None) -> Tensor:
        """Starts for these pieces: the other's fitted ones where they coincide, else measured."""
        starts = self.measured_starts.clone()
        if other is not None and fitted is not None:
            _, here, there = np.intersect1d(self.pieces[:, 0], other.pieces[:, 0], True, True)
            starts[here] = fitted[there]
        return starts

    def batch(self, models: Sequence[Model], starts: Sequence[Tensor] | None = None) -> Batch:
        """Models with every coefficient free, from these starts or else the measured ones."""
        coef, signal, lag, *_ = population_of(models, self.records.names)
        outputs = self.records.outputs
        limits = np.array([limits_of(m, self.records, self.limits).of(outputs) for m in models])
        sizes = np.array([[len(equation) for equation in model] for model in models])
        return Batch(
            coef,
            signal,
            lag,
            torch.from_numpy(limits),
            torch.stack(list(starts))
            if starts
            else self.measured_starts.expand(len(models), -1, -1, -1),
            torch.from_numpy(np.arange(coef.shape[2]) < sizes[..., None]),
            signal.new_full((len(models),), -1),
        )

    def run(self, batch: Batch) -> Tensor:
        """The simulated outputs, shape (agents, outputs, samples); NaN once diverged."""
        return kernels.simulate(batch.population, self.course, trace=True).trace

    def squared_errors(self, trace: Tensor) -> Tensor:
        """Like the trace: zero before a piece, and huge where a run has diverged."""
        squares = (trace - self.course.signals[: trace.shape[1]]).square_()
        return squares.masked_fill_(self.fold < 0, 0.0).nan_to_num_(1e300, 1e300)

    def fitted_rows(self, batch: Batch) -> Tensor:
        """Which samples each agent is fitted on, shape (agents, samples)."""
        return (self.fold >= 0) & (self.fold != batch.without[:, None])

    def trust(self, simulated: Tensor, one_step: Tensor) -> Tensor:
        """How many residuals a measured start is worth, from both relative errors, (outputs,).

        A sensor's noise is at most the one-step error. Where runs err by more than that, a start
        that was free to move would only soak up the model's faults.
        """
        return (simulated.clamp(max=1) / one_step.clamp(min=1e-30)).clamp(min=1)

    def errors(self, batch: Batch) -> Tensor:
        """Each output's mean squared error as a share of its variance, (agents, outputs)."""
        return kernels.simulate(batch.population, self.course).sse / (self.rows * self.spread)

    def residuals(self, batch: Batch) -> np.ndarray:
        """Measured less simulated outputs, shape (agents, outputs, rows)."""
        trace = self.run(batch)
        return (self.course.signals[: trace.shape[1]] - trace)[..., self.fold >= 0].numpy()

    def linearised(
        self, batch: Batch, trace: Tensor, weights: Tensor, trust: Tensor | None
    ) -> NormalEquations:
        """The normal equations about each agent's run, with outputs weighed (agents, outputs).

        ``trust``, of the same shape, is how many residuals a start's measurement is worth. Without
        it the starts stay as they are.
        """
        on_start = weights if trust is None else weights * trust.sqrt()
        return normal_equations(
            batch.population,
            batch.free,
            trust is not None,
            self.course,
            trace,
            Weights(weights, on_start, self.fitted_rows(batch)),
        )
