"""Prediction intervals: quantiles of held-out errors, by how far ahead a run has gone."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
UNBOUNDED = 1e200  # stands for the error of a run that diverged


class Interval(NamedTuple):
    """A result, and the bounds that a measurement of it should lie between. All have one shape."""

    value: Any
    lower: Any
    upper: Any


def check_level(level: Any) -> None:
    """Refuse an ``interval`` argument that is not a number between 0 and 1."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"interval must be a level between 0 and 1, such as 0.9; got {level!r}.")


@dataclass(frozen=True, eq=False)
class Bands:
    """The size that errors stay below at each of the `LEVELS`, after some numbers of steps."""

    steps: np.ndarray  # (steps,), increasing
    measured: np.ndarray  # (outputs, steps, levels): in runs from measured outputs
    resting: np.ndarray  # the same from the default state
    # Past the last step errors grow with this power of time, for as long as the model remembers.
    growth: np.ndarray  # (outputs,)
    memory: np.ndarray  # (outputs,): in steps
    # The same as `measured`, where the states and levels are only guessed from a first sample.
    guessed: np.ndarray | None = None

    def half_widths(
        self, level: float, steps: np.ndarray, resting: np.ndarray | bool, doubt: Any = 0.0
    ) -> np.ndarray:
        """The intervals' half widths at a level, shape (samples, outputs).

        ``steps``, shape (samples,), counts each sample's steps since its run began. The ``doubt``
        is the share of a guess's error that the run's states and levels began with.
        """
        # Quantiles are near a straight line in the normal ones, and follow that past the table.
        normal, wanted = special.ndtri((1 + LEVELS) / 2), special.ndtri((1 + float(level)) / 2)
        weights = [np.interp(wanted, normal, row) for row in np.eye(len(LEVELS))]
        weights = np.array(weights) * wanted / np.clip(wanted, normal[0], normal[-1])
        times, last, widths = np.log(np.maximum(steps, 1)), self.steps[-1], []
        for output, growth in enumerate(self.growth):
            warm, cold, *guessed = (
                np.interp(times, np.log(self.steps), table[output] @ weights)
                for table in (self.measured, self.resting, self.guessed)
                if table is not None
            )
            if guessed:
                warm = np.hypot(warm * np.sqrt(1 - np.square(doubt)), guessed[0] * doubt)
            beyond = np.maximum(np.minimum(steps, self.memory[output]) / last, 1) ** growth
            widths.append(np.where(resting, cold, warm) * beyond * (steps > 0))
        result = np.column_stack(widths)
        return np.where(result < UNBOUNDED**0.9, result, np.inf)
