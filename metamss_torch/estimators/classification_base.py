"""What all classifiers share."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import ClassifierMixin

from ..alerts import warn
from ..model import NARXModel
from ..model.logistic import LogisticModel
from ..model.odds import log_probabilities
from ..model.statistics import Validation
from ..records import Records
from ..records.labels import class_numbers, class_weights, find_classes, indicators
from ..records.weights import split_weights, with_weights
from ..terms import Equation
from .base import NARXEstimator
from .training import Training, prepared


class Labelled(NamedTuple):
    """Training data, with the labels as indicator signals."""

    training: Training
    classes: np.ndarray
    class_weights: np.ndarray  # (classes,)
    weight: np.ndarray  # (samples,): those times the samples' own

    @property
    def records(self) -> Records:
        """The records that are fitted."""
        return self.training.records


def held_out_losses(
    equations: Sequence[Equation], records: Records, odds: Mapping[Equation, np.ndarray]
) -> np.ndarray | None:
    """Each sample's held-out log loss, or NaN, shape (samples,); ``None`` if no sample has one."""
    if not all(equation in odds for equation in equations):
        return None
    stacked = np.column_stack([odds[equation] for equation in equations])
    rows, losses = np.flatnonzero(~np.isnan(stacked).any(axis=1)), np.full(len(stacked), np.nan)
    if rows.size == 0:
        return None
    truth = class_numbers(records.measured)[rows]
    losses[rows] = -log_probabilities(stacked[rows])[np.arange(len(rows)), truth]
    return losses


def _warn_if_no_better(losses: np.ndarray, data: Labelled) -> None:
    """Compare held-out losses with those of the classes' frequencies."""
    known = ~np.isnan(losses)
    truth, weight = class_numbers(data.records.measured), data.weight
    labelled = ~np.isnan(data.records.measured).any(axis=0)
    shares = np.bincount(truth[labelled], weight[labelled]) / weight[labelled].sum()
    own, plain = (weight[known] @ loss for loss in (losses[known], -np.log(shares[truth[known]])))
    if not own < plain:
        warn("On held-out data, the model does no better than the classes' frequencies.")


def _trained(
    equations: Sequence[Equation], data: Labelled, odds: Mapping[Equation, np.ndarray]
) -> LogisticModel:
    losses = held_out_losses(equations, data.records, odds)
    validation = None if losses is None else Validation(float(np.nanmean(losses)))
    return LogisticModel._of_equations(equations, data.records, data.classes, validation)


def _front(
    winner: LogisticModel,
    others: Sequence[Sequence[Equation]],
    data: Labelled,
    odds: Mapping[Equation, np.ndarray],
) -> list[NARXModel]:
    front: dict[int, NARXModel] = {winner.n_terms: winner}
    for equations in others:
        if (size := sum(map(len, equations))) not in front:
            front[size] = _trained(equations, data, odds)
    return list(front.values())


class NARXClassifier(ClassifierMixin, NARXEstimator):
    """An estimator of class labels over time."""

    class_weight: Any

    def _read(self, X: Any, y: Any, lengths: Any, sample_weight: Any) -> Labelled:
        inputs, classes = self._read_inputs(X, y), find_classes(y)
        given = with_weights(Records.join(inputs, indicators(y, classes), lengths), sample_weight)
        (records, weight), numbers = split_weights(given), class_numbers(given.measured)
        by_class = class_weights(self.class_weight, classes, records.measured)
        data = Training(records, given, inputs, True)
        data = prepared(self, data) if hasattr(self, "outliers") else data
        return Labelled(data, classes, by_class, weight * by_class[numbers])

    def _keep_models(
        self,
        rankings: Sequence[Sequence[Equation]],
        data: Labelled,
        odds: Mapping[Equation, np.ndarray] | None = None,
    ) -> None:
        """Publish each class's first equation, and a front that caps every equation's size.

        ``odds`` has equations' held-out log-odds, shape (samples,), where they were measured.
        """
        records, best, odds = data.records, [ranking[0] for ranking in rankings], odds or {}
        winner = _trained(best, data, odds)._describe(records, data.weight)
        if not any(equation.signals for equation in best):
            warn("No term explains the labels beyond chance, so the model is a constant.")
        elif (losses := held_out_losses(best, records, odds)) is not None:
            _warn_if_no_better(losses, data)
        others = self._at_each_size(rankings)
        self._keep(winner, data.training, functools.partial(_front, winner, others, data, odds))
        self.classes_ = data.classes

    def decision_function(
        self, X: Any, y: Any = None, *, lengths: Any = None, as_frame: bool = False
    ) -> Any:
        """Log-odds, shape (samples,) for two classes and (samples, classes) for more.

        Only a model with label lags reads ``y``, shape (samples,), and only its past: the
        measured labels are fed back. Without ``y``, the predicted labels are.
        """
        return self._fitted_model(X).decision_function(X, y, lengths=lengths, as_frame=as_frame)

    def predict_proba(
        self, X: Any, y: Any = None, *, lengths: Any = None, as_frame: bool = False
    ) -> Any:
        """Probabilities, shape (samples, classes). ``y`` is as in `decision_function`."""
        return self._fitted_model(X).predict_proba(X, y, lengths=lengths, as_frame=as_frame)

    def predict(self, X: Any, y: Any = None, *, lengths: Any = None, as_frame: bool = False) -> Any:
        """Labels, shape (samples,). ``y`` is as in `decision_function`."""
        return self._fitted_model(X).predict(X, y, lengths=lengths, as_frame=as_frame)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, lengths: Any = None) -> float:
        """The accuracy of ``predict(X)`` on the labels that are known. Shapes are as in ``fit``.

        Without ``X``, each record starts from its first ``max_lag_`` labels, which are not scored.
        """
        return self._fitted_model(X)._accuracy(X, y, sample_weight, lengths)
