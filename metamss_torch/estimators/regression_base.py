"""What all regressors share."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from ..alerts import DivergenceWarning, warn
from ..engine.population import Model
from ..model import NARXModel, running
from ..model.arguments import read_inputs
from ..model.definition import Definition
from ..model.statistics import Validation
from ..records import Records, Table
from ..records.limits import Limits
from ..records.table import like_caller
from .base import NARXEstimator
from .parameters import whole


def _front(
    winner: NARXModel,
    error: Any,
    others: Sequence[tuple[Model, Validation | None]],
    records: Records,
    limits: Limits | None,
) -> list[NARXModel]:
    """The first model of each size. ``error`` is the winner's, from before any later refit."""
    front = {winner.n_terms: winner}
    for equations, validation in others:
        size = sum(map(len, equations))
        if size and size not in front:
            definition = Definition.fitted(
                equations, records, bool(winner._definition.flat), limits
            )
            model = NARXModel._trained(definition, records, None, validation)
            # A larger model that is clearly worse than the winner is no trade-off.
            if np.all(model.error < (1.05 * error if size > winner.n_terms else np.inf)):
                front[size] = model
    return list(front.values())


class NARXRegressor(RegressorMixin, NARXEstimator):
    """An estimator of measured outputs, which can simulate and forecast them."""

    def _keep_models(
        self,
        models: Sequence[Model],
        refined: Sequence[bool],
        records: Records,
        tables: tuple[Table | None, Table],
        limits: Limits | None = None,
        validations: Sequence[Validation | None] = (),
    ) -> None:
        """Publish the first model, and the first of the others at each size."""
        inputs, outputs = tables

        validation = validations[0] if validations else None
        definition = Definition.fitted(models[0], records, outputs.flat, limits)
        winner = NARXModel._trained(definition, records, refined, validation)
        for output, equation in zip(records.outputs, models[0], strict=True):
            if not equation.signals:
                warn(f"No term explains {output!r} beyond chance, so its model is a constant.")
        if not np.isfinite(winner.error).all():
            warn("The model diverges in a free run on its training data.", DivergenceWarning)
        others = list(itertools.zip_longest(models, validations))
        self._keep(
            winner, inputs, functools.partial(_front, winner, winner.error, others, records, limits)
        )
        past = running.with_residuals(definition, records.with_noise(definition.noise))
        signals = running.with_past(definition, past)[0].signals
        self._tail = signals[:, signals.shape[1] - winner.max_lag :].copy()

    def simulate(
        self,
        X: Any,
        y_init: Any = None,
        *,
        lengths: Any = None,
        n_samples: int | None = None,
        fit_start: bool = False,
    ) -> Any:
        """Free run over ``X``, shape (samples, inputs), from the measured outputs ``y_init``.

        Returns shape (samples,) or (samples, outputs). See `NARXModel.simulate`.
        """
        return self._fitted_model(X).simulate(
            X, y_init, lengths=lengths, n_samples=n_samples, fit_start=fit_start
        )

    def predict(self, X: Any, y: Any = None, steps_ahead: int = 1, *, lengths: Any = None) -> Any:
        """Predict from measured ``y`` at least ``steps_ahead`` back; without ``y``, simulate.

        Returns shape (samples,) or (samples, outputs). See `NARXModel.predict`.
        """
        return self._fitted_model(X).predict(X, y, steps_ahead, lengths=lengths)

    def forecast(self, horizon: int, X: Any = None) -> Any:
        """The samples that follow the last training record.

        Noise terms read the training residuals while those are within reach, and zero after.

        Parameters
        ----------
        horizon : int
        X : array-like of shape (horizon, inputs), optional
            The future inputs, if the model reads any.

        Returns
        -------
        array or tensor of shape (horizon,) or (horizon, outputs)
        """
        model = self._fitted_model(X)._definition
        inputs = read_inputs(model, X, whole("horizon", horizon))
        future = np.zeros((len(model.names), horizon))
        future[len(model.outputs) :][: inputs.width] = inputs.values.T
        signals = np.hstack([self._tail, future])
        records = Records(
            signals, np.array([signals.shape[1]]), model.outputs, model.inputs, model.noise
        )
        result = running.continued(model, records, 0).T
        return like_caller(NARXModel._shaped(result, model.flat), inputs)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # scikit-learn's test data have no dynamics, and lag 0 is not a default.
        tags.regressor_tags.poor_score = True
        return tags
