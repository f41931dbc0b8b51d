"""Meta-MSS for classification, with no lags or degree to guess."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np

from ..classification.comparison import compare
from ..engine.population import Model
from ..files import PathLike
from ..model.ensemble import LogisticEnsemble
from ..model.logistic import LogisticModel
from ..terms.lags import Lags, lags_by_signal
from .classification_base import held_out_losses
from .classifier import SearchClassifier
from .tuned import identity, plan, report, widest_requests


class MetaMSSClassifierCV(SearchClassifier):
    """Find a logistic NARX model along with its dead times, input lags, degree and size.

    It is to `MetaMSSClassifier` what `MetaMSSCV` is to `MetaMSS`. Its ``validation_error`` is a
    log loss. ``ensemble_`` takes the median of its models' log-odds, and has ``models``,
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
        widest = widest_requests(self, records, labels)
        with self._searching(data, widest, **identity(self, labels)) as method:
            settings = plan(self, records, widest, method, labels)
            rankings = self._rank(data, settings.requests, settings.method)
            odds = {e: own for ranking in rankings for e, own in ranking.odds.items()}

            def loss(model: Model) -> float:
                losses = held_out_losses(model, records, odds)
                return np.nan if losses is None else float(np.nanmean(losses))

            comparison = compare(
                rankings, records, settings.requests, data.weight, settings.method, loss
            )
            self._publish(rankings, data)
        winner = tuple(ranking.equations[0] for ranking in rankings)
        report(self, records, settings, comparison, winner, loss(winner))
        members = [winner, *comparison.runners_up, *(m for _, own in comparison.folds for m in own)]
        models = [LogisticModel._of_equations(model, records, data.classes) for model in members]
        self.ensemble_ = LogisticEnsemble(models)
        return self
