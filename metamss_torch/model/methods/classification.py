"""What a classifier's model and its ensemble both do: give log-odds, probabilities and labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score

from ...alerts import warn
from ...records import Records, Table, read_lengths
from ...records.categories import as_label
from ...records.dates import check_start, warn_unless_paired
from ...records.labels import indicators, read_labels
from ...records.sparse_inputs import with_sparse_inputs_filled
from ...records.table import index_of
from ...records.weights import read_weights
from ..running.alerts import warn_if_far_outside, warn_of_held_sources
from ..running.arguments import read_inputs, read_past
from ..running.gaps import with_inputs_filled
from ..running.hidden import tail_with_hidden
from ..running.odds import likeliest_classes, log_odds, log_probabilities
from ..running.results import ResultFormat
from ..running.stream import LabelStream, Stream
from .simulation import SimulationMethods


class ClassifierMethods(SimulationMethods):
    """Log-odds equations that can be run."""

    @property
    def classes(self) -> np.ndarray:
        """The labels, in the order of the probabilities' columns."""
        return np.array(self._definition.classes)

    def _records(self, X: Any, y: Any, lengths: Any) -> tuple[Records, Table]:
        model = self._definition
        inputs = read_inputs(model, X, None if X is not None or y is None else len(y))
        if len(inputs) == 0:
            raise ValueError("X has no samples.")
        inputs = with_sparse_inputs_filled(inputs, read_lengths(lengths, len(inputs)))
        labels = Table(np.full((len(inputs), len(model.outputs)), np.nan))
        if y is not None:
            labels = indicators(y, self.classes)
        return Records.join(inputs, replace(labels, names=model.outputs), lengths), inputs

    def _odds(self, X: Any, y: Any, lengths: Any) -> tuple[np.ndarray, Table]:
        needs_y = X is None or self._definition.reads(self.outputs)
        records, inputs = self._records(X, y if needs_y else None, lengths)
        return self._odds_on(records, inputs), inputs

    def _odds_on(self, records: Records, inputs: Table) -> np.ndarray:
        model = self._definition
        used = [model.reads([name]) for name in model.inputs]
        if (gaps := np.isnan(inputs.values[:, used]).any(axis=1)).any():
            warn(f"{gaps.sum()} rows of X have NaN, from row {gaps.argmax()}; means stand in.")
        warn_of_held_sources(model, records)
        self._warn_of_one_row(len(inputs))
        warn_if_far_outside(model, records)
        return log_odds(model, records)

    def _form(self, inputs: Table, as_frame: bool) -> ResultFormat:
        return ResultFormat(self._definition, True, [inputs], as_frame, index_of(inputs))

    def decision_function(
        self, X: Any, y: Any = None, *, lengths: Any = None, as_frame: bool = False
    ) -> Any:
        """Log-odds, shape (samples,) for two classes and (samples, classes) for more.

        A model with label lags reads the past of ``y``, shape (samples,). Where ``y`` is None
        or NaN, it feeds back its own predicted labels instead.
        """
        odds, inputs = self._odds(X, y, lengths)
        return self._form(inputs, as_frame).named(odds, self.classes[-odds.shape[1] :].tolist())

    def predict_proba(
        self, X: Any, y: Any = None, *, lengths: Any = None, as_frame: bool = False
    ) -> Any:
        """Probabilities, shape (samples, classes). ``y`` is as in `decision_function`."""
        odds, inputs = self._odds(X, y, lengths)
        probabilities = np.exp(log_probabilities(odds))
        return self._form(inputs, as_frame).named(probabilities, self.classes.tolist())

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
        """Predict labels, shape (samples,). ``y`` is as in `decision_function`."""
        self._bands_for(interval)
        if steps_ahead != 1:
            raise ValueError("A classifier predicts one step ahead, or runs free without y.")
        odds, inputs = self._odds(X, y, lengths)
        return self._labels(self.classes[likeliest_classes(odds)], inputs, as_frame)

    def _labels(self, labels: np.ndarray, inputs: Table, as_frame: bool) -> Any:
        name, classes = self.outputs[0], self.classes.tolist()
        name = name if len(classes) == 2 else name.removesuffix(f"[{classes[0]}]")
        return self._form(inputs, as_frame).named(labels[:, None], [name])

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
        """Labels, shape (samples,), from the model's own past labels after those in ``y_init``."""
        self._bands_for(interval)
        if fit_start:
            raise ValueError("A classifier starts from labels, so it has no start to fit.")
        inputs = read_inputs(self._definition, X, n_samples)
        start = y_init.tolist() if hasattr(y_init, "tolist") else [*map(as_label, y_init or [])]
        if y_init is not None and (
            lengths is not None or not self.max_lag <= len(start) < len(inputs)
        ):
            raise ValueError(
                f"y_init takes {self.max_lag} or more labels of one record, but fewer than all."
            )
        check_start(getattr(y_init, "index", None), inputs.index)
        odds, _ = self._odds(X, start + [None] * (len(inputs) - len(start)), lengths)
        labels = self.classes[likeliest_classes(odds)]
        labels[: len(start)] = start
        return self._labels(labels, inputs, as_frame)

    def stream(self, y_past: Any, X_past: Any = None, *, forgetting: float | None = None) -> Stream:
        """An object whose ``step(x, y=None)`` gives one label at a time.

        The past is at least ``max_lag`` labels and rows of inputs. Without label lags, ``y_past``
        may be None.
        """
        model = self._definition
        if forgetting is not None:
            raise TypeError("A classifier has no update, so its stream takes no forgetting.")
        if y_past is None and not model.reads(model.outputs):
            y_past = [None] * (max(model.max_lag, 1) if X_past is None else len(X_past))
        if y_past is None:
            raise ValueError("This model reads past labels, so it needs y_past.")
        past = with_inputs_filled(model, read_past(model, X_past, y_past)[0])
        predicted = np.eye(len(self.classes))[
            -len(model.outputs) :, likeliest_classes(log_odds(model, past))
        ]
        np.copyto(past.measured, predicted, where=np.isnan(past.measured))
        return LabelStream(model, tail_with_hidden(model, past), True)

    def _accuracy(self, X: Any, y: Any, sample_weight: Any, lengths: Any) -> float:
        """The share of known labels that a run on the model's own labels gets right."""
        model, (values, known) = self._definition, read_labels(y)
        records, inputs = self._records(X, [None] * len(values), lengths)
        index = getattr(y, "index", None)
        warn_unless_paired(("X", records.index), ("y", index))
        weight = read_weights(sample_weight, len(values), index) * known
        if X is None:  # a run without inputs starts from measured labels, which are not scored
            first = records.age < model.max_lag
            weight = weight * ~first
        if not weight.any():
            raise ValueError("y has no known label to score.")
        if X is None:
            start = np.where(first & known, values, None).tolist()  # type: ignore[call-overload]
            records, inputs = self._records(None, start, lengths)
        labels = self.classes[likeliest_classes(self._odds_on(records, inputs))]
        truth = np.array(values[known].tolist())
        return float(accuracy_score(truth, labels[known], sample_weight=weight[known]))

    def forecast(self, *arguments: Any, **options: Any) -> Any:
        """Raise a TypeError, as a classifier has no forecast. Use `simulate` for future inputs."""
        raise TypeError("A classifier has no forecast. Use simulate(X, y_init) or predict(X).")

    def _bands_for(self, interval: Any) -> None:
        if interval is not None:
            raise ValueError("A classifier has no interval. Use predict_proba.")
