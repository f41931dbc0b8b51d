"""Giving results back in the caller's form: arrays, tensors or pandas objects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...records import Table
from ...records.table import like_caller
from ...text.tables import pandas_for
from ..core.definition import Definition
from ..core.intervals import Interval


class ResultFormat(NamedTuple):
    """How a call's data came, and how its result is wanted."""

    model: Definition
    flat: bool  # one output has no axis of its own
    tables: Sequence[Table | None]
    as_frame: bool = False
    index: Any = None

    def of(self, result: np.ndarray, half: Any = None) -> Any:
        """A result, (samples, outputs), in the caller's form; an `Interval` if given ``half``.

        ``half`` is the interval's half width.
        """
        if half is None:
            return self.named(result, self.model.outputs)
        limits = self.model.limits
        low, high = limits.of(self.model.outputs).T if not limits.automatic else (-np.inf, np.inf)
        lower = np.minimum(np.maximum(result - half, low), result)
        upper = np.maximum(np.minimum(result + half, high), result)
        return Interval(*map(self.of, (result, lower, upper)))

    def named(self, result: np.ndarray, names: Sequence[Any]) -> Any:
        """A result, (samples, columns), in the caller's form, with these column names."""
        if not isinstance(self.as_frame, bool | np.bool_):
            raise ValueError(f"as_frame must be True or False; got {self.as_frame!r}.")
        values = np.ascontiguousarray(result[:, 0] if self.flat and len(names) == 1 else result)
        if not self.as_frame:
            return values if values.dtype.kind == "U" else like_caller(values, *self.tables)
        pd = pandas_for("as_frame=True")
        if values.ndim == 1:
            return pd.Series(values, self.index, name=names[0])
        return pd.DataFrame(values, self.index, list(names))
