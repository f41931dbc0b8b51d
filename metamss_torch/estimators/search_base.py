"""What `MetaMSS` and `MetaMSSCV` share: the beginning of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..model.holding import with_inputs_held
from ..records import Records
from ..records.records import noise_names
from ..search.method import Method, Refine
from ..search.request import Request
from ..terms.lags import Lags, lags_by_signal
from ..validation.tasks import Regression
from .conflicts import warn_of_conflicts
from .knowledge import identity_of, read_knowledge
from .parameters import one_of, read_baseline, read_limits
from .regression_base import NARXRegressor
from .swarm import is_published, search_method
from .training import Training, prepared
from .wandering import warn_of_levels


class SearchRegressor(NARXRegressor):
    """A regressor that runs the Meta-MSS pipeline."""

    elag: Lags
    refine: Refine
    limits: Any
    baseline: str | None
    checkpoint: Any

    def _read(self, X: Any, y: Any, lengths: Any, sample_weight: Any, steady: Any) -> Training:
        data = self._given(X, y, lengths, sample_weight)
        noise = noise_names(len(data.records.outputs), data.records.names)
        if any(map(len, lags_by_signal(self.elag, noise, "elag", 1).values())):
            records = data.records.with_noise(noise)
            data = data._replace(records=records, given=records)
        data = prepared(self, data)
        knowledge = read_knowledge(self, steady, data.records)
        return data._replace(records=data.records.knowing(knowledge))

    def _warn_of_causes(
        self,
        task: Regression,
        records: Records,
        requests: Sequence[Request],
        method: Method,
        horizon: int | None,
    ) -> None:
        """Say if the model's error comes from the knowledge, or else from a level that wanders."""
        model = self.model_._definition
        if not (warn_of_conflicts(model, task, records, requests, method) or horizon):
            warn_of_levels(model, records)

    @contextmanager
    def _searching(
        self, data: Training, requests: Sequence[Request], **more: Any
    ) -> Iterator[tuple[Training, Regression, Method]]:
        """The data as a model will see them, how they are searched, and the means of one fit."""
        refine, records = one_of("refine", self.refine, ("auto", True, False)), data.records
        limits = read_limits(self.limits, records, is_published(self))
        baseline = read_baseline(self.baseline, limits, records)
        held = with_inputs_held(limits, records)
        if self.checkpoint is not None:
            more |= data.identity | ({} if self.limits == "auto" else {"limits": limits.as_given()})
            more |= identity_of(records.knowledge)
        with search_method(self, records, requests, refine, **more) as method:
            yield data._replace(records=held), Regression(limits, data.flat, baseline), method
