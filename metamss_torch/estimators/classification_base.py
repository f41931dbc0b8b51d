"""What all classifiers share."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import ClassifierMixin

from ..alerts import warn
from ..model import NARXModel
from ..model.logistic import LogisticModel
from ..records import Records
from ..records.labels import class_weights, find_classes, indicators
from ..records.weights import split_weights, with_weights
from ..search.outcome import Outcome
from ..selection.tasks import ClassificationTask
from ..solvers.population import Model
from ..terms.state import States
from .algorithms import algorithm_of
from .base import NARXEstimator
from .one_setting import DeferredFolds
from .training import TrainingData, prepare_training_data


class LabelledData(NamedTuple):
    """Training data, with the labels as indicator signals."""

    training: TrainingData
    task: ClassificationTask
    class_weights: np.ndarray  # (classes,)

    @property
    def records(self) -> Records:
        """The records that are fitted."""
        return self.training.records

    @property
    def weight(self) -> np.ndarray:
        """Each sample's weight times its class's, shape (samples,)."""
        return self.task.weight(self.records)


def _trained(
    model: Model,
    states: States,
    data: LabelledData,
    held_out: DeferredFolds | None,
    size: int | None,
) -> LogisticModel:
    validation = held_out and functools.partial(held_out.validation, size)
    definition = data.task.defined(model, data.records, states)
    return LogisticModel._of_records(definition, data.records, validation)


def _front(
    winner: LogisticModel, outcome: Outcome, data: LabelledData, held_out: DeferredFolds | None
) -> list[NARXModel]:
    front: dict[int, NARXModel] = {winner.n_terms: winner}
    for equations in outcome.models:
        if (size := sum(map(len, equations))) and size not in front:
            front[size] = _trained(equations, outcome.states, data, held_out, size)
    return list(front.values())


class NARXClassifier(ClassifierMixin, NARXEstimator):
    """An estimator of class labels over time."""

    class_weight: Any

    def _read(self, X: Any, y: Any, lengths: Any, sample_weight: Any) -> LabelledData:
        inputs, classes = self._read_inputs(X, y), find_classes(y)
        given = with_weights(Records.join(inputs, indicators(y, classes), lengths), sample_weight)
        records, weight = split_weights(given)
        by_class = class_weights(self.class_weight, classes, records.measured)
        data = TrainingData(records, given, inputs, True)
        data = prepare_training_data(self, data) if hasattr(self, "outliers") else data
        task = algorithm_of(self).classification(classes, self.class_weight, weight)
        return LabelledData(data, task, by_class)

    def _publish(
        self, outcome: Outcome, data: LabelledData, held_out: DeferredFolds | None = None
    ) -> None:
        """Publish the winner, and a front that caps every class's equation at each size."""
        best = outcome.models[0]
        winner = _trained(best, outcome.states, data, held_out, None)
        winner._describe(data.records, data.weight)
        if not any(equation.signals for equation in best):
            warn("No term explains the labels beyond chance, so the model is a constant.")
        front = functools.partial(_front, winner, outcome, data, held_out)
        self._keep(winner, data.training, front)
        self._keep_histories(outcome.histories)
        self.classes_ = data.task.classes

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
