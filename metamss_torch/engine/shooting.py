"""The simulation error of a population on pieces of the records, each from its own start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..devices.memory import CPU
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import spans_of
from ..terms import Equation
from .constraints import Constraints
from .population import DIVERGED, Model, limits_of, population_of
from .tracking import Tracker

_STATE = 20  # samples; the work of fitting a start grows with their square


class Batch(NamedTuple):
    """Models as a `kernels.Population`, and what is fitted in each."""

    coef: Tensor
    signal: Tensor
    lag: Tensor
    limits: Tensor
    starts: Tensor
    held_out: Tensor
    functions: Tensor
    free: Tensor  # (agents, outputs, terms), bool: the coefficients that may move

    @property
    def population(self) -> kernels.Population:
        """The agents as a kernel runs them, without the mask of free coefficients."""
        return kernels.Population(*self[:-1])

    @property
    def columns(self) -> int:
        """The most free coefficients in an agent."""
        return int(self.free.sum((1, 2)).max())

    def take(self, index: Tensor) -> Batch:
        """A batch of the agents at ``index``."""
        return Batch(*(part.index_select(0, index) for part in self))

    def repeated(self, count: int) -> Batch:
        """A batch with each agent ``count`` times in a row."""
        return self.take(torch.arange(count * len(self.coef), device=self.coef.device) // count)

    def models(self, like: Sequence[Model]) -> list[Model]:
        """Each agent as a model, with the terms of its counterpart in ``like``."""
        return [
            tuple(
                Equation(e.terms, row[: len(e)].copy()) for e, row in zip(model, coef, strict=True)
            )
            for model, coef in zip(like, self.coef.cpu().numpy(), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Shooting:
    """Pieces of the records laid end to end, each after the samples that it starts from."""

    records: Records
    pieces: np.ndarray  # (pieces, 2): start and stop in the records
    limits: Limits
    run_data: kernels.RunData
    samples: np.ndarray  # (rows,): where each simulated sample lies in the run data
    measured_starts: Tensor  # (pieces, outputs, lags)
    spread: Tensor  # (outputs,): each output's variance
    tracker: Tracker | None = None  # if errors count against a level
    constraints: Constraints | None = None  # whose misfit counts as an error at every sample

    @classmethod
    def of(
        cls,
        records: Records,
        pieces: np.ndarray,
        depth: int,
        limits: Limits,
        device: torch.device = CPU,
        state: int = _STATE,
    ) -> Shooting:
        """Prepare runs with lags up to ``depth``. Outputs that are NaN are not scored.

        A start holds the latest ``state`` samples. Any before those are taken as measured.
        """
        depth = max(depth, int(records.level is not None))
        outputs, sizes = len(records.outputs), pieces[:, 1] - pieces[:, 0]
        known = limits.on_inputs(records.with_noise(records.noise)).signals
        taken, stops = rows_of(pieces - [depth, 0]).clip(min=0), np.cumsum(sizes + depth)
        signals, weights = known.take(taken, 1), records.scoring(rows_of(pieces))
        segments = np.column_stack([stops - sizes, stops])
        rows = rows_of(segments)
        measured = signals[:outputs].take(rows, 1)
        if (gaps := np.isnan(signals)).any():
            signals[gaps] = 0  # a start that no lag reads may be a gap
            signals[:outputs, rows] = measured
            measured = np.where(np.isnan(measured), records.levels()[:outputs, None], measured)
        peak = np.abs(measured).max(axis=1)
        peak[peak == 0] = 1
        spread = np.maximum(measured.var(axis=1), 1e-26 * peak**2 + 1e-280)
        starts = signals[:outputs, segments[:, :1] - np.arange(1, min(depth, state) + 1)]
        arrays = signals, DIVERGED * peak
        data, bounds, first, variances = (
            torch.as_tensor(np.ascontiguousarray(part), device=device)
            for part in (*arrays, starts.swapaxes(0, 1), spread)
        )
        on_sample = None if weights is None else data.new_tensor(weights.take(taken, 1))
        run_data = kernels.RunData(data, segments, bounds, depth, on_sample)
        tracker = None
        if records.level is not None:
            tracker = Tracker.of(run_data, records.level.take(taken, 1), records.level_gains)
        known_of = Constraints.of(records)
        return cls(records, pieces, limits, run_data, rows, first, variances, tracker, known_of)

    @property
    def rows(self) -> int:
        """How many samples are simulated."""
        return len(self.samples)

    def starts_from(self, other: Shooting, fitted: Tensor) -> Tensor:
        """Starts for these pieces: ``other``'s ``fitted`` ones where they coincide, else measured.

        Both have shape (agents, pieces, outputs, lags).
        """
        if other is self:
            return fitted
        _, here, there = np.intersect1d(self.pieces[:, 0], other.pieces[:, 0], True, True)
        starts = self.measured_starts.repeat(len(fitted), 1, 1, 1)
        starts[:, here] = fitted[:, there]
        return starts

    def batch(self, models: Sequence[Model]) -> Batch:
        """A batch of models with all coefficients free, nothing held out and measured starts."""
        records, device = self.records, self.spread.device
        coef, signal, lag, *_, functions = population_of(models, records.names, device)
        limits = np.array([limits_of(m, records, self.limits).of(records.outputs) for m in models])
        sizes = np.array([[len(equation) for equation in model] for model in models])
        return Batch(
            coef,
            signal,
            lag,
            torch.as_tensor(limits, device=device),
            self.measured_starts.repeat(len(models), 1, 1, 1),
            lag.new_zeros(len(models), 2),
            functions,  # type: ignore[arg-type]
            torch.as_tensor(np.arange(coef.shape[2]) < sizes[..., None], device=device),
        )

    def spans(self, blocks: np.ndarray) -> np.ndarray:
        """Where blocks of rows start and stop in the run data. Both have shape (folds, 2)."""
        return spans_of(self.samples, blocks)

    def by_folds(self, batch: Batch, blocks: np.ndarray) -> Batch:
        """Each agent once for each block of rows, shape (folds, 2), with that block held out."""
        spans = np.tile(self.spans(blocks), (len(batch.coef), 1))
        held_out = torch.as_tensor(spans, device=self.spread.device)
        return batch.repeated(len(blocks))._replace(held_out=held_out)

    def run(self, batch: Batch, trace: bool = False) -> kernels.Run:
        """Each agent's squared errors and, if asked for, its simulated outputs."""
        run = self._run(batch, trace)
        if self.constraints is None:
            return run
        return run._replace(sse=run.sse + self.rows * self.constraints.misfit(batch.population))

    def _run(self, batch: Batch, trace: bool) -> kernels.Run:
        if self.tracker:
            return self.tracker.run(batch.population, trace)
        return kernels.simulate(batch.population, self.run_data, trace=trace)

    def errors(self, batch: Batch) -> Tensor:
        """Each output's mean squared error as a share of its variance, (agents, outputs)."""
        return self.relative(self.run(batch).sse)

    def relative(self, sse: Tensor) -> Tensor:
        """Squared errors as shares of the variance. Both have shape (agents, outputs)."""
        return sse / (self.rows * self.spread)

    def residuals(self, batch: Batch) -> np.ndarray:
        """Measured less simulated outputs, as weighed; shape (agents, outputs, rows)."""
        trace, outputs = self._run(batch, True).trace, len(self.spread)
        data, compared = self.run_data, slice(outputs)
        if self.tracker:
            data, compared = self.tracker.run_data, slice(outputs, 2 * outputs)
        residuals = data.signals[compared] - trace[:, compared]
        if data.weights is not None:
            residuals *= data.weights[compared].sqrt()
        result = residuals.cpu().numpy().take(self.samples, 2)
        return np.roll(result, -1, axis=2) if self.tracker else result  # which runs a sample late

    def linearised(
        self,
        batch: Batch,
        columns: int,
        weights: Tensor,
        trust: Tensor | None,
        trace: Tensor | None = None,
    ) -> kernels.NormalEquations:
        """The normal equations about each agent's run, with error ``weights``, (agents, outputs).

        ``trust``, shape (outputs,), is how many residuals a start's measurement is worth. Without
        it the starts stay as they are. The runs are made, unless their ``trace`` is given.
        """
        on_start = None if trust is None else weights * trust
        unknowns = kernels.Unknowns(batch.free, columns, weights, on_start)
        trace = self._run(batch, True).trace if trace is None else trace
        if self.tracker:
            return self.tracker.linearised(batch.population, trace, unknowns)
        return kernels.normal_equations(batch.population, self.run_data, trace, unknowns)
