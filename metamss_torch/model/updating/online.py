"""A stream that brings its own model up to date."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...outliers.cleaning import without_outliers
from ...records import Records
from ..running.stream import Stream
from .batch import NothingToFit

BLOCK = 50  # samples between two updates
_WINDOWS, _MOST = 5, 2000  # the latest samples that are kept: in memories' lengths, and at most


class LearningStream(Stream):
    """A stream whose ``model`` is updated from the measurements, after every 50 samples.

    So few say little of a slow plant. Each update thus takes many of the latest samples at once,
    from a model that has learnt only those before them.
    """

    def __init__(self, model: Any, flat: bool, forgetting: float) -> None:
        """Begin at the end of the model's last data. The stream takes the model as its own."""
        super().__init__(model._definition, model._tail, flat)
        self.model = self._earlier = model
        self._forgetting, self._rows = forgetting, list[list[float]]()
        self._kept = max(int(_WINDOWS / max(1 - forgetting, _WINDOWS / _MOST)), BLOCK)

    def step(self, x: Any = None, y: Any = None) -> Any:
        """Predict this sample's output and move on. A measured ``y`` counts in the next update."""
        result = super().step(x, y)
        measured = [math.nan] * len(self._model.outputs) if y is None else self._measured(y)
        self._rows.append(measured + self._last)
        if self._count % BLOCK == 0:
            if len(self._rows) >= 2 * self._kept:
                self._earlier = self._after(self._rows[: -self._kept])
                del self._rows[: -self._kept]
            self.model = self._after(self._rows)
            self._go_on_with(self.model._definition, self.model._tail)
        return result

    def _after(self, rows: list[list[float]]) -> Any:
        """A copy of the earlier model, updated as far as the rows that follow it allow."""
        model, names = self._earlier._twin(), (self._model.outputs, self._model.inputs)
        records = Records(np.array(rows).T.copy(), np.array([len(rows)]), *names)
        records = records.with_noise(self._model.noise)
        records, found = without_outliers(records, self._model.measured_lags)
        if found:
            self._warn(
                "outliers",
                f"By step {self._count - 1} came readings that the plant cannot have produced. "
                "The model does not learn from such readings.",
            )
        try:
            if conflict := model._update(records, self._forgetting, True):
                self._warn("conflict", conflict)
        except ValueError as error:
            model._pass_over(records)
            if not np.isnan(records.measured).all():
                cause = "Too few were measured in a row." if type(error) is NothingToFit else error
                message = f"The samples up to step {self._count - 1} taught the model nothing."
                self._warn("update", f"{message} {cause}")
        return model
