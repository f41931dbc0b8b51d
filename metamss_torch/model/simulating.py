"""What a model and an ensemble both do: simulate, predict and forecast, with intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..devices.threads import one_thread, quiet_blas
from ..records import Records, Table, read_lengths
from ..records.table import check_alignment, like_caller
from ..terms.lags import is_whole
from . import running
from .arguments import read_inputs, read_past, read_records, read_starts
from .definition import Definition
from .intervals import Bands, Interval, check_level


class Simulating:
    """Difference equations that can be run."""

    _definition: Definition
    _tail: np.ndarray | None = None  # (signals, max_lag): the end of the training data
    # Most fits never need their intervals, so those are measured on first use.
    _bands: Bands | Callable[[], Bands | None] | None = None

    @property
    def max_lag(self) -> int:
        """The longest lag of any term."""
        return self._definition.max_lag

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the columns of ``X``."""
        return self._definition.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the columns of ``y``."""
        return self._definition.outputs

    @property
    def limits(self) -> dict[str, tuple[float | None, float | None]] | None:
        """The lowest and highest value of each signal that is held in a run; None if none is."""
        return self._definition.limits.as_given() or None

    def simulate(
        self,
        X: Any,
        y_init: Any = None,
        *,
        lengths: Any = None,
        n_samples: int | None = None,
        fit_start: bool = False,
        interval: float | None = None,
    ) -> Any:
        """Run the model on its own past outputs, with noise at zero.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y_init : array-like of shape (first samples,) or (first samples, outputs), optional
            At least ``max_lag`` measured outputs, and fewer than all. They are copied to the
            result. With ``lengths``, a list of one start for each record. Without ``y_init``,
            every signal rests before the first sample at its training mean, or at zero in a
            model that was never fitted.
        lengths : list of int, optional
            The sizes of separate records stacked in ``X``.
        n_samples : int, optional
            The length of the run when ``X`` is None.
        fit_start : bool
            Go on from the free run that follows all of ``y_init`` most closely, and not from its
            last rows. That averages out a sensor's noise. ``y_init`` may then have gaps.
        interval : float, optional
            A level such as 0.9. The result is then a named tuple ``(value, lower, upper)``, whose
            bounds held that share of the measurements in held-out runs of the same length.

        Returns
        -------
        array or tensor of shape (samples,) or (samples, outputs)
            If the run diverges: NaN from that sample on, with a `DivergenceWarning`. A signal
            that reaches one of the model's ``limits`` is held there, with a warning.
        """
        model, bands = self._definition, self._bands_for(interval)
        if not isinstance(fit_start, bool | np.bool_):
            raise ValueError(f"fit_start must be True or False; got {fit_start!r}.")
        if fit_start and y_init is None:
            raise ValueError("fit_start needs y_init, the measured outputs to fit the start to.")
        if X is None and n_samples is None and lengths is not None:
            n_samples = int(sum(lengths))
        inputs = read_inputs(model, X, n_samples)
        if len(inputs) == 0:
            raise ValueError("X has no samples.")
        sizes = read_lengths(lengths, len(inputs))
        check_alignment(inputs, Table(inputs.values), sizes)
        starts = [] if y_init is None else read_starts(model, y_init, sizes, fit_start)
        measured = np.zeros((len(inputs), len(model.outputs)))
        for first, start in zip(np.cumsum(sizes) - sizes, starts, strict=False):
            measured[first : first + len(start)] = start.values
        signals = np.vstack([measured.T, inputs.values.T])
        records = Records(signals, sizes, model.outputs, model.inputs).with_noise(model.noise)
        given = [len(start) for start in starts] or [0] * len(sizes)
        result = running.simulate(model, records, given, fit_start)
        flat = model.flat if model.flat is not None else not starts or starts[0].flat
        half = bands and bands.half_widths(
            interval, records.age + 1 - np.repeat(given, sizes), y_init is None
        )
        return self._returned(result, half, flat, inputs, *starts)

    def predict(
        self,
        X: Any,
        y: Any = None,
        steps_ahead: int = 1,
        *,
        lengths: Any = None,
        interval: float | None = None,
    ) -> Any:
        """Predict each output from measured outputs at least ``steps_ahead`` samples before it.

        Samples before a record's start are taken from the default state, as in `simulate`.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,) or (samples, outputs), optional
            Without it, the result is ``simulate(X)``.
        steps_ahead : int
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        interval : float, optional
            As in `simulate`.

        Returns
        -------
        array or tensor of the shape of ``y``
        """
        if not (is_whole(steps_ahead) and steps_ahead >= 1):
            raise ValueError(f"steps_ahead must be a whole number from 1; got {steps_ahead!r}.")
        if y is None:
            if steps_ahead != 1:
                raise ValueError("steps_ahead needs the measured y; without y the run is free.")
            return self.simulate(X, lengths=lengths, interval=interval)
        bands = self._bands_for(interval)
        records, inputs, outputs = read_records(self._definition, X, y, lengths)
        if len(outputs) == 0:
            raise ValueError("y has no samples.")
        result = running.predict(self._definition, records, steps_ahead)
        half = None
        if bands:
            gone, ahead = records.age + 1, min(steps_ahead, len(outputs))
            resting = gone < ahead + self.max_lag  # these rows reach the default state
            half = bands.half_widths(interval, np.where(resting, gone, ahead), resting)
        return self._returned(result, half, outputs.flat, outputs, inputs)

    def forecast(
        self,
        horizon: int,
        X: Any = None,
        *,
        y_past: Any = None,
        X_past: Any = None,
        interval: float | None = None,
    ) -> Any:
        """The samples that follow the last training record, or newer data.

        Noise terms read the past's residuals while those are within reach, and zero after.

        Parameters
        ----------
        horizon : int
        X : array-like of shape (horizon, inputs), optional
            The future inputs, if the model reads any.
        y_past, X_past : array-like of shape (past samples, outputs) and (past samples, inputs)
            At least ``max_lag`` measured samples, which end just before the forecast.
        interval : float, optional
            As in `simulate`.

        Returns
        -------
        array or tensor of shape (horizon,) or (horizon, outputs)
        """
        model, bands = self._definition, self._bands_for(interval)
        if not (is_whole(horizon) and horizon >= 1):
            raise ValueError(f"horizon must be a whole number of 1 or more; got {horizon!r}.")
        inputs, tail, outputs = read_inputs(model, X, horizon), self._tail, None
        if y_past is not None or X_past is not None:
            past, outputs = read_past(model, X_past, y_past)
            tail = running.tail_of(model, past)
        elif tail is None:
            raise ValueError("This model has no training record to go on from. Pass y_past.")
        future = np.zeros((len(model.names), horizon))
        future[len(model.outputs) :][: inputs.width] = inputs.values.T
        signals = np.hstack([tail, future])
        names = model.outputs, model.inputs, model.noise
        result = running.continued(model, Records(signals, np.array(signals.shape[1:]), *names), 0)
        half = bands and bands.half_widths(interval, np.arange(horizon) + 1, False)
        flat = outputs.flat if model.flat is None and outputs else bool(model.flat)
        return self._returned(result.T, half, flat, inputs, outputs)

    def _measured_bands(self) -> Bands | None:
        if callable(self._bands):
            with quiet_blas(), one_thread():
                self._bands = self._bands()
        return self._bands

    def _bands_for(self, interval: Any) -> Any:
        """The bands, if an interval is asked for."""
        if interval is None:
            return None
        check_level(interval)
        if (bands := self._measured_bands()) is None:
            raise ValueError(
                "An interval needs errors on held-out data, which a hand-built or version 1 "
                "model lacks, as does an ensemble's member. Call its fit, on 8 usable rows or more."
            )
        return bands

    def _returned(self, result: np.ndarray, half: Any, flat: bool, *tables: Table | None) -> Any:
        """A result of shape (samples, outputs) in the caller's form, with any interval about it."""
        if half is None:
            return like_caller(self._shaped(result, flat), *tables)
        limits = self._definition.limits
        low, high = limits.of(self.outputs).T if not limits.automatic else (-np.inf, np.inf)
        lower = np.minimum(np.maximum(result - half, low), result)
        upper = np.maximum(np.minimum(result + half, high), result)
        return Interval(
            *(self._returned(part, None, flat, *tables) for part in (result, lower, upper))
        )

    @staticmethod
    def _shaped(result: np.ndarray, flat: bool) -> np.ndarray:
        return np.ascontiguousarray(result[:, 0] if flat and result.shape[1] == 1 else result)

    def __getstate__(self) -> dict[str, Any]:
        # Unmeasured bands hold the training data, which must not travel in a pickle.
        self._measured_bands()
        return vars(self)
