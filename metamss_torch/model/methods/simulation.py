"""What a model and an ensemble both do: simulate, predict and forecast, with intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...alerts import warn
from ...devices.threads import one_thread, quiet_blas
from ...records import Records, Table, dates, read_lengths
from ...records.runs import runs_of
from ...records.sparse_inputs import with_sparse_inputs_filled
from ...records.table import index_of
from ...terms.lags import is_whole
from ..core.definition import Definition
from ..core.intervals import Bands, check_level
from ..running import prediction, simulation
from ..running.alerts import warn_if_level_is_guessed, warn_of_held_sources
from ..running.arguments import read_inputs, read_past, read_records, read_starts
from ..running.gaps import Tail, since_measured
from ..running.hidden import tail_with_hidden, with_hidden_estimated, with_states_continued
from ..running.results import ResultFormat


class SimulationMethods:
    """Difference equations that can be run."""

    _definition: Definition
    _tail: Tail | None = None  # of the training data
    # Most fits never need their intervals, so those are measured on first use.
    _bands: Bands | Callable[[], Bands | None] | None = None

    @property
    def max_lag(self) -> int:
        """The longest lag of any term."""
        return self._definition.max_lag

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the columns of ``X``."""
        return tuple(self._definition.columns)

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The labels of each categorical column of ``X``."""
        return {name: list(labels) for name, labels in self._definition.categories.items()}

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the columns of ``y``."""
        return self._definition.outputs

    @property
    def baseline(self) -> str | None:
        """The kind of level that each output has beside its equation: "record", "drift" or None."""
        baseline = self._definition.baseline
        return baseline.kind if baseline else None

    @property
    def limits(self) -> dict[str, tuple[float | None, float | None]] | None:
        """The lowest and highest value of each signal that is held in a run; None if none is."""
        model = self._definition
        ranges = model.limits.as_given().items()
        return {name: pair for name, pair in ranges if name in model.outputs + model.inputs} or None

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
        """Run the model on its own past outputs, with noise at zero.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y_init : array-like of shape (first samples,) or (first samples, outputs), optional
            The first measured outputs, which are copied to the result. With ``lengths``, a list
            of one start for each record. If they are fewer than ``max_lag``, the run begins
            from rest before the record: in the default state, or at the first sample if it then
            follows them far better. Without ``y_init``,
            every signal rests before the first sample at its training mean, or at zero in a
            model that was never fitted. Slow states and a baseline are estimated from all of
            ``y_init``, so more samples help.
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
        as_frame : bool
            Give pandas objects, with the caller's index and the outputs' names.

        Returns
        -------
        array or tensor of shape (samples,) or (samples, outputs)
            If the run diverges: NaN from that sample on, with a `DivergenceWarning`. A signal
            that reaches one of the model's ``limits`` is held there, with a warning. Rows that
            read a NaN in ``X`` are NaN, and the run goes on as if that input had kept its value.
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
        dates.warn_unless_even(inputs.index, sizes)
        self._check_rate(inputs.index)
        inputs = with_sparse_inputs_filled(inputs, sizes)
        starts = [] if y_init is None else read_starts(model, y_init, sizes, fit_start)
        measured = np.full((len(inputs), len(model.outputs)), np.nan)
        for first, start in zip(np.cumsum(sizes) - sizes, starts, strict=False):
            dates.check_start(
                start.index, inputs.index[first:] if inputs.index is not None else None
            )
            measured[first : first + len(start)] = start.values
        signals = np.vstack([measured.T, inputs.values.T])
        records = Records(signals, sizes, model.outputs, model.inputs).with_noise(model.noise)
        given = np.array([len(start) for start in starts] or [0] * len(sizes))
        warn_of_held_sources(model, records)
        known = np.repeat(given, sizes) if fit_start else records.age + 1
        seen, level, doubt = with_hidden_estimated(model, records, known if starts else None)
        result = simulation.simulate(model.driven, seen, given.tolist(), fit_start)
        result = np.where(np.isnan(measured), result + level.T, measured)
        flat = model.flat if model.flat is not None else not starts or starts[0].flat
        steps = records.age + 1 - np.repeat(given, sizes)
        doubt = np.repeat(doubt[np.cumsum(sizes) - sizes + given - 1], sizes)
        warn_if_level_is_guessed(model, doubt)
        short = bool(given.min() < model.max_lag)
        half = bands and bands.half_widths(interval, steps, y_init is None or short, doubt)
        index = index_of(inputs)
        if (
            as_frame
            and X is None
            and len(starts) == 1
            and (clock := dates.Clock.of(starts[0].index))
        ):
            index = starts[0].index.append(clock.following(len(result) - len(starts[0])))
        return ResultFormat(model, flat, [inputs, *starts], as_frame, index).of(result, half)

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
        """Predict each output from measured outputs at least ``steps_ahead`` samples before it.

        Samples before a record's start are taken from the default state, as in `simulate`.

        Parameters
        ----------
        X : array-like of shape (samples, inputs) or (samples,), or None
        y : array-like of shape (samples,) or (samples, outputs), optional
            Without it, the result is ``simulate(X)``. The model's own predictions fill any gaps.
        steps_ahead : int
        lengths : list of int, optional
            The sizes of separate records stacked in ``X`` and ``y``.
        interval, as_frame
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
            result = self.simulate(X, lengths=lengths, interval=interval, as_frame=as_frame)
            self._warn_of_one_row(len(result if interval is None else result.value))
            return result
        bands = self._bands_for(interval)
        records, inputs, outputs = read_records(self._definition, X, y, lengths)
        if len(outputs) == 0:
            raise ValueError("y has no samples.")
        self._check_rate(records.index)
        self._warn_of_one_row(len(outputs))
        model, ahead, half = self._definition, min(steps_ahead, len(outputs)), None
        blind = since_measured(records) * model.reads(model.outputs)
        # NaNs at a record's end are the future to be predicted, so they get no warning.
        gaps = runs_of(blind > 0, records.lengths)
        if len(gaps := gaps[~np.isin(gaps[:, 1], records.lengths.cumsum())]):
            warn(f"y has a NaN at row {gaps[0, 0]}. The model's own predictions fill such gaps.")
        warn_of_held_sources(model, records)
        result, doubt = prediction.predict_with_hidden(model, records, ahead)
        if bands:
            gone, steps = records.age + 1, ahead + np.roll(blind, ahead)
            resting = gone < steps + self.max_lag  # these rows reach the default state
            half = bands.half_widths(interval, np.where(resting, gone, steps), resting, doubt)
        form = ResultFormat(model, outputs.flat, [outputs, inputs], as_frame, records.index)
        return form.of(result, half)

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
        """Predict the samples that follow the last training record, or newer data.

        Noise terms read the past's residuals while those are within reach, and zero after.

        Parameters
        ----------
        horizon : int
        X : array-like of shape (horizon, inputs), optional
            The future inputs, if the model reads any.
        y_past, X_past : array-like of shape (past samples, outputs) and (past samples, inputs)
            At least ``max_lag`` measured samples, which end just before the forecast. For a model
            with slow states, ``X_past`` may be the longer.
        interval, as_frame
            As in `simulate`. Without an index in ``X``, the past's is continued.

        Returns
        -------
        array or tensor of shape (horizon,) or (horizon, outputs)
        """
        model, bands = self._definition, self._bands_for(interval)
        if not (is_whole(horizon) and horizon >= 1):
            raise ValueError(f"horizon must be a whole number of 1 or more; got {horizon!r}.")
        inputs, (tail, outputs) = read_inputs(model, X, horizon), self._past(y_past, X_past)
        ended = "the training record" if outputs is None else "y_past"
        dates.warn_unless_next(tail.clock, ended, ("X", inputs.index))
        dates.warn_unless_even(inputs.index, np.array([horizon]))
        self._check_rate(inputs.index)
        inputs = with_sparse_inputs_filled(inputs, np.array([horizon]))
        signals = np.vstack([np.zeros((len(model.outputs), horizon)), inputs.values.T])
        future = Records(signals, np.array([horizon]), model.outputs, model.inputs)
        warn_of_held_sources(model, future)
        future = with_states_continued(model, future.with_noise(model.noise), tail)
        signals = np.hstack([tail.signals, future.signals])
        both = replace(future, signals=signals, lengths=np.array(signals.shape[1:]))
        result = simulation.simulate_from_past(model.driven, both, 0)
        result += 0 if tail.level is None else tail.level[:, None]
        steps = np.arange(horizon) + 1 + tail.unmeasured
        half = bands and bands.half_widths(interval, steps, False, tail.doubt)
        index = index_of(inputs)
        if as_frame and index is None and tail.clock:
            index = tail.clock.following(horizon)
        form = ResultFormat(model, self._is_flat(outputs), [inputs, outputs], as_frame, index)
        return form.of(result.T, half)

    def _past(self, y_past: Any, X_past: Any) -> tuple[Tail, Table | None]:
        """The last samples that a forecast goes on from, and the table that ``y_past`` came as."""
        if y_past is None and X_past is None:
            if self._tail is None:
                raise ValueError("This model has no training record to go on from. Pass y_past.")
            return self._tail, None
        model = self._definition
        past, outputs = read_past(model, X_past, y_past)
        self._check_rate(past.index)
        last = dict(zip(past.names, past.signals[:, ::-1], strict=True))
        if gaps := sorted(
            {n for n, lag in model.variables if np.isnan(last.get(n, [])[:lag]).any()}
        ):
            warn(
                f"The past ends with a NaN in {gaps[0]!r}. The model's own predictions fill an "
                "output's gaps, and an input keeps its last value."
            )
        else:
            warn_of_held_sources(model, past)
        tail = tail_with_hidden(model, past)
        warn_if_level_is_guessed(model, tail.doubt)
        clock = tail.clock and tail.clock.paced_like(self._clock)
        return tail._replace(clock=clock), outputs

    @property
    def _clock(self) -> dates.Clock | None:
        return None if self._tail is None else self._tail.clock

    def _is_flat(self, outputs: Table | None) -> bool:
        flat = self._definition.flat
        return outputs.flat if flat is None and outputs is not None else bool(flat)

    def _check_rate(self, index: Any) -> None:
        dates.warn_unless_same_rate(self._clock, index)

    def _warn_of_one_row(self, samples: int) -> None:
        if samples <= self.max_lag:
            warn(
                f"This model looks back {self.max_lag} samples, and was given {samples}. Each call "
                "starts from the default state, and remembers no earlier one. To go sample by "
                "sample, use stream(y_past, X_past).step(x)."
            )

    def _measured_bands(self) -> Bands | None:
        if callable(self._bands):
            with quiet_blas(), one_thread():
                self._bands = self._bands()
        return self._bands

    def _bands_for(self, interval: Any) -> Any:
        """The held-out error quantiles that an interval needs; None if ``interval`` is None."""
        if interval is None:
            return None
        check_level(interval)
        if (bands := self._measured_bands()) is None:
            raise ValueError(
                "An interval needs errors on held-out data, which a hand-built or version 1 "
                "model lacks, as does an ensemble's member. Call its fit, on 8 usable rows or more."
            )
        return bands

    def __getstate__(self) -> dict[str, Any]:
        # Unmeasured bands hold the training data, which must not travel in a pickle.
        self._measured_bands()
        return vars(self)
