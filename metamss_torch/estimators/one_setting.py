"""The search of one setting, whose folds wait until something asks for them."""

from __future__ import annotations

import functools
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
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request, variables_of
from ..validation.folds import Fold, HeldOut, folds_of
from ..validation.tasks import Task
from . import fit_warnings
from .algorithms import algorithm_of
from .search_arguments import search_method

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
    estimator: Any, task: Task, records: Records, requests: Sequence[Request], method: Method
) -> tuple[Outcome, DeferredFolds | None]:
    """Search all the records now, and prepare the folds if the algorithm has any."""
    began, runner = time.monotonic(), method.runner
    outcome = Fold(0, (0, 0), records).search(task, requests, method)
    assert outcome is not None
    if not algorithm_of(estimator).folds:
        return outcome, None
    # The estimator's arguments may change before the folds run, and its results are not needed.
    later = SimpleNamespace(**{k: v for k, v in vars(estimator).items() if k == k.strip("_")})
    later.checkpoint, later.random_state, refine = None, runner.seed, method.refine
    stopped = runner.stop.reason is not None
    seconds = min(time.monotonic() - began, runner.stop.seconds) if stopped else runner.stop.seconds

    def search() -> HeldOut:
        variables = variables_of(records.names, [request.lags for request in requests])
        folds, hurried = folds_of(records, variables, FOLDS), []

        def in_fold(fold: Fold, method: Method) -> Outcome | None:
            method.runner.stop.allow(seconds / len(folds))
            found = fold.search(task, requests, method)
            if method.runner.stop.interrupted:  # nothing is kept, so the next call starts anew
                raise KeyboardInterrupt
            hurried.append(method.runner.stop.reason)
            return found

        with search_method(later, records, requests, refine, quietly=True) as method:
            method.runner.progress.title = "validating, "
            method.runner.progress.enter("searching", 1)
            # They share one clock, so folds with a time limit take turns.
            at_once = method.at_once(records, requests) if seconds == np.inf else 1
            each = method.together([functools.partial(in_fold, fold) for fold in folds], at_once)
            outcomes = {fold: found for fold, found in zip(folds, each, strict=True) if found}
            held_out = HeldOut(task, records, outcomes, outcome.horizon, len(folds))
            model = task.defined(outcome.models[0], records, outcome.states)
            fit_warnings.warn_of_folds(model, held_out)
        if any(hurried) and not stopped:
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
