"""The methods that a control engineer calls, on a model or an ensemble."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch

from ...alerts import warn
from ...devices.threads import one_thread, quiet_blas
from ...fitting.recursive import Memory
from ...outliers import clean_records
from ...records import Records
from ...records.checks import check_magnitudes
from ...records.table import like_caller
from ..core.definition import Definition
from ..plant.local import linearisation, why_no_steady_state
from ..plant.points import point_text, read_point, read_points
from ..plant.rest import jump_at_rest, outputs_at_rest, rest_of, resting_level
from ..plant.state_space import StateSpace
from ..plant.steps import StepResponse, simulate_step, stepped_inputs
from ..running.alerts import warn_if_held
from ..running.arguments import read_records
from ..running.stream import Stream
from ..updating.batch import (
    TrainingHistory,
    read_forgetting,
    tail_with_states,
    updated,
    with_tail_prepended,
)
from ..updating.online import LearningStream
from .simulation import SimulationMethods

_FEW = 10  # samples


class ControlMethods(SimulationMethods):
    """Difference equations with a plant's steady states, step responses, poles and updates.

    An operating point ``x`` is a dict by input, or an array of shape (inputs,). By default, and
    where a dict lacks it, an input is at its training mean or its most frequent label.
    """

    @property
    def dt(self) -> float | None:
        """Seconds a sample, if ``fit`` was given that or a regular clock; else None."""
        return self._definition.dt

    @property
    def _plant(self) -> Definition:
        if self._definition.classes is not None:
            raise TypeError("This needs a model of a measured output, not a classifier.")
        return self._definition

    def steady_state(self, x: Any = None) -> Any:
        """The outputs at rest under constant inputs.

        Parameters
        ----------
        x : dict by input, array-like of shape (inputs,), or rows of either
            With one input, a flat array holds a value for each point.

        Returns
        -------
        number or array of shape (outputs,); for rows, shape (points,) or (points, outputs)
            NaN, with a warning, where there is no stable rest. Of several, it is the one that is
            reached from the default state, with a warning.
        """
        model, points = self._plant, read_points(self._plant, x)
        rests = [rest_of(member, points.values) for member in model.members or (model,)]
        result, count = outputs_at_rest(model, rests), len(points.values)

        def where(rows: np.ndarray) -> str:
            more = f" and {rows.sum() - 1} more of the {count} points" * bool(rows.sum() > 1)
            return point_text(model, points.values[rows.argmax()]) + more

        if (lost := np.isnan(result).any(axis=1)).any():
            why = why_no_steady_state(model, points.values[lost.argmax()])
            names = [
                y
                for y, values in zip(model.outputs, result.T, strict=True)
                if np.isnan(values).any()
            ]
            of = f" of {', '.join(map(repr, names))}" * (len(model.outputs) > 1)
            warn(f"The model{of} has no stable rest at {where(lost)}: it {why}. The result is NaN.")
        if not model.members and (several := ~np.isnan(rests[0].others).all(axis=1)).any():
            other = rests[0].others[several.argmax()] + resting_level(model)
            listed = ", ".join(f"{y} = {v:.4g}" for y, v in zip(model.outputs, other, strict=True))
            warn(
                f"The model has several equilibria at {where(several)}. The result is the one that "
                f"is reached from the default state; another is {listed}."
            )
        if not model.members and (jump := jump_at_rest(model)) and not lost.all():
            warn(f"{jump} jumps at every rest, so a run may chatter about it, or stop short of it.")
        signals = np.hstack([result - resting_level(model), points.values]).T
        records = Records(signals, np.array([count]), model.outputs, model.inputs)
        warn_if_held(model, records, records.measured, 0)
        result = result[:, 0] if result.shape[1] == 1 else result
        if points.single and result.ndim == 1:
            return float(result[0])
        return like_caller(result[0] if points.single else result, points.table)

    def step_response(
        self, input: Any, size: Any = None, *, x: Any = None, output: Any = 0
    ) -> StepResponse:
        """How one output answers a step in one input, from rest at an operating point.

        Parameters
        ----------
        input, output : name or number
        size : float, optional
            By default a tenth of the input's training range, or 1 in a hand-built model. For a
            categorical input, the label that it changes to.
        x : dict by input, or array-like of shape (inputs,), optional

        Returns
        -------
        A named tuple of ``t`` and ``y``, each of shape (samples,), and ``gain``,
        ``time_constant`` and ``dead_time``. Times are in seconds if the model has a ``dt``, and
        else in samples. A figure that would mislead is NaN, and a warning says what happens.
        """
        model, before = self._plant, read_point(self._plant, x)
        number = model.output_number(output)
        step = simulate_step(model, before, *stepped_inputs(model, input, size, before))
        if remark := step.remarks[number]:
            name = model.outputs[number]
            warn(f"After this step from {point_text(model, before)}, {name!r} {remark}.")
        warn_if_held(model.driven, step.records, step.run, 0)
        return step.responses[number]

    def poles(self, x: Any = None) -> np.ndarray:
        """The poles in the z-plane of the linearisation at an operating point, shape (poles,).

        The largest comes first, and those at zero, which are mere delays, are left out. Slow
        states add theirs, and an ensemble has those of all its models.
        """
        model = self._plant
        return StateSpace(model).poles(linearisation(model, read_point(model, x))[0])

    def update(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        forgetting: float = 1.0,
        outliers: str = "auto",
    ) -> Self:
        """Update the coefficients in place from newer data, fitting as the model was fitted.

        The old data are not needed. The terms, the states and what was known of the plant stay.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,) or (samples, outputs)
            Rows whose dates follow the last data go on from them. Others begin a new record.
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``, oldest first.
        forgetting : float
            The share of its weight that a sample keeps with each later one. 0.99 remembers about
            100 samples, and 1 weighs old and new data alike.
        outliers : {"auto", "keep"}

        Returns
        -------
        This model. Forecasts now go on from the new data, and automatic limits hold those too.
        """
        model, forgetting = self._plant, read_forgetting(forgetting)
        records = read_records(model, X, y, lengths)[0]
        if records.signals.shape[1] == 0:
            raise ValueError("y has no samples.")
        self._check_rate(records.index)
        bridges = not model.noise and all(past.refined for past in self._pasts())
        records = clean_records(records, model.measured_lags, outliers, bridges=bridges)[0]
        check_magnitudes(records, max([1, *(term.degree for term in model.terms)]))
        follows = len(records.lengths) == 1 and self._clock and self._clock.leads_to(records.index)
        if conflict := self._update(records, forgetting, bool(follows)):
            warn(conflict)
        if bridges and len(records.age) < _FEW:
            warn(
                "This model is fitted to free runs, and one of so few samples teaches it little. "
                "Update it with longer stretches, or give a stream forgetting."
            )
        return self

    def _update(self, records: Records, forgetting: float, follows: bool) -> str:
        """Update the model in place. Returns a warning if the data contradict plant knowledge."""
        pasts, clock = self._pasts(), self._clock
        with torch.inference_mode(), quiet_blas(), one_thread():
            before = self._tail if follows else None
            model, memories, tail, conflict = updated(
                self._definition, pasts, records, before, forgetting
            )
        self._adopt(model, memories)
        self._tail = tail._replace(clock=tail.clock and tail.clock.paced_like(clock))
        return conflict

    def _pass_over(self, records: Records) -> None:
        """Move the model's stored last samples on to the end of later records, without a refit."""
        self._tail = tail_with_states(
            self._definition, *with_tail_prepended(self._definition, records, self._tail)
        )

    def _pasts(self) -> list[TrainingHistory]:
        """Each member's summary of its training data, which an update starts from."""
        raise NotImplementedError

    def _adopt(self, model: Definition, memories: list[Memory]) -> None:
        """Take a new definition and memories, and drop what described the old coefficients."""
        raise NotImplementedError

    def _twin(self) -> Self:
        """A shallow copy of the model, which is safe as nothing changes its parts in place."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def stream(self, y_past: Any, X_past: Any = None, *, forgetting: float | None = None) -> Stream:
        """An object whose ``step(x, y=None)`` predicts one sample at a time.

        Parameters
        ----------
        y_past, X_past : array-like of shape (past samples, outputs) and (past samples, inputs)
            At least ``max_lag`` measured samples, which end just before the first step. With
            None for both, it goes on from the training record.
        forgetting : float, optional
            As in `update`. The stream then has a copy of the model as its ``model``, and updates
            that from the measurements after every 50 samples.
        """
        tail, outputs = self._past(y_past, X_past)
        if forgetting is None:
            return Stream(self._definition, tail, self._is_flat(outputs))
        twin = self._twin()
        twin._tail = tail
        return LearningStream(twin, self._is_flat(outputs), read_forgetting(forgetting))

    def state_from(self, y_past: Any, X_past: Any = None) -> np.ndarray:
        """The first state for `to_casadi`, or a nonlinear `to_control`; shape (states,).

        A ``StateSpace`` is in changes from the rest: for one, take the rest from the past first,
        and leave out any baselines, which are last.

        The past is at least ``max_lag`` measured samples, as for `forecast`. With None for both,
        it is the end of the training record.
        """
        return StateSpace(self._plant).state_after(self._past(y_past, X_past)[0])

    def to_control(self, x: Any = None) -> Any:
        """A python-control system with named signals and ``dt``. It needs the ``control`` extra.

        For a linear model, or at an operating point ``x``, it is a ``StateSpace`` in changes from
        the rest. Otherwise it is a ``NonlinearIOSystem`` that runs as `simulate` does.
        """
        from ..export.python_control import to_control

        return to_control(self._plant, x)

    def to_casadi(self) -> Any:
        """A CasADi function from ``(state, inputs)`` to ``(next state, outputs)``.

        It runs as `simulate` does, from `state_from`, and needs the ``casadi`` extra.
        """
        from ..export.casadi_function import to_casadi

        function = to_casadi(self._plant)
        function.state_from = self.state_from
        return function
