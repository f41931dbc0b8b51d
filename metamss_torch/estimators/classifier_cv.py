"""Meta-MSS for classification, with no lags or degree to guess."""

from __future__ import annotations

from typing import Any, Literal, Self

from ..files import PathLike
from ..model.ensemble import LogisticEnsemble
from ..model.logistic import LogisticModel
from ..selection.choice import choose
from ..terms.lags import Lags, lags_by_signal
from .classification_base import NARXClassifier
from .cv_results import store_cv_results
from .many_settings import allowed_requests, compare_settings, settings_identity
from .one_setting import DeferredFolds
from .searching import classification_context


class MetaMSSClassifierCV(NARXClassifier):
    """Find a logistic NARX model along with its dead times, input lags, degree and size.

    It is to `MetaMSSClassifier` what `MetaMSSCV` is to `MetaMSS`. Its ``validation_error`` is a
    log loss. ``ensemble_`` takes the consensus of its models' log-odds, and has ``models``,
    ``predict``, ``predict_proba``, ``decision_function`` and ``save``.

    Parameters
    ----------
    ylag : int or list of int
        Label lags. They are taken as given, since they decide what ``predict`` must be told.
    """

    ylag: Lags

    def __init__(
        self,
        max_lag: int | Literal["auto"] = "auto",
        max_degree: int = 3,
        *,
        functions: Any = "auto",
        filters: Any = "auto",
        cv: int = 4,
        ylag: Lags = 0,
        intercept: bool = True,
        max_terms: int | None = None,
        include: Any = None,
        exclude: Any = None,
        class_weight: Any = None,
        n_agents: int | None = None,
        max_iter: int | None = None,
        p_value: float | None = None,
        g0: float = 100.0,
        alpha: float = 23.0,
        outliers: str = "auto",
        device: Any = None,
        n_restarts: int = 1,
        n_jobs: int | None = None,
        max_time: float | None = None,
        checkpoint: PathLike | None = None,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, lengths: Any = None, *, sample_weight: Any = None) -> Self:
        """Search for the settings and the model. Shapes are as in `MetaMSSClassifier.fit`."""
        data = self._read(X, y, lengths, sample_weight)
        records = data.records
        labels = lags_by_signal(self.ylag, records.outputs, "ylag", 1)
        allowed = allowed_requests(self, records, labels)
        with classification_context(
            self, data, allowed, **settings_identity(self, labels)
        ) as context:
            comparison = compare_settings(self, data.task, records, allowed, context)
            chosen = choose(comparison)
            self._publish(
                chosen.outcome, data, DeferredFolds.of(comparison.held_out[chosen.number])
            )
            members, weights = comparison.ensemble()
            models = [LogisticModel._of_records(comparison.models[m], records) for m in members]
            self.ensemble_ = LogisticEnsemble(models, weights)
            store_cv_results(self, comparison, chosen)
        return self
