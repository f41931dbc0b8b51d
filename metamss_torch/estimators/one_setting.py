"""The search of one setting, whose folds wait until something asks for them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..alerts import warn
from ..fitting.blocks import FOLDS
from ..model import NARXModel
from ..model.core.intervals import Bands
from ..model.reports.statistics import Validation
from ..records import Records
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..search.request import Request, variables_of
from ..selection.folds import HeldOut, folds_of
from ..selection.population import search_all, search_one
from ..selection.tasks import Task
from . import fit_warnings
from .algorithms import algorithm_of
from .search_arguments import search_context

# A model is doubtful with this share of a constant's error, or with fewer samples for each term.
_POOR, _SAMPLES = 0.9, 10


@dataclass(eq=False)
class DeferredFolds:
    """The folds of one setting, which are searched when they are first needed."""

    search: Callable[[], HeldOut]
    stopped: bool = False  # the fit was cut short

    @classmethod
    def of(cls, held_out: HeldOut) -> DeferredFolds:
        """Wrap folds that have been searched already."""
        return cls(lambda: held_out)

    @cached_property
    def _held_out(self) -> HeldOut:
        return self.search()

    def validation(self, size: int | None = None) -> Validation | None:
        """The held-out error of the winner, or of the model of a size."""
        return self._held_out.validation(size)

    def bands(self, size: int | None = None) -> Bands | None:
        """The held-out intervals of the winner, or of the model of a size."""
        return self._held_out.bands(size)


def search_one_setting(
    estimator: Any, task: Task, records: Records, requests: Sequence[Request], context: Context
) -> tuple[Outcome, DeferredFolds | None]:
    """Search all the records now, and prepare the folds if the algorithm has any."""
    began, stop = time.monotonic(), context.stop
    outcome = search_one(task, Search(records, requests), context)
    if not algorithm_of(estimator).folds:
        return outcome, None
    # The estimator's arguments may change before the folds run, and its results are not needed.
    later = SimpleNamespace(**{k: v for k, v in vars(estimator).items() if k == k.strip("_")})
    later.checkpoint, later.random_state, refine = None, context.seed, context.refine
    stopped = stop.reason is not None
    seconds = min(time.monotonic() - began, stop.seconds) if stopped else stop.seconds

    def search() -> HeldOut:
        variables = variables_of(records.names, [request.lags for request in requests])
        folds = {Place(0, fold.number): fold for fold in folds_of(records, variables, FOLDS)}
        with search_context(later, records, requests, refine, quietly=True) as context:
            context.progress.title = "validating, "
            context.stop.allow(seconds)
            found = search_all(
                task, {p: Search(f.records, requests) for p, f in folds.items()}, context
            )
            if context.stop.interrupted:  # nothing is kept, so the next call starts anew
                raise KeyboardInterrupt
            outcomes = {folds[place]: own for place, own in found.items()}
            held_out = HeldOut(task, records, outcomes, outcome.horizon, len(folds))
            model = task.defined(outcome.models[0], records, outcome.states)
            fit_warnings.warn_of_folds(model, held_out)
        if context.stop.reason and not stopped:
            warn(
                "max_time ran out in the folds, so the held-out error and the intervals are "
                "those of incomplete searches. The model's own search was complete.",
                ConvergenceWarning,
            )
        return held_out

    return outcome, DeferredFolds(search, stopped)


def check_one_setting(
    model: NARXModel, outcome: Outcome, held_out: DeferredFolds | None, task: Task, records: Records
) -> None:
    """Warn of doubts, and run the folds at once if the model is a doubtful one."""
    if held_out is None:
        return
    definition = model._definition
    fit_warnings.warn_of_horizon(definition, outcome, outcome.horizon)
    fit_warnings.warn_of_clocks(definition, records)
    plain = task.constant_error(records)
    poor = definition.variables and not outcome.horizon and np.any(model.error > _POOR * plain)
    few = (records.age >= model.max_lag).sum() < _SAMPLES * max(map(len, definition.equations))
    if (poor or few) and not held_out.stopped and held_out.validation() is None:
        fit_warnings.warn_if_unchecked(records)
