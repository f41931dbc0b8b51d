"""What all estimators share: reading training data, and the fitted attributes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..model import NARXModel
from ..model.front import Front
from ..model.reports.summary import Summary
from ..model.running.stream import Stream
from ..records import Table
from ..records.table import read_categorical
from .training import TrainingData, digest


class NARXEstimator(BaseEstimator):
    """An estimator whose result is a polynomial model."""

    model_: NARXModel

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments untouched, as scikit-learn requires."""
        for name, value in arguments.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def _read_inputs(self, X: Any, y: Any) -> Table | None:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        inputs = None if X is None else read_categorical(X)
        if inputs is not None and inputs.width == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={inputs.values.shape}) while a minimum of 1 is "
                "required. For a pure time series, pass X=None."
            )
        return inputs

    def _keep(
        self, model: NARXModel, data: TrainingData, front: Callable[[], list[NARXModel]]
    ) -> None:
        """Publish a finished fit. Until now, an earlier fit was left as it was."""
        self._front: Any = front
        self.model_, self.terms_, self.coef_ = model, model.terms, model.coef
        self.max_lag_, self.n_features_in_ = model.max_lag, len(model.inputs)
        self.__dict__.pop("feature_names_in_", None)
        if data.inputs is not None and data.inputs.names is not None:
            self.feature_names_in_ = np.array(model.inputs, dtype=object)
        if data.outliers is not None:
            signals = data.given.signals[: len(data.outliers)]
            self._outliers = digest(signals), np.argwhere(data.outliers), signals.shape[1]

    @property
    def outliers_(self) -> np.ndarray:
        """Which training rows had a reading that was left out, shape (samples,)."""
        check_is_fitted(self, "_outliers")
        _, readings, samples = self._outliers
        return np.bincount(readings[:, 1], minlength=samples) > 0

    @property
    def front_(self) -> Front:
        """The best model found at each size, smallest first: a list that shows as a table."""
        check_is_fitted(self, "model_")
        if callable(self._front):  # most fits never need it, so it is measured on first use
            self._front = sorted(self._front(), key=lambda model: model.n_terms)
        if not isinstance(self._front, Front):
            self._front = Front(self._front, self.model_)
        return self._front

    @front_.setter
    def front_(self, models: list[NARXModel]) -> None:
        self._front = models

    def __getstate__(self) -> dict[str, Any]:
        # An unbuilt front holds the training data, which must not travel in a pickle.
        if hasattr(self, "_front"):
            self._front = self.front_
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_front" if k == "front_" else k: v for k, v in state.items()})

    def _keep_histories(self, histories: Sequence[Sequence[float]]) -> None:
        arrays = [np.array(history or [np.nan]) for history in histories]
        fitness, several = np.array([history[-1] for history in arrays]), len(arrays) > 1
        self.history_ = arrays if several else arrays[0]
        self.fitness_ = fitness if several else float(fitness[0])
        self.n_iter_ = max(map(len, arrays))

    def _fitted_model(self, X: Any = None) -> Any:
        check_is_fitted(self, "model_")
        shape: Any = getattr(X, "shape", ())
        if len(shape) == 2 and not hasattr(X, "columns") and shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        if len(shape) == 1 and self.n_features_in_ > 1:
            raise ValueError(
                f"X is one signal, but the model has {self.n_features_in_} inputs. Reshape your "
                "data to (samples, inputs)."
            )
        return self.model_

    def stream(self, y_past: Any, X_past: Any = None, *, forgetting: float | None = None) -> Stream:
        """An object whose ``step(x, y=None)`` predicts one sample. See `NARXModel.stream`."""
        return self._fitted_model(X_past).stream(y_past, X_past, forgetting=forgetting)

    def summary(self) -> Summary:
        """A table of terms, coefficients, errors and intervals, as text and as HTML."""
        return self._fitted_model().summary()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, a fitted estimator shows its equations."""
        if not hasattr(self, "model_"):
            return super()._repr_mimebundle_(**options)
        return {
            "text/plain": f"{self!r}\n{self.model_!r}",
            "text/latex": self.model_._repr_latex_(),
        }

    @property
    def _repr_html_(self) -> Any:
        # Notebooks prefer HTML, so scikit-learn's diagram would hide the equations.
        if hasattr(self, "model_"):
            raise AttributeError("_repr_html_")
        return super()._repr_html_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
