"""The simulation error of a population on pieces of the records, each from its own start."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..devices.memory import CPU
from ..records.runs import spans_of
from ..terms import Equation
from .autocorrelation import effective_sizes
from .constraints import EachConstraints
from .holding import OutputLimits
from .layout import Layout
from .population import DIVERGED, Model, population_across
from .problem import Problem
from .ragged import stacked, taken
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
    search: Tensor
    free: Tensor  # (agents, outputs, terms), bool: the coefficients that may move

    @property
    def population(self) -> kernels.Population:
        """The agents as a kernel runs them, without the mask of free coefficients."""
        return kernels.Population(*self[:-1])

    @property
    def columns(self) -> int:
        """The most free coefficients in an agent."""
        return int(self.free.sum((1, 2)).max())

    def slots(self, columns: int) -> Tensor:
        """Each column's place among an agent's outputs and terms, shape (agents, columns)."""
        return (~self.free).flatten(1).byte().argsort(dim=1, stable=True)[:, :columns]

    def repeated(self, count: int) -> Batch:
        """A batch with each agent ``count`` times in a row."""
        return taken(self, torch.arange(count * len(self.coef), device=self.coef.device) // count)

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
    """Runs over pieces of each search's records."""

    problems: list[Problem]
    layout: Layout
    run_data: kernels.RunData
    rows: Tensor  # (searches,): how many samples are simulated
    measured_starts: Tensor  # (searches, pieces, outputs, lags)
    spread: Tensor  # (searches, outputs): each output's variance
    tracker: Tracker | None  # if errors count against a level
    constraints: EachConstraints | None  # whose misfit counts as an error at every sample

    @classmethod
    def of(
        cls,
        problems: Sequence[Problem],
        counts: int | Sequence[int] = 1,
        device: torch.device = CPU,
        state: int = _STATE,
    ) -> Shooting:
        """Prepare runs over each problem's segments, cut into about its count of pieces.

        Outputs that are NaN are not scored. A start holds the latest ``state`` samples, and any
        before those are taken as measured. All the problems have as many outputs.
        """
        layout, records = Layout.of(problems, counts, state), [p.records for p in problems]
        signals, weights = layout.signals(problems), layout.weights(problems)
        sent, tracker = functools.partial(_sent, device=device), None
        bound = sent([DIVERGED * p.peak for p in problems])
        on_sample = None if weights is None else sent(weights)
        run_data = kernels.RunData(sent(signals), layout.segments, bound, layout.depth, on_sample)
        if records[0].level is not None:
            level, gains = zip(*((own.level, own.level_gains) for own in records), strict=True)
            tracker = Tracker.of(run_data, layout.laid_out(level), np.array(gains), layout.inside)
        starts = sent(layout.starts(signals[:, : bound.shape[1]]))
        rows, spread = sent([float(p.rows) for p in problems]), sent([p.variance for p in problems])
        known = EachConstraints.of(records)
        return cls([*problems], layout, run_data, rows, starts, spread, tracker, known)

    @cached_property
    def _limits(self) -> OutputLimits:
        return OutputLimits.of(self.problems, self.spread.device)

    def starts_from(self, other: Shooting, fitted: Tensor, search: Tensor) -> Tensor:
        """Starts for these pieces: ``other``'s ``fitted`` ones where they coincide, else measured.

        Both have shape (agents, pieces, outputs, lags).
        """
        if other is self:
            return fitted
        place = _sent(self.layout.places_in(other.layout), search.device)[search]
        starts = fitted[torch.arange(len(search), device=search.device)[:, None], place]
        return starts.where(place[..., None, None] >= 0, self.measured_starts[search])

    def batch(self, models: Sequence[Model], search: Sequence[int] | None = None) -> Batch:
        """Models as a batch with all coefficients free. By default each search has one."""
        numbers = (
            np.arange(len(models)) % len(self.problems) if search is None else np.array(search)
        )
        names = [self.problems[number].records.names for number in numbers]
        population = population_across(models, names, device := self.spread.device)
        sizes = np.array([[len(equation) for equation in model] for model in models])
        free = _sent(np.arange(population.coef.shape[2]) < sizes[..., None], device)
        return self.started(population._replace(search=_sent(numbers, device)), free)

    def started(self, population: kernels.Population, free: Tensor) -> Batch:
        """A population within its limits, with nothing held out, and by default measured starts."""
        coef, signal, lag, _, starts, _, functions, search = population
        assert functions is not None
        assert search is not None
        limits = self._limits.taken_by(signal, functions, search)
        nothing = lag.new_zeros(len(coef), 2)
        starts = self.measured_starts[search] if starts is None else starts
        return Batch(coef, signal, lag, limits, starts, nothing, functions, search, free)

    def by_folds(self, batch: Batch, blocks: np.ndarray) -> Batch:
        """One search's agents, once for each block of rows, (folds, 2), with that held out."""
        spans = np.tile(spans_of(np.flatnonzero(self.layout.inside), blocks), (len(batch.coef), 1))
        return batch.repeated(len(blocks))._replace(held_out=_sent(spans, self.spread.device))

    def run(self, batch: Batch, trace: bool = False) -> kernels.Run:
        """Each agent's squared errors and, if asked for, its simulated outputs."""
        run = self._run(batch, trace)
        if self.constraints is None:
            return run
        misfit = self.constraints.misfit(batch.population)
        return run._replace(sse=run.sse + self.rows[batch.search, None] * misfit)

    def _run(self, batch: Batch, trace: bool) -> kernels.Run:
        if self.tracker:
            return self.tracker.run(batch.population, trace)
        return kernels.simulate(batch.population, self.run_data, trace=trace)

    def errors(self, batch: Batch) -> Tensor:
        """Each output's mean squared error as a share of its variance, (agents, outputs)."""
        return self.relative(self.run(batch).sse, batch.search)

    def relative(self, sse: Tensor, search: Tensor) -> Tensor:
        """Squared errors as shares of the variance. Both have shape (agents, outputs)."""
        return sse / (self.rows[:, None] * self.spread)[search]

    def _misses(self, batch: Batch) -> Tensor:
        """Measured less simulated outputs, as weighed; shape (agents, outputs, samples)."""
        trace, outputs = self._run(batch, True).trace, self.spread.shape[1]
        data, compared = self.run_data, slice(outputs)
        if self.tracker:
            data, compared = self.tracker.run_data, slice(outputs, 2 * outputs)
        misses = data.signals[batch.search, compared] - trace[:, compared]
        if data.weights is None:
            return misses
        weights = data.weights[batch.search, compared]
        if self.tracker:  # which runs a sample late
            return (misses * weights.sqrt()).where(weights > 0, 0.0).roll(-1, 2)
        return misses * weights.sqrt()

    def residuals(self, batch: Batch) -> list[np.ndarray]:
        """Each agent's measured less simulated outputs, as weighed; shape (outputs, rows)."""
        each = zip(self._misses(batch).cpu().numpy(), batch.search.tolist(), strict=True)
        return [misses[:, self.layout.inside[search]] for misses, search in each]

    @cached_property
    def _measurements(self) -> tuple[Tensor, ...]:
        """The measured samples, (searches, outputs, most); their counts; and their worth."""
        pairs = zip(self.layout.inside, self.problems, strict=True)
        samples = [np.flatnonzero(inside)[known] for inside, p in pairs for known in p.known]
        shape, worth = self.spread.shape, [1.0 * p.effective_rows for p in self.problems]
        parts = stacked(samples).reshape(*shape, -1), np.reshape([*map(len, samples)], shape), worth
        return tuple(_sent(part, self.spread.device) for part in parts)

    @property
    def effective_rows(self) -> Tensor:
        """How many samples of equal weight each output's measurements are worth, like `spread`."""
        return self._measurements[2]

    def independent_samples(self, batch: Batch) -> Tensor:
        """How many independent samples each agent's residuals hold, shape (agents, outputs)."""
        samples, counts, worth = (part[batch.search] for part in self._measurements)
        sizes = effective_sizes(self._misses(batch).gather(2, samples).nan_to_num_(), counts)
        return worth * (sizes / counts).where(counts > 0, 1.0)

    def linearised(
        self,
        batch: Batch,
        columns: int,
        weights: Tensor,
        trust: Tensor | None,
        trace: Tensor | None = None,
        notes: dict | None = None,
    ) -> kernels.NormalEquations:
        """The normal equations about each agent's run, with error ``weights``, (agents, outputs).

        ``trust``, shape (searches, outputs), is how many residuals a start's measurement is worth.
        Without it the starts stay as they are. The runs are made, unless their ``trace`` is given.
        """
        on_start = None if trust is None else weights * trust[batch.search]
        unknowns = kernels.Unknowns(batch.free, columns, weights, on_start, notes)
        trace = self._run(batch, True).trace if trace is None else trace
        if self.tracker:
            return self.tracker.linearised(batch.population, trace, unknowns)
        return kernels.normal_equations(batch.population, self.run_data, trace, unknowns)


def _sent(values: np.ndarray | list, device: torch.device) -> Tensor:
    return torch.as_tensor(np.ascontiguousarray(values), device=device)
