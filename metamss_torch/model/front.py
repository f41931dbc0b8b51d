"""The best model of each size, as a list that shows as a table."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..text.tables import escaped, html_table, pandas_for, text_table
from .narx import NARXModel
from .reports.summary import judged_by


class Front(list):
    """A list of models, smallest first. ``chosen`` is the one that the search settled on."""

    def __init__(self, models: Iterable[NARXModel], chosen: NARXModel) -> None:
        super().__init__(models)
        self.chosen = chosen

    @property
    def measure(self) -> str:
        """The name of the error measure: "log loss" or "RMSE"."""
        return "log loss" if hasattr(self.chosen, "classes") else "RMSE"

    def errors(self) -> dict[str, np.ndarray]:
        """By output, the training and held-out errors, shape (2, models); NaN if not measured."""
        # A classifier has one loss, however many equations it has.
        names = self.chosen.outputs[: 1 if hasattr(self.chosen, "classes") else None]
        table = np.full((len(names), 2, len(self)), np.nan)
        for i, model in enumerate(self):
            for kind, error in enumerate((model.error, model.validation_error)):
                table[:, kind, i] = np.nan if error is None else error
        return dict(zip(names, table, strict=True))

    def to_frame(self) -> Any:
        """A row for each model: ``n_terms``, ``error``, ``validation_error`` and ``chosen``.

        Several outputs have a pair of errors each, such as ``error of y1``. Models that were
        judged by prediction have its ``horizon`` too.
        """
        errors = self.errors()
        columns: dict[str, Any] = {"n_terms": [model.n_terms for model in self]}
        for name, (training, held_out) in errors.items():
            of = f" of {name}" * (len(errors) > 1)
            columns |= {f"error{of}": training, f"validation_error{of}": held_out}
        if horizon := self.chosen.validation_horizon:
            columns["horizon"] = horizon
        columns["chosen"] = [model is self.chosen for model in self]
        return pandas_for("to_frame").DataFrame(columns)

    def _rows(self) -> list[list[str]]:
        errors = self.errors()
        header = list(errors) if len(errors) > 1 else ["training error", "held-out error"]
        rows = [["", "terms", *header, ""]]
        for i, model in enumerate(self):
            pairs = [
                ["-" if np.isnan(e) else f"{e:.4g}" for e in table[:, i]]
                for table in errors.values()
            ]
            cells = [" / ".join(pair) for pair in pairs] if len(pairs) > 1 else pairs[0]
            rows.append([f"[{i}]", str(model.n_terms), *cells, "chosen" * (model is self.chosen)])
        return rows

    def _note(self) -> str:
        which = "Each output has its training error / held-out error. " * (len(self.errors()) > 1)
        if horizon := self.chosen.validation_horizon:
            return f"{which}Errors are the RMSE. The models were {judged_by(horizon)}."
        return f"{which}Errors are the {self.measure}{' of a free run' * (self.measure == 'RMSE')}."

    def __repr__(self) -> str:
        return f"{text_table(self._rows())}\n{textwrap.fill(self._note(), 88)}"

    def _repr_html_(self) -> str:
        return f"<div>{html_table(self._rows())}<p><small>{escaped(self._note())}</small></p></div>"
