"""What all regressors share."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from ..alerts import DivergenceWarning, warn
from ..engine.population import Model
from ..model import NARXModel
from ..model.arguments import read_records
from ..model.calibration import bands_of, refitted_bands
from ..model.definition import Definition
from ..model.gaps import Tail
from ..model.intervals import Bands
from ..model.scoring import r_squared
from ..model.statistics import Validation
from ..records import Records, read_table
from ..records.limits import Limits
from ..records.weights import with_weights
from .base import NARXEstimator
from .training import Training


class Found(NamedTuple):
    """Equations that a search gave, and what it knows of them."""

    model: Model
    refined: Sequence[bool] = ()  # for each equation
    validation: Validation | None = None
    folds: Sequence[tuple[tuple[int, int], Model]] = ()  # a span, and the model fitted without it


def _bands(found: Found, definition: Definition, records: Records) -> Bands | None:
    if not found.folds:
        return refitted_bands(definition, records, any(found.refined))
    return bands_of([(span, definition.with_equations(own)) for span, own in found.folds], records)


def _trained(
    found: Found, records: Records, flat: bool, limits: Limits | None, described: bool
) -> NARXModel:
    definition = Definition.fitted(found.model, records, flat, limits)
    refined = (found.refined or [False] * len(found.model)) if described else None
    bands = functools.partial(_bands, found, definition, records)
    return NARXModel._trained(definition, records, refined, found.validation, bands)


def _front(
    winner: NARXModel, error: Any, others: Iterable[Found], records: Records, limits: Limits | None
) -> list[NARXModel]:
    """The first model of each size. ``error`` is the winner's, from before any later refit."""
    front = {winner.n_terms: winner}
    for found in others:
        size = sum(map(len, found.model))
        if size and size not in front:
            model = _trained(found, records, bool(winner._definition.flat), limits, False)
            # A larger model that is clearly worse than the winner is no trade-off.
            if np.all(model.error < (1.05 * error if size > winner.n_terms else np.inf)):
                front[size] = model
    return list(front.values())


class NARXRegressor(RegressorMixin, NARXEstimator):
    """An estimator of measured outputs, which can simulate and forecast them."""

    def _given(self, X: Any, y: Any, lengths: Any, sample_weight: Any) -> Training:
        inputs, outputs = self._read_inputs(X, y), read_table(y, "y")
        records = with_weights(Records.join(inputs, outputs, lengths), sample_weight)
        return Training(records, records, inputs, outputs.flat)

    def _keep_models(
        self,
        found: Sequence[Found],
        data: Training,
        limits: Limits | None = None,
    ) -> None:
        """Publish the first model, and the first of the others at each size."""
        records = data.records
        winner = _trained(found[0], records, data.flat, limits, True)
        for output, equation in zip(records.outputs, found[0].model, strict=True):
            if not equation.signals:
                warn(f"No term explains {output!r} beyond chance, so its model is a constant.")
        if not np.isfinite(winner.error).all():
            warn("The model diverges in a free run on its training data.", DivergenceWarning)
        front = functools.partial(_front, winner, winner.error, found, records, limits)
        self._keep(winner, data, front)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_tail" in state:  # where the first release kept it
            self.model_._tail = Tail(self.__dict__.pop("_tail"))

    def simulate(
        self,
        X: Any,
        y_init: Any = None,
        *,
        lengths: Any = None,
        n_samples: int | None = None,
        fit_start: bool = False,
        interval: float | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Free run over ``X``, shape (samples, inputs), from the measured outputs ``y_init``.

        Returns shape (samples,) or (samples, outputs). See `NARXModel.simulate`.
        """
        return self._fitted_model(X).simulate(
            X,
            y_init,
            lengths=lengths,
            n_samples=n_samples,
            fit_start=fit_start,
            interval=interval,
            as_frame=as_frame,
        )

    def predict(
        self,
        X: Any,
        y: Any = None,
        steps_ahead: int = 1,
        *,
        lengths: Any = None,
        interval: float | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Predict from measured ``y`` at least ``steps_ahead`` back; without ``y``, simulate.

        Returns shape (samples,) or (samples, outputs). See `NARXModel.predict`.
        """
        return self._fitted_model(X).predict(
            X, y, steps_ahead, lengths=lengths, interval=interval, as_frame=as_frame
        )

    def forecast(
        self,
        horizon: int,
        X: Any = None,
        *,
        y_past: Any = None,
        X_past: Any = None,
        interval: float | None = None,
        as_frame: bool = False,
    ) -> Any:
        """What follows the last training record, or newer data, for ``X``, (horizon, inputs).

        Returns shape (horizon,) or (horizon, outputs). See `NARXModel.forecast`.
        """
        model = self._fitted_model(X)
        return model.forecast(
            horizon, X, y_past=y_past, X_past=X_past, interval=interval, as_frame=as_frame
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, lengths: Any = None) -> float:
        """R² of a free run from the measured first outputs, and again after each gap.

        The shapes are those of ``fit``. The samples that a run starts from are not scored, several
        outputs are averaged, and a run that diverges scores minus infinity.
        """
        model = self._fitted_model(X)
        records = read_records(model._definition, X, y, lengths)[0]
        model._check_rate(records.index)
        return r_squared(model._definition, records, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # scikit-learn's test data have no dynamics, and lag 0 is not a default.
        tags.regressor_tags.poor_score = True
        return tags
