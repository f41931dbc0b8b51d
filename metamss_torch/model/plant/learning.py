"""A stream that brings its own model up to date."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...records import Records
from ..stream import Stream
from .updating import NothingToFit

BLOCK = 50  # samples between two updates


class LearningStream(Stream):
    """A stream whose ``model`` is updated from the measurements, after every 50 samples."""

    def __init__(self, model: Any, flat: bool, forgetting: float) -> None:
        """The model is the stream's own, and its tail is where the stream begins."""
        super().__init__(model._definition, model._tail, flat)
        self.model, self._forgetting, self._rows = model, forgetting, list[list[float]]()

    def step(self, x: Any = None, y: Any = None) -> Any:
        """As for any stream. The measurement ``y`` also counts in the next update."""
        result, model = super().step(x, y), self._model
        measured = [math.nan] * len(model.outputs) if y is None else self._measured(y)
        self._rows.append(measured + self._last)
        if len(self._rows) == BLOCK:
            signals, self._rows = np.array(self._rows).T, []
            self._learn(Records(signals, np.array([BLOCK]), model.outputs, model.inputs))
        return result

    def _learn(self, records: Records) -> None:
        records = records.with_noise(self._model.noise)
        try:
            self.model._update(records, self._forgetting, True)
        except ValueError as error:
            self.model._pass_over(records)
            if not isinstance(error, NothingToFit) or not np.isnan(records.measured).all():
                cause = "Too few were measured in a row." if type(error) is NothingToFit else error
                self._warn(
                    "update", f"Step {self._count - 1} ends samples that taught nothing. {cause}"
                )
        else:
            self._go_on_with(self.model._definition, self.model._tail)
