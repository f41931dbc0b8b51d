"""What all classifiers share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import ClassifierMixin

from ..alerts import warn
from ..model.logistic import LogisticModel
from ..records import Records, Table
from ..records.labels import find_classes, indicators, sample_weights
from ..terms import Equation
from .base import NARXEstimator


class Labelled(NamedTuple):
    """Training data, with the labels as indicator signals."""

    records: Records
    inputs: Table | None
    classes: np.ndarray
    weight: np.ndarray  # (samples,)


class NARXClassifier(ClassifierMixin, NARXEstimator):
    """An estimator of class labels over time."""

    class_weight: Any

    def _read(self, X: Any, y: Any, lengths: Any) -> Labelled:
        inputs, classes = self._read_inputs(X, y), find_classes(y)
        records = Records.join(inputs, indicators(y, classes), lengths)
        return Labelled(
            records, inputs, classes, sample_weights(self.class_weight, classes, records.measured)
        )

    def _keep_models(self, rankings: Sequence[Sequence[Equation]], data: Labelled) -> None:
        """Publish each class's first equation, and a front that caps every equation's size."""
        records, best = data.records, [ranking[0] for ranking in rankings]
        winner = LogisticModel._of_equations(best, records, data.classes)._describe(
            records, data.weight
        )
        front = {winner.n_terms: winner}
        for nearest in self._at_each_size(rankings):
            if sum(map(len, nearest)) not in front:
                model = LogisticModel._of_equations(nearest, records, data.classes)
                front[model.n_terms] = model
        if not any(equation.signals for equation in best):
            warn("No term explains the labels beyond chance, so the model is a constant.")
        self._keep(winner, data.inputs)
        self.classes_, self.front_ = data.classes, [front[size] for size in sorted(front)]

    def decision_function(self, X: Any, y: Any = None, *, lengths: Any = None) -> Any:
        """Log-odds, shape (samples,) for two classes and (samples, classes) for more.

        Only a model with label lags reads ``y``, shape (samples,), and only its past: the
        measured labels are fed back. Without ``y``, the predicted labels are.
        """
        return self._fitted_model(X).decision_function(X, y, lengths=lengths)

    def predict_proba(self, X: Any, y: Any = None, *, lengths: Any = None) -> Any:
        """Probabilities, shape (samples, classes). ``y`` is as in `decision_function`."""
        return self._fitted_model(X).predict_proba(X, y, lengths=lengths)

    def predict(self, X: Any, y: Any = None, *, lengths: Any = None) -> Any:
        """Labels, shape (samples,). ``y`` is as in `decision_function`."""
        return self._fitted_model(X).predict(X, y, lengths=lengths)
