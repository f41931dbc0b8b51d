"""The rows that one search runs its models over, and what it knows of each model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import CPU
from ..engine.population import Model
from ..engine.shooting import Batch, Shooting
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import count_rows, cut
from ..records.sparse import as_measured
from ..terms import Term
from .simulator import sampled


class Proposal(NamedTuple):
    """A model that a search is considering."""

    model: Model
    cost: np.ndarray  # (outputs,): the summed cost of each equation's terms
    refined: tuple[bool, ...] = (False,)  # for each equation
    pieces: int = 1  # what the records were cut into for its starts
    starts: Tensor | None = None  # (pieces, outputs, lags), if they were fitted
    error: np.ndarray = np.empty(0)  # (outputs,): the latest mean square, over the variance
    white: bool = False  # that error, of a run over whole records, is just a sensor's noise

    @property
    def size(self) -> int:
        """The number of terms."""
        return sum(map(len, self.model))

    @property
    def terms(self) -> tuple[tuple[Term, ...], ...]:
        """Each equation's terms."""
        return tuple(equation.terms for equation in self.model)

    @property
    def band(self) -> int:
        """The number of its size class. Sizes in one class lie within a quarter of each other."""
        return int(np.log(max(self.size, 1)) / np.log(1.25))


def first_of_each(proposals: Iterable[Proposal], trait: str) -> list[Proposal]:
    """The first proposal with each value of an attribute."""
    first: dict[object, Proposal] = {}
    for proposal in proposals:
        first.setdefault(getattr(proposal, trait), proposal)
    return list(first.values())


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows that models are compared on, ready to be simulated."""

    records: Records
    segments: np.ndarray
    depth: int  # the longest lag
    limits: Limits
    device: torch.device = CPU
    _shootings: dict[int, Shooting] = field(default_factory=dict, init=False)

    def focus(self, output: str) -> Problem:
        """The problem for one output, on the same rows, with the other outputs as measured."""
        # Measured outputs may stray past a stated limit, and are not to be held like inputs.
        others = set(self.records.outputs) - {output}
        ranges = {name: pair for name, pair in self.limits.ranges.items() if name not in others}
        limits = replace(self.limits, ranges=ranges)
        return replace(self, records=self.records.focus(output), limits=limits)

    @cached_property
    def rows(self) -> int:
        """How many samples are simulated."""
        return count_rows(self.segments)

    @cached_property
    def known(self) -> np.ndarray:
        """Where each output is measured, and not bridged or assumed; shape (outputs, rows)."""
        return ~np.isnan(as_measured(self.records)[:, rows_of(self.segments)])

    @cached_property
    def effective_rows(self) -> np.ndarray:
        """How many samples of equal weight each output's measurements are worth, (outputs,)."""
        rows = rows_of(self.segments)
        return np.array([max(self.records.effective_rows(rows[mask]), 1) for mask in self.known])

    @cached_property
    def variance(self) -> np.ndarray:
        """Each output's variance, shape (outputs,)."""
        return self.in_pieces(1).spread.cpu().numpy()

    @cached_property
    def sample(self) -> Problem:
        """The part of a long problem that models are screened on."""
        segments = sampled(self.segments)
        return self if segments is self.segments else replace(self, segments=segments)

    def in_pieces(self, count: int) -> Shooting:
        """Runs over the segments, cut into about this many pieces."""
        if count not in self._shootings:
            pieces = cut(self.segments, count)
            self._shootings[count] = Shooting.of(
                self.records, pieces, self.depth, self.limits, self.device
            )
        return self._shootings[count]

    def batch(self, proposals: Sequence[Proposal], count: int) -> Batch:
        """The proposals as a batch on ``count`` pieces, from any starts that were fitted."""
        shooting = self.in_pieces(count)
        batch = shooting.batch([proposal.model for proposal in proposals])
        fitted = {i: p.starts for i, p in enumerate(proposals) if p.starts is not None}
        for pieces in {proposals[i].pieces for i in fitted}:
            agents = [i for i in fitted if proposals[i].pieces == pieces]
            starts = torch.stack([fitted[i] for i in agents])
            batch.starts[agents] = shooting.starts_from(self.in_pieces(pieces), starts)
        return batch

    def simulated(self, proposals: Sequence[Proposal], pieces: int = 1) -> list[Proposal]:
        """The proposals with their free-run error on records cut into ``pieces``."""
        errors = self.in_pieces(pieces).errors(self.batch(proposals, pieces)).cpu().numpy()
        return [p._replace(error=error) for p, error in zip(proposals, errors, strict=True)]
