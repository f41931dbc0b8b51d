"""What `MetaMSS` and `MetaMSSCV` share: a fit's beginning and its end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..alerts import warn
from ..model.holding import with_inputs_held
from ..model.statistics import Validation
from ..model.summary import judged_by
from ..records import Records
from ..records.limits import Limits
from ..records.records import noise_names
from ..regression.importance import deferred_rises
from ..regression.pipeline import Identified
from ..regression.problem import Trial
from ..regression.specification import Verdict
from ..search.method import Method, Refine
from ..search.request import Request
from ..terms.lags import Lags, lags_by_signal
from .parameters import one_of, read_limits
from .regression_base import Found, NARXRegressor
from .swarm import is_published, search_method
from .training import Training, prepared


class SearchRegressor(NARXRegressor):
    """A regressor that runs the Meta-MSS pipeline."""

    elag: Lags
    refine: Refine
    limits: Any
    checkpoint: Any

    def _read(self, X: Any, y: Any, lengths: Any, sample_weight: Any) -> Training:
        data = self._given(X, y, lengths, sample_weight)
        noise = noise_names(len(data.records.outputs), data.records.names)
        if any(map(len, lags_by_signal(self.elag, noise, "elag", 1).values())):
            records = data.records.with_noise(noise)
            data = data._replace(records=records, given=records)
        return prepared(self, data)

    @contextmanager
    def _searching(
        self, data: Training, requests: Sequence[Request], **more: Any
    ) -> Iterator[tuple[Records, Limits, Method]]:
        """The records as a model will see them, the limits on offer, and the means of one fit."""
        refine, records = one_of("refine", self.refine, ("auto", True, False)), data.records
        limits = read_limits(self.limits, records, is_published(self))
        held = with_inputs_held(limits, records)
        if self.checkpoint is not None:
            more |= data.identity | ({} if self.limits == "auto" else {"limits": limits.as_given()})
        with search_method(self, records, requests, refine, **more) as method:
            yield held, limits, method

    def _publish(self, found: Identified, data: Training, limits: Limits) -> None:
        spans = [(start, stop) for start, stop in found.ranking.problem.spans.tolist()]
        each = [
            Found(
                trial.model,
                trial.refined,
                _validation(trial, found.horizon),
                [(span, trial.without(i)) for i, span in enumerate(spans) if trial.folds],
            )
            for trial in found.trials
        ]
        self._keep_models(each, data, limits)
        self.model_._rises = deferred_rises(found.ranking.problem, found.trials[0])
        self._keep_histories(found.histories)


def _validation(trial: Trial, horizon: int | None) -> Validation | None:
    if trial.held_out is None:
        return None
    rmse = np.sqrt(trial.held_out)
    return Validation(rmse if len(rmse) > 1 else float(rmse[0]), horizon)


def warn_of_doubts(found: Identified, records: Records) -> None:
    """Say if the winner was not judged by a free run, or did not hold up."""
    winner = found.trials[0]
    driven = any(name in records.inputs for e in winner.model for name in e.signals)
    plausible = found.verdict is not Verdict.REJECTED
    # Nobody expects a free run to follow a time series, or a plant that is known to be chaotic.
    if found.horizon and records.inputs and (found.drifts or not (plausible and driven)):
        cause = (
            "The plant integrates or is unstable, as many under feedback do, so a free run drifts."
            if found.drifts
            else "The inputs explain little of the output in a free run."
        )
        warn(f"{cause} The model was {judged_by(found.horizon)}. Use predict(X, y, steps_ahead).")
    errors = () if winner.held_out is None else winner.held_out
    spreads = np.nanvar(records.measured, axis=1)
    for name, equation, error, spread in zip(
        records.outputs, winner.model, errors, spreads, strict=False
    ):
        if equation.signals and not error < spread:
            warn(
                f"On held-out data, the model of {name!r} does no better than its mean: the "
                f"RMSE is {np.sqrt(error):.3g}, and the standard deviation {np.sqrt(spread):.3g}. "
                "Try other lags, a lower degree or more data."
            )
