"""The logistic NARX model, whose equations give the log-odds of classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..alerts import warn
from ..fitting.free_run import readable_segments
from ..fitting.logistic import fit_logistic
from ..fitting.states import with_states
from ..outliers import clean_records
from ..records import Records, rows_of
from ..records.checks import usable_segments
from ..records.labels import class_numbers
from ..records.weights import split_weights, with_weights
from ..solvers.qr import Triangle
from ..terms import Dictionary, Equation
from ..terms.state import States, states_in
from .core.definition import Definition
from .methods.classification import ClassifierMethods
from .narx import NARXModel
from .reports.statistics import Statistics
from .running.domains import check_domains
from .running.hidden import segments_of
from .running.odds import likeliest_classes, log_odds, log_probabilities
from .running.training import as_trained, define_with_hidden


def logistic_definition(
    equations: Sequence[Equation], states: States, records: Records, classes: np.ndarray
) -> Definition:
    """A classifier's definition, with the default state that these records give it."""

    def define(seen: Records) -> Definition:
        return replace(Definition.fitted(equations, seen, True), bounds=(), classes=classes)

    return define_with_hidden(define, records, states_in(equations, states), None)


class LogisticModel(ClassifierMethods, NARXModel):
    """A fitted classifier: one log-odds equation for two classes, or one for each of more.

    A past label enters as 1 for the second of two classes and 0 for the first. With more
    classes, each has a 0/1 signal such as ``y[open]``. ``error`` is the training log loss.
    """

    @classmethod
    def _of_records(
        cls,
        definition: Definition,
        records: Records,
        validation: Any = None,
    ) -> Self:
        rows = rows_of(segments_of([definition], records))
        chances = log_probabilities(log_odds(definition, records))
        loss = -float(chances[rows, class_numbers(records.measured)[rows]].mean())
        return cls._of(replace(definition, dt=records.period), loss, None, validation)

    def _describe(self, records: Records, weight: np.ndarray) -> Self:
        """Add the training statistics to the model, and warn of perfectly separated classes."""
        model, records = self._definition.driven, as_trained(self._definition, records)
        self._statistics = []
        rows = rows_of(readable_segments(model.equations, records))
        truth = class_numbers(records.measured)
        cases = {"accuracy": records}
        if model.reads(model.outputs):
            blind = records.signals.copy()
            blind[: len(model.outputs), rows] = np.nan
            cases = {"accuracy on measured labels": records}
            cases["accuracy on its own labels"] = replace(records, signals=blind)
        fit = {"log loss": self.error}
        for name, case in cases.items():
            fit[name] = float((likeliest_classes(log_odds(model, case)) == truth)[rows].mean())
        for output, equation in enumerate(model.equations):
            result = fit_logistic(
                equation.terms, records.focus(model.outputs[output]), rows, weight
            )
            if result.separated:
                warn(
                    f"The terms for the {model.left_side(output)} separate the classes perfectly. "
                    "The coefficients are kept finite, but their size means little."
                )
            statistics = Statistics(result.std_error, np.empty(0), len(rows), False, fit)
            self._statistics.append(statistics)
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
        dt: float | None = None,
    ) -> Self:
        """Refit this model's coefficients to labels of shape (samples,), without class weights."""
        if refine:
            raise ValueError("A classifier has no simulation error to refine on.")
        records, weight = split_weights(
            with_weights(self._records(X, y, lengths)[0].sampled_at(dt), sample_weight)
        )
        before = self._definition
        records, left_out = clean_records(records, before.measured_lags, outliers, labels=True)
        seen = with_states(records, before.states)
        table = Dictionary.of(seen.names, before.terms)
        rows = rows_of(usable_segments(seen, table.variables, max(map(len, before.equations))))
        check_domains(seen, before.terms)
        equations = []
        for output, equation in zip(records.outputs, before.equations, strict=True):
            focused = seen.focus(output)
            Triangle.of(equation.terms, focused, rows).require_independent(equation.terms)
            equations.append(fit_logistic(equation.terms, focused, rows, weight).equation)
        after = logistic_definition(equations, before.states, records, self.classes)
        fitted = self._of_records(after, records)._describe(records, weight)
        vars(self).update(vars(fitted), outliers_=left_out.any(axis=0))
        return self
