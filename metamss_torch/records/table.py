"""Arrays, tensors, lists and frames, read into one form and given back in the caller's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ..alerts import warn


@dataclass(frozen=True, eq=False)
class Table:
    """A private float64 copy of some data, shape (samples, columns), and how it arrived."""

    values: np.ndarray
    names: tuple[str, ...] | None = None
    flat: bool = False
    device: torch.device | None = None
    index: Any = None
    numbered: bool = False  # a frame whose columns are 0, 1, ..., which are not names

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.values.shape[1])

    def labels(self, prefix: str) -> tuple[str, ...]:
        """The columns' own names, or else ``x1, x2, ...``; a lone output is ``y``."""
        if self.names is not None:
            return self.names
        if prefix == "y" and self.width == 1:
            return ("y",)
        return tuple(f"{prefix}{i + 1}" for i in range(self.width))

    def select(self, wanted: Sequence[str], what: str) -> Table:
        """Put the columns in a model's order: by name if both sides have names, else as given."""
        numbers = [str(i) for i in range(self.width)]
        known = self.names or (numbers if self.numbered else None)
        if known is not None and set(wanted) <= set(known):
            order = [known.index(name) for name in wanted]
            return replace(self, values=self.values[:, order], names=tuple(wanted))
        unnamed = tuple(wanted) == replace(self, names=None).labels(what[0].lower())
        if unnamed and self.names is not None and set(self.names) == set(numbers):
            return self.select(numbers, what)
        if self.names is not None and not (unnamed and set(wanted).isdisjoint(self.names)):
            missing = [name for name in wanted if name not in self.names]
            raise ValueError(f"{what} lacks the columns {missing}; it has {list(self.names)}.")
        if self.width != len(wanted):
            raise ValueError(
                f"{what} has {self.width} columns, but the model has {len(wanted)}: {list(wanted)}."
            )
        return self


def like_caller(result: np.ndarray, *tables: Table | None) -> Any:
    """Return a tensor on the caller's device if any of the tables came as one."""
    for table in tables:
        if table is not None and table.device is not None:
            dtype = torch.float32 if table.device.type == "mps" else None
            return torch.as_tensor(np.array(result), dtype=dtype, device=table.device)
    return result


def read_table(data: Any, what: str) -> Table:
    """Copy 1-D or 2-D numeric data. NaN marks a gap; anything else unusable is refused."""
    if sparse.issparse(data):
        raise TypeError(f"{what} is sparse. Signals are dense: pass {what}.toarray().")
    device, names, index = None, None, None
    if isinstance(data, torch.Tensor):
        device, data = data.device, data.detach().cpu()
        data = (data if data.is_complex() else data.double()).numpy()
    elif hasattr(data, "columns") or (hasattr(data, "to_numpy") and len(data.shape) == 1):
        index = getattr(data, "index", None)
        data, names = _read_frame(data, what)
    elif np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.nan, _numbers(data.data, what))
    values = _numbers(data, what)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{what} must have shape (samples,) or (samples, signals); got {values.shape}."
        )
    flat = values.ndim == 1
    values = values[:, None] if flat else values
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        label = repr(names[column]) if names else column
        raise ValueError(
            f"{what} contains infinity at row {row}, column {label}. Mark a gap with NaN."
        )
    return Table(values, names, flat, device, index, index is not None and names is None)


def _numbers(data: Any, what: str) -> np.ndarray:
    try:
        raw = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{what} has rows of unequal length.") from error
    if raw.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if raw.dtype.kind in "mM":
        raise ValueError(f"{what} holds dates or times, not numbers. Drop it or make it the index.")
    if raw.dtype.kind in "US" or (
        raw.dtype == object and any(isinstance(v, str) for v in raw.flat)
    ):
        raise ValueError(f"{what} holds text, not numbers. Drop it or convert it.")
    try:
        return np.array(raw, dtype=np.float64, order="C")
    except TypeError as error:
        raise TypeError(f"{what} must hold numbers: {error}") from error


def _read_frame(frame: Any, what: str) -> tuple[np.ndarray, tuple[str, ...] | None]:
    is_series = not hasattr(frame, "columns") or getattr(frame, "ndim", 2) == 1
    labels = [getattr(frame, "name", None)] if is_series else list(frame.columns)
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{what} has columns of the same name: {labels}.")
    columns = []
    for label in labels:
        column = frame if is_series else frame[label]
        raw = np.asarray(column)
        if raw.dtype == object and hasattr(column, "isna"):
            if getattr(column.dtype, "kind", "") == "M":
                raw = np.empty(0, "datetime64[s]")  # dates with a time zone arrive as objects
            else:
                raw = np.where(column.isna(), np.nan, raw)
        try:
            columns.append(_numbers(raw, f"Column {label!r} of {what}"))
        except TypeError as error:
            raise ValueError(str(error)) from error
    values = np.column_stack(columns) if columns else np.empty((len(frame), 0))
    # Numbers serve as names only where they are needed to tell the order of the columns.
    named = any(isinstance(label, str | tuple) and label for label in labels)
    named |= len(labels) > 1 and labels != list(range(len(labels)))
    names = tuple(str(label) or f"column {i}" for i, label in enumerate(labels)) if named else None
    return (values[:, 0] if is_series else values), names


def check_alignment(inputs: Table, outputs: Table, lengths: np.ndarray) -> None:
    """Warn when frames' indexes show that rows are not consecutive, matching samples."""
    indexes = [t.index for t in (inputs, outputs) if hasattr(t.index, "equals")]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        warn("X and y have different indexes. Their rows are paired by position, not by index.")
    if not indexes or len(indexes[0]) < 3:
        return
    index = indexes[0]
    if hasattr(index, "asi8") and index.asi8 is not None:
        ticks = index.asi8
    elif index.dtype.kind in "iuf":
        ticks = np.asarray(index, dtype=np.float64)
    else:
        return
    steps = np.diff(ticks).astype(np.float64)
    inside = np.ones(len(steps), dtype=bool)
    inside[np.cumsum(lengths)[:-1] - 1] = False
    if not inside.any():
        return
    # Half a step of slack lets clock jitter and months of unequal length pass.
    faults = {"is not in increasing order": steps <= 0}
    faults["has a gap"] = steps > 1.5 * np.median(steps[inside])
    for fault, where in faults.items():
        if (where & inside).any():
            row = int(np.argmax(where & inside)) + 1
            warn(
                f"The time index {fault} at row {row} ({index[row - 1]}, then {index[row]}). "
                "Rows are read as evenly spaced: sort them, and mark gaps with NaN or lengths."
            )
            return
