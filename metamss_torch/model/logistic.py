"""The logistic NARX model, whose equations give the log-odds of classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from sklearn.metrics import accuracy_score

from ..alerts import warn
from ..engine.qr import Triangle
from ..engine.regressors import derived
from ..equations.free_run import own_segments
from ..equations.logistic import fit_logistic
from ..kernels.cpu.labels import run_labels
from ..outliers import cleaned
from ..records import Records, Table, rows_of
from ..records.categories import as_label
from ..records.checks import usable_segments
from ..records.dates import check_start, warn_unless_paired
from ..records.labels import class_numbers, indicators, read_labels
from ..records.table import index_of
from ..records.weights import apart, read_weights, with_weights
from ..terms import Dictionary, Equation
from .arguments import read_inputs, read_past
from .definition import Definition
from .domain import check_domains, undefined
from .gaps import tail_of, with_inputs_filled
from .narx import NARXModel
from .past import with_past
from .results import Form
from .simulating import Simulating
from .statistics import Statistics, Validation
from .stream import LabelStream, Stream


def log_odds(model: Definition, records: Records) -> np.ndarray:
    """Shape (samples, outputs). Labels that are NaN are replaced by the model's own."""
    if model.members:
        return np.median([log_odds(member, records) for member in model.members], axis=0)
    padded, real = with_past(model, records)
    inputs = padded.signals[len(model.outputs) :]
    levels = np.array([model.levels.get(name, 0.0) for name in model.inputs])
    np.copyto(inputs, levels[:, None], where=np.isnan(inputs))
    table = Dictionary.of(padded.names, model.terms)
    signals, variables = derived(torch.from_numpy(padded.signals), table, table.factors.ravel())
    if cause := undefined(model.terms, padded, real, np.arange(len(real))):
        raise ValueError(f"{cause}, so there are no log-odds there.")
    owner = np.repeat(np.arange(len(model.outputs)), [*map(len, model.equations)])
    coef = np.concatenate([equation.coef for equation in model.equations])
    factors, values = variables.reshape(*table.factors.shape, 2), signals.contiguous().numpy()
    return run_labels(coef, owner, factors, values, real, len(model.outputs))


def log_probabilities(odds: np.ndarray) -> np.ndarray:
    """Shape (samples, classes), from each class's odds against the rest."""
    if odds.shape[1] == 1:
        return special.log_expit(np.hstack([-odds, odds]))
    return special.log_softmax(special.log_expit(odds), axis=1)


def _winners(odds: np.ndarray) -> np.ndarray:
    return (odds[:, 0] > 0).astype(int) if odds.shape[1] == 1 else odds.argmax(axis=1)


class Classifying(Simulating):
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
        labels = Table(np.full((len(inputs), len(model.outputs)), np.nan))
        if y is not None:
            labels = indicators(y, self.classes)
        return Records.join(inputs, replace(labels, names=model.outputs), lengths), inputs

    def _odds(self, X: Any, y: Any, lengths: Any) -> tuple[np.ndarray, Table]:
        model = self._definition
        records, inputs = self._records(
            X, y if X is None or model.reads(model.outputs) else None, lengths
        )
        gaps = np.isnan(inputs.values[:, [model.reads([name]) for name in model.inputs]]).any(
            axis=1
        )
        if gaps.any():
            warn(f"{gaps.sum()} rows of X have NaN, from row {gaps.argmax()}; means stand in.")
        self._warn_of_one_row(len(inputs))
        return log_odds(model, records), inputs

    def _form(self, inputs: Table, as_frame: bool) -> Form:
        return Form(self._definition, True, [inputs], as_frame, index_of(inputs))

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
        return self._form(inputs, as_frame).named(
            np.exp(log_probabilities(odds)), self.classes.tolist()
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
        """Labels, shape (samples,). ``y`` is as in `decision_function`."""
        self._bands_for(interval)
        if steps_ahead != 1:
            raise ValueError("A classifier predicts one step ahead, or runs free without y.")
        odds, inputs = self._odds(X, y, lengths)
        return self._labels(self.classes[_winners(odds)], inputs, as_frame)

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
        labels = self.classes[_winners(odds)]
        labels[: len(start)] = start
        return self._labels(labels, inputs, as_frame)

    def stream(self, y_past: Any, X_past: Any = None) -> Stream:
        """An object whose ``step(x, y=None)`` gives one label at a time.

        The past is at least ``max_lag`` labels and rows of inputs. Without label lags, ``y_past``
        may be None.
        """
        model = self._definition
        if y_past is None and not model.reads(model.outputs):
            y_past = [None] * (max(model.max_lag, 1) if X_past is None else len(X_past))
        if y_past is None:
            raise ValueError("This model reads past labels, so it needs y_past.")
        past = with_inputs_filled(model, read_past(model, X_past, y_past)[0])
        winners = np.eye(len(self.classes))[-len(model.outputs) :, _winners(log_odds(model, past))]
        np.copyto(past.measured, winners, where=np.isnan(past.measured))
        return LabelStream(model, tail_of(model, past), True)

    def _accuracy(self, X: Any, y: Any, sample_weight: Any, lengths: Any) -> float:
        """The share of known labels that a run on the model's own labels gets right."""
        model, (values, known) = self._definition, read_labels(y)
        records, _ = self._records(X, [None] * len(values), lengths)
        index = getattr(y, "index", None)
        warn_unless_paired(("X", records.index), ("y", index))
        weight, start = (
            read_weights(sample_weight, len(values), index) * known,
            [None] * len(values),
        )
        if X is None:  # it would have nothing to go by
            first = records.age < model.max_lag
            start, weight = np.where(first & known, values, None).tolist(), weight * ~first  # type: ignore[call-overload]
        if not weight.any():
            raise ValueError("y has no known label to score.")
        labels = self.classes[_winners(self._odds(X, start, lengths)[0])]
        truth = np.array(values[known].tolist())
        return float(accuracy_score(truth, labels[known], sample_weight=weight[known]))

    def forecast(self, *arguments: Any, **options: Any) -> Any:
        """Refused: `simulate` gives a classifier's labels for future inputs."""
        raise TypeError("A classifier has no forecast. Use simulate(X, y_init) or predict(X).")

    def _bands_for(self, interval: Any) -> None:
        if interval is not None:
            raise ValueError("A classifier has no interval. Use predict_proba.")


class LogisticModel(Classifying, NARXModel):
    """A fitted classifier: one log-odds equation for two classes, or one for each of more.

    A past label enters as 1 for the second of two classes and 0 for the first. With more
    classes, each has a 0/1 signal such as ``y[open]``. ``error`` is the training log loss.
    """

    @classmethod
    def _of_equations(
        cls,
        equations: Sequence[Equation],
        records: Records,
        classes: np.ndarray,
        validation: Validation | None = None,
    ) -> Self:
        definition = Definition.fitted(equations, records, True)
        definition = replace(definition, bounds=(), classes=classes)
        rows = rows_of(own_segments(equations, records))
        chances = log_probabilities(log_odds(definition, records))
        loss = -float(chances[rows, class_numbers(records.measured)[rows]].mean())
        return cls._of(definition, loss, None, validation)

    def _describe(self, records: Records, weight: np.ndarray) -> Self:
        """Add the statistics, and warn of separation."""
        model, self._statistics = self._definition, []
        rows, truth = (
            rows_of(own_segments(model.equations, records)),
            class_numbers(records.measured),
        )
        cases = {"accuracy": records}
        if model.reads(model.outputs):
            blind = records.signals.copy()
            blind[: len(model.outputs), rows] = np.nan
            cases = {"accuracy on measured labels": records}
            cases["accuracy on its own labels"] = replace(records, signals=blind)
        fit = {"log loss": self.error}
        for name, case in cases.items():
            fit[name] = float((_winners(log_odds(model, case)) == truth)[rows].mean())
        for own, equation in enumerate(model.equations):
            result = fit_logistic(equation.terms, records.focus(model.outputs[own]), rows, weight)
            if result.separated:
                warn(
                    f"The terms for the {model.left_side(own)} separate the classes perfectly. "
                    "The coefficients are kept finite, but their size means little."
                )
            self._statistics.append(
                Statistics(result.std_error, np.empty(0), len(rows), False, fit)
            )
        return self

    def fit(
        self,
        X: Any,
        y: Any,
        lengths: Any = None,
        *,
        refine: bool = False,
        sample_weight: Any = None,
        outliers: str = "auto",
    ) -> Self:
        """Refit this model's coefficients to labels of shape (samples,), without class weights."""
        if refine:
            raise ValueError("A classifier has no simulation error to refine on.")
        records, weight = apart(with_weights(self._records(X, y, lengths)[0], sample_weight))
        records, left_out = cleaned(records, self._definition.lags, outliers, labels=True)
        before = self._definition.equations
        table = Dictionary.of(records.names, self._definition.terms)
        rows = rows_of(usable_segments(records, table.variables, max(map(len, before))))
        check_domains(records, self._definition.terms)
        equations = []
        for output, equation in zip(records.outputs, before, strict=True):
            own = records.focus(output)
            Triangle.of(equation.terms, own, rows).require_independent(equation.terms)
            equations.append(fit_logistic(equation.terms, own, rows, weight).equation)
        fitted = self._of_equations(equations, records, self.classes)._describe(records, weight)
        vars(self).update(vars(fitted), outliers_=left_out.any(axis=0))
        return self
