"""Folds: the records without one block's outputs, and a model's run over that block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fitting.blocks import blocks_of
from ..fitting.bridging import estimated
from ..fitting.free_run import readable_segments
from ..model.core.definition import Definition
from ..model.core.intervals import Bands
from ..model.reports.calibration import bands_of
from ..model.reports.statistics import Validation
from ..model.running.hidden import estimated_for_scoring, levels_before
from ..records import Records, rows_of
from ..records.runs import count_rows, spans_of
from ..records.sparse import as_measured
from ..search.outcome import Outcome
from .tasks import Task


@dataclass(frozen=True, eq=False)
class Fold:
    """A block of time, and records that know nothing of its outputs."""

    number: int  # from 1; 0 stands for all the data, with an empty block
    span: tuple[int, int]
    records: Records


def folds_of(records: Records, variables: np.ndarray, count: int) -> list[Fold]:
    """Make ``count`` folds, whose blocks share the rows where these (signal, lag) pairs exist."""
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


class _Losses(NamedTuple):
    rows: np.ndarray  # (rows,)
    values: np.ndarray  # (outputs, rows), NaN where nothing was measured
    tracked: np.ndarray  # the same where any baseline follows the measurements


def _sums(blocks: Sequence[_Losses], weight: np.ndarray | None) -> np.ndarray:
    """Each block's weighted loss, and its weight; shape (2, blocks, outputs)."""
    sums = []
    for rows, values, _ in blocks:
        shares = ~np.isnan(values) * (1 if weight is None else weight[rows])
        sums.append(np.array([np.nansum(values * shares, axis=1), shares.sum(axis=1)]))
    return np.stack(np.broadcast_arrays(*sums), axis=1) if sums else np.zeros((2, 1, 1))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What the folds found at one setting, and how that does on their blocks."""

    task: Task
    records: Records
    outcomes: dict[Fold, Outcome]
    horizon: int | None
    n_folds: int  # those without an outcome too

    def _on_block(self, fold: Fold, size: int | None) -> _Losses:
        """The losses of a fold's winner, or its model of a size, on the fold's block."""
        model, records = self.defined(fold, size), self.records
        seen, level, _ = estimated_for_scoring(model, records)
        segments = readable_segments(model.equations, seen).clip(*fold.span)
        if not count_rows(segments := segments[segments[:, 0] < segments[:, 1]]):
            return _Losses(np.empty(0, int), np.empty((1, 0)), np.empty((1, 0)))
        (run,) = self.task.runs([model.driven], seen, segments, self.horizon)
        rows = rows_of(segments)
        if not model.baseline:
            return _Losses(rows, *[self.task.losses(run, seen, rows)] * 2)
        levels = levels_before(level, segments), level[:, rows - 1]
        return _Losses(rows, *(self.task.losses(run + offset, records, rows) for offset in levels))

    def defined(self, fold: Fold, size: int | None = None) -> Definition:
        """The definition of a fold's winner, or its model of a size, on the fold's records."""
        outcome = self.outcomes[fold]
        return self.task.defined(outcome.of_size(size), fold.records, outcome.states)

    @cached_property
    def _winners(self) -> list[_Losses]:
        return [self._on_block(fold, None) for fold in self.outcomes]

    @property
    def losses(self) -> np.ndarray:
        """Each winner's mean loss, weighed as in the fit; (folds, outputs), NaN if it has none.

        A drift that no setting can foresee would hide their differences, so it is left out.
        """
        blocks = [block._replace(values=block.tracked) for block in self._winners]
        loss, weight = _sums(blocks, self.task.weight(self.records))
        with np.errstate(invalid="ignore"):
            return loss / weight

    @property
    def fitted_error(self) -> float | np.ndarray:
        """The winners' error over all the blocks, weighed as in the fit."""
        loss, weight = _sums(self._winners, self.task.weight(self.records)).sum(axis=1)
        return self.task.error(loss / weight)

    def validation(self, size: int | None = None) -> Validation | None:
        """The error over all the blocks: of the winners, or of the models nearest to a size.

        A classifier's is the plain log loss, as its records hold no weights.
        """
        each = self._winners if size is None else [self._on_block(f, size) for f in self.outcomes]
        loss, weight = _sums(each, self.records.weight).sum(axis=1)
        return Validation(self.task.error(loss / weight), self.horizon) if weight.all() else None

    def bands(self, size: int | None = None) -> Bands | None:
        """The intervals from held-out runs of the winners, or of the models nearest to a size."""
        models = [(fold.span, self.defined(fold, size)) for fold in self.outcomes]
        return bands_of(models, self.records)
