"""What every stage shares: the rows that models are run over, and a model's record so far."""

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
from ..equations.validation import FOLDS, blocks_of
from ..records import Records, rows_of
from ..records.limits import MARGIN, Limits
from ..records.records import count_rows, cut, spans_of, thinned
from ..records.sparse import as_measured
from ..search.method import Method
from ..search.request import Request
from ..search.sharing import variables_of
from ..terms import Equation, Term
from .simulator import MOST_ROWS, sampled


class Trial(NamedTuple):
    """A model on its way through the pipeline. Errors are mean squares over the variance."""

    model: Model
    cost: np.ndarray  # (outputs, 2): of each equation's linear terms, and of its products
    refined: tuple[bool, ...] = (False,)  # for each equation
    pieces: int = 1  # what the records were cut into for its starts
    starts: Tensor | None = None  # (pieces, outputs, lags), if they were fitted
    folds: tuple[np.ndarray, ...] = ()  # for each output, (folds, terms): fitted without each block
    error: np.ndarray = np.empty(0)  # (outputs,): what the latest stage ranks it by
    held_out: np.ndarray | None = None  # (outputs,): of the folds, each on its own block
    setting: int = 0  # the index of the setting that proposed it
    fold: int | None = None  # the block that it must not be fitted to, if any

    @property
    def size(self) -> int:
        """The number of terms."""
        return sum(map(len, self.model))

    @property
    def terms(self) -> tuple[tuple[Term, ...], ...]:
        """Each equation's terms."""
        return tuple(equation.terms for equation in self.model)

    def without(self, fold: int) -> Model:
        """The model as it was fitted without a block."""
        pairs = zip(self.model, self.folds, strict=True)
        return tuple(Equation(equation.terms, coef[fold]) for equation, coef in pairs)

    @property
    def band(self) -> int:
        """A class of sizes that lie within a quarter of each other."""
        return int(np.log(max(self.size, 1)) / np.log(1.25))

    @property
    def polynomial(self) -> bool:
        """Whether no term applies a function."""
        return not any(term.functions for equation in self.model for term in equation.terms)

    @property
    def linear(self) -> bool:
        """Whether no term is a product or a function."""
        return all(term.linear for equation in self.model for term in equation.terms)


def first_of_each(trials: Iterable[Trial], *traits: str) -> list[Trial]:
    """The first trial with each combination of these traits."""
    first: dict[tuple, Trial] = {}
    for trial in trials:
        first.setdefault(tuple(getattr(trial, trait) for trait in traits), trial)
    return list(first.values())


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows that models are compared on, and how."""

    records: Records
    segments: np.ndarray
    variables: np.ndarray  # (variables, 2): every signal and lag that a candidate reads
    limits: Limits
    device: torch.device = CPU
    folds: int = FOLDS
    several: bool = False  # settings are compared
    positive: frozenset[str] = frozenset()  # the signals that a candidate needs to be so
    horizon: int | None = None  # how far ahead models are judged; None for a free run
    # Effective sample sizes that are known, with the trial that each belongs to.
    known_sizes: dict[tuple[int, int], tuple[Trial, np.ndarray]] = field(
        default_factory=dict, init=False
    )
    _prepared: dict[int, Shooting] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, records: Records, requests: Sequence[Request], limits: Limits, method: Method
    ) -> Problem:
        """The rows at which every candidate of every output is known, or a spread of them."""
        variables = variables_of(records.names, [request.lags for request in requests])
        segments = thinned(records.segments(variables), MOST_ROWS)
        functions = [f for r in requests for term in r.applied + r.include for f in term.functions]
        positive = frozenset(f.name for f in functions if f.needs_a_positive_signal)
        several = bool(method.shared)
        return cls(
            records, segments, variables, limits, method.device, method.folds, several, positive
        )

    def focus(self, output: str) -> Problem:
        """The same rows for one output, with the others taken as measured."""
        # Measured outputs may stray past a stated limit, and are not to be held like inputs.
        others = set(self.records.outputs) - {output}
        ranges = {name: own for name, own in self.limits.ranges.items() if name not in others}
        limits = replace(self.limits, ranges=ranges)
        return replace(self, records=self.records.focus(output), limits=limits)

    @property
    def depth(self) -> int:
        """The longest lag."""
        return int(self.variables[:, 1].max())

    @property
    def pieces(self) -> int:
        """Into how many pieces the horizon cuts the records."""
        return -(-self.rows // self.horizon) if self.horizon else 1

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
        return np.array([max(self.records.effective_rows(rows[own]), 1) for own in self.known])

    @cached_property
    def blocks(self) -> np.ndarray:
        """The start and stop of each block of rows that is held out in turn, shape (folds, 2)."""
        return blocks_of(self.rows, self.folds)

    @property
    def spans(self) -> np.ndarray:
        """The same blocks as samples of the records."""
        return spans_of(rows_of(self.segments), self.blocks)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each output's variance, shape (outputs,)."""
        return self.in_pieces(1).spread.cpu().numpy()

    @cached_property
    def sample(self) -> Problem:
        """The part of a long problem that models are screened on."""
        segments = sampled(self.segments)
        return self if segments is self.segments else replace(self, segments=segments)

    @cached_property
    def stretched(self) -> Problem:
        """The same records with every signal further from its mean: about halfway to its limits."""
        levels = self.records.levels()[:, None]
        signals = levels + (1 + MARGIN) * (self.records.signals - levels)
        for name in self.positive:
            row = self.records.names.index(name)
            signals[row] = np.maximum(signals[row], self.records.signals[row] / 2)
        return replace(self, records=replace(self.records, signals=signals))

    def in_pieces(self, count: int) -> Shooting:
        """Runs over the segments, cut into about this many pieces."""
        if count not in self._prepared:
            pieces = cut(self.segments, count)
            self._prepared[count] = Shooting.of(
                self.records, pieces, self.depth, self.limits, self.device
            )
        return self._prepared[count]

    def batch(self, trials: Sequence[Trial], count: int, measured: bool = False) -> Batch:
        """Trials on so many pieces, from their fitted starts where they have them."""
        shooting = self.in_pieces(count)
        batch = shooting.batch([trial.model for trial in trials])
        if folds := [trial.fold for trial in trials if trial.fold is not None]:  # all or none
            spans = shooting.spans(self.blocks)[folds]
            batch = batch._replace(held_out=torch.as_tensor(spans, device=self.device))
        fitted = {i: t.starts for i, t in enumerate(trials) if not (measured or t.starts is None)}
        for pieces in {trials[i].pieces for i in fitted}:
            own = [i for i in fitted if trials[i].pieces == pieces]
            starts = torch.stack([fitted[i] for i in own])
            batch.starts[own] = shooting.starts_from(self.in_pieces(pieces), starts)
        return batch
