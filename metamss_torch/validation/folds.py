"""Folds: the records without one block's outputs, and a model's run over that block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..engine.population import Model
from ..equations.bridging import estimated
from ..equations.folds import blocks_of
from ..equations.free_run import own_segments
from ..model.calibration import bands_of
from ..model.intervals import Bands
from ..model.statistics import Validation
from ..records import Records, rows_of
from ..records.records import count_rows, spans_of
from ..records.sparse import as_measured
from ..search.candidates import TooLittleData
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request
from ..tuning.functions import screened
from .tasks import Task


@dataclass(frozen=True, eq=False)
class Fold:
    """A block of time, and records that know nothing of its outputs."""

    number: int  # from 1; 0 stands for all the data, with an empty block
    span: tuple[int, int]
    records: Records

    def search(
        self, task: Task, requests: Sequence[Request], method: Method, setting: int = 0
    ) -> Outcome | None:
        """The whole search of one setting; ``None`` if what is left cannot support it."""
        method.runner.begin(setting, self.number)
        try:
            requests = screened(self.records, requests, method)
            outcome = task.search(self.records, requests, method)
        except TooLittleData:
            if self.number == 0:
                raise
            return None
        return outcome._replace(n_candidates=requests[0].count)


def folds_of(records: Records, variables: np.ndarray, count: int) -> list[Fold]:
    """So many folds, whose blocks share the rows that these (signal, lag) pairs can be read at."""
    rows, folds = rows_of(records.segments(variables)), []
    for number, (start, stop) in enumerate(spans_of(rows, blocks_of(len(rows), count)).tolist(), 1):
        blind = replace(records, signals=records.signals.copy())
        blind.measured[:] = as_measured(records)
        blind.measured[:, start:stop] = np.nan
        if records.bridged is not None:  # the estimates, too, came from all the outputs
            gaps = records.bridged.copy()
            gaps[:, start:stop] = False
            blind = estimated(replace(blind, bridged=None), gaps)
        folds.append(Fold(number, (start, stop), blind))
    return folds


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What the folds found at one setting, and how that does on their blocks."""

    task: Task
    records: Records
    outcomes: dict[Fold, Outcome]
    horizon: int | None

    def _sums(self, fold: Fold, model: Model) -> np.ndarray:
        """The weighted loss on a fold's block, and the weight; shape (2, outputs)."""
        segments = own_segments(model, self.records).clip(*fold.span)
        if not count_rows(segments := segments[segments[:, 0] < segments[:, 1]]):
            return np.zeros((2, 1))
        definition, rows = self.task.defined(model, fold.records), rows_of(segments)
        run = self.task.run(definition, self.records, segments, self.horizon)
        losses = self.task.losses(run, self.records, rows)
        weight = ~np.isnan(losses) * (
            1 if self.records.weight is None else self.records.weight[rows]
        )
        return np.array([np.nansum(losses * weight, axis=1), weight.sum(axis=1)])

    def _table(self, size: int | None) -> np.ndarray:
        """Those sums for each fold's winner, or its model of a size; (folds, 2, outputs)."""
        each = [self._sums(fold, outcome.of_size(size)) for fold, outcome in self.outcomes.items()]
        return np.array(np.broadcast_arrays(*each)) if each else np.zeros((1, 2, 1))

    @cached_property
    def _winners(self) -> np.ndarray:
        return self._table(None)

    @property
    def losses(self) -> np.ndarray:
        """Each winner's mean loss on its block, shape (folds, outputs); NaN if it has none."""
        with np.errstate(invalid="ignore"):
            return self._winners[:, 0] / self._winners[:, 1]

    def validation(self, size: int | None = None) -> Validation | None:
        """The error over all the blocks: of the winners, or of the models nearest to a size."""
        loss, weight = (self._winners if size is None else self._table(size)).sum(axis=0)
        return Validation(self.task.error(loss / weight), self.horizon) if weight.all() else None

    def bands(self, size: int | None = None) -> Bands | None:
        """The intervals that the same models' runs give."""
        models = [
            (fold.span, self.task.defined(outcome.of_size(size), fold.records))
            for fold, outcome in self.outcomes.items()
        ]
        return bands_of(models, self.records)
