"""What all regressors share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from ..alerts import DivergenceWarning, warn
from ..model import NARXModel
from ..model.core.definition import Definition
from ..model.frequency.modes import Modes
from ..model.frequency.responses import FrequencyResponse
from ..model.plant.steps import StepResponse
from ..model.reports.calibration import refitted_bands
from ..model.running.arguments import read_records
from ..model.running.gaps import Tail
from ..model.running.scoring import r_squared
from ..model.running.training import as_trained
from ..records import Records, read_table
from ..records.limits import Limits
from ..records.misread import check_rows_are_samples
from ..records.weights import with_weights
from ..regression.importance import error_rises
from ..search.outcome import Outcome
from ..selection.tasks import RegressionTask
from ..solvers.population import Model
from .base import NARXEstimator
from .one_setting import DeferredFolds
from .training import TrainingData


def _trained(
    model: Model,
    define: Callable[[Model], Definition],
    data: TrainingData,
    held_out: DeferredFolds | None,
    like: Sequence[bool],
    refined: Sequence[bool] | None = None,
) -> NARXModel:
    """A model of the front or, given how it was ``refined``, the winner with its statistics."""
    definition = define(model)
    size = sum(map(len, model)) if refined is None else None
    validation = held_out and functools.partial(held_out.validation, size)
    bands: Any = functools.partial(refitted_bands, definition, data.records, False)
    if held_out:
        bands = functools.partial(held_out.bands, size)
    return NARXModel._trained(definition, data.records, refined, validation, bands, like)


def _rises(model: Definition, records: Records, limits: Limits) -> np.ndarray:
    seen = as_trained(model, records)
    return error_rises(model.equations, seen, limits.renewed(seen))


def _front(
    winner: NARXModel, error: Any, others: Iterable[Model], trained: Callable[[Model], NARXModel]
) -> list[NARXModel]:
    """The first model of each size. ``error`` is the winner's, from before any later refit."""
    front = {winner.n_terms: winner}
    for equations in others:
        size = sum(map(len, equations))
        if size and size not in front:
            model = trained(equations)
            # A larger model that is clearly worse than the winner is no trade-off.
            if np.all(model.error < (1.05 * error if size > winner.n_terms else np.inf)):
                front[size] = model
    return list(front.values())


class NARXRegressor(RegressorMixin, NARXEstimator):
    """An estimator of measured outputs, which can simulate and forecast them."""

    def _given(self, X: Any, y: Any, lengths: Any, sample_weight: Any, dt: Any) -> TrainingData:
        inputs, outputs = self._read_inputs(X, y), read_table(y, "y")
        check_rows_are_samples(y, outputs.values.shape, None if inputs is None else inputs.width)
        records = with_weights(Records.join(inputs, outputs, lengths), sample_weight).sampled_at(dt)
        return TrainingData(records, records, inputs, outputs.flat)

    def _publish(
        self,
        outcome: Outcome,
        data: TrainingData,
        task: RegressionTask | None = None,
        held_out: DeferredFolds | None = None,
    ) -> None:
        """Publish the winner, and the first of the other models at each size."""
        records, best = data.records, outcome.models[0]
        task = task or RegressionTask(Limits(), data.flat)
        define = functools.partial(task.defined, records=records, states=outcome.states)
        trained = functools.partial(
            _trained, define=define, data=data, held_out=held_out, like=outcome.refined
        )
        winner = trained(best, refined=outcome.refined or [False] * len(best))
        if any(outcome.refined):
            winner._rises = functools.partial(_rises, winner._definition, records, task.limits)
        for output, equation in zip(records.outputs, best, strict=True):
            if not equation.signals:
                warn(f"No term explains {output!r} beyond chance, so its model is a constant.")
        if not np.isfinite(winner.error).all():
            warn("The model diverges in a free run on its training data.", DivergenceWarning)
        front = functools.partial(_front, winner, winner.error, outcome.models, trained)
        self._keep(winner, data, front)
        self._keep_histories(outcome.histories)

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
        """Forecast past the last training record, or newer data, for ``X``, (horizon, inputs).

        Returns shape (horizon,) or (horizon, outputs). See `NARXModel.forecast`.
        """
        model = self._fitted_model(X)
        return model.forecast(
            horizon, X, y_past=y_past, X_past=X_past, interval=interval, as_frame=as_frame
        )

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        lengths: Any = None,
        fit_start: bool | int = False,
    ) -> float:
        """R² of a free run from the measured first outputs, and again after each gap.

        The shapes are those of ``fit``. The samples that a run starts from are not scored, several
        outputs are averaged, and a run that diverges scores minus infinity. With ``fit_start``,
        each start is fitted to so many first samples, which averages out a sensor's noise. True
        stands for ten more than ``max_lag_``.
        """
        model = self._fitted_model(X)
        records = read_records(model._definition, X, y, lengths)[0]
        model._check_rate(records.index)
        return r_squared(model._definition, records, sample_weight, fit_start)

    @property
    def dt(self) -> float | None:
        """Seconds a sample, if ``fit`` was given that or a regular clock; else None."""
        return self._fitted_model().dt

    def steady_state(self, x: Any = None) -> Any:
        """The outputs at rest at an operating point, or at rows. See `NARXModel.steady_state`."""
        return self._fitted_model().steady_state(x)

    def step_response(
        self, input: Any, size: Any = None, *, x: Any = None, output: Any = 0
    ) -> StepResponse:
        """One output's answer to a step in one input. See `NARXModel.step_response`."""
        return self._fitted_model().step_response(input, size, x=x, output=output)

    def poles(self, x: Any = None) -> np.ndarray:
        """The poles of the linearisation at an operating point, shape (poles,)."""
        return self._fitted_model().poles(x)

    def modes(self, x: Any = None) -> Modes:
        """The plant's modes of vibration at an operating point. See `NARXModel.modes`."""
        return self._fitted_model().modes(x)

    def frequency_response(
        self, frequencies: Any = None, *, x: Any = None, amplitude: Any = None
    ) -> FrequencyResponse:
        """Each output's answer to a sine in each input. See `NARXModel.frequency_response`."""
        return self._fitted_model().frequency_response(frequencies, x=x, amplitude=amplitude)

    def gfrf(self, *frequencies: Any, x: Any = None, input: Any = 0, output: Any = 0) -> Any:
        """The generalised frequency response of order 1, 2 or 3. See `NARXModel.gfrf`."""
        return self._fitted_model().gfrf(*frequencies, x=x, input=input, output=output)

    def update(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        forgetting: float = 1.0,
        outliers: str = "auto",
    ) -> Self:
        """Update ``model_`` from newer data, shaped as in ``fit``. See `NARXModel.update`.

        Any ``ensemble_`` stays as it was, and has an ``update`` of its own.
        """
        model = self._fitted_model(X)
        self.coef_ = model.update(X, y, lengths, forgetting=forgetting, outliers=outliers).coef
        return self

    def state_from(self, y_past: Any, X_past: Any = None) -> np.ndarray:
        """The first state for `to_casadi` or `to_control`, shape (states,)."""
        return self._fitted_model(X_past).state_from(y_past, X_past)

    def to_control(self, x: Any = None) -> Any:
        """The model as a python-control system. See `NARXModel.to_control`."""
        return self._fitted_model().to_control(x)

    def to_casadi(self) -> Any:
        """The model as a CasADi function. See `NARXModel.to_casadi`."""
        return self._fitted_model().to_casadi()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # scikit-learn's test data have no dynamics, and lag 0 is not a default.
        tags.regressor_tags.poor_score = True
        return tags
