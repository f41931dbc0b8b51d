"""Arrays, tensors, lists and frames, read into one form and given back in the caller's."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from .categories import Categories, encoded, indicator_names, labels_of
from .dates import is_dated
from .misread import STACK, text_error, warn_of_labels


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """``x1, x2, ...`` or ``y1, y2, ...``; a lone output is ``y``."""
    if prefix == "y" and count == 1:
        return ("y",)
    return tuple(f"{prefix}{i + 1}" for i in range(count))


@dataclass(frozen=True, eq=False)
class Table:
    """A private float64 copy of some data, shape (samples, columns), and how it arrived."""

    values: np.ndarray
    names: tuple[str, ...] | None = None
    flat: bool = False
    device: torch.device | None = None
    index: Any = None
    numbered: bool = False  # a frame whose columns are 0, 1, ..., which are not names
    categories: Categories = field(default_factory=dict)  # the columns that became indicators

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.values.shape[1])

    def labels(self, prefix: str) -> tuple[str, ...]:
        """The columns' own names, or else the default ones."""
        return default_names(prefix, self.width) if self.names is None else self.names

    def select(self, wanted: Sequence[str], what: str) -> Table:
        """Put the columns in a model's order: by name if both sides have names, else as given."""
        numbers = [str(i) for i in range(self.width)]
        known = self.names or (numbers if self.numbered else None)
        if known is not None and set(wanted) <= set(known):
            order = [known.index(name) for name in wanted]
            return replace(self, values=self.values[:, order], names=tuple(wanted))
        unnamed = tuple(wanted) == default_names(what[0].lower(), self.width)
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


def index_of(*tables: Table | None) -> Any:
    """The first index that any of the tables came with, but dates before all else."""
    indexes = [t.index for t in tables if t is not None and hasattr(t.index, "equals")]
    return max(indexes, key=is_dated, default=None)


def like_caller(result: np.ndarray, *tables: Table | None) -> Any:
    """Return a tensor on the caller's device if any of the tables came as one."""
    for table in tables:
        if table is not None and table.device is not None:
            dtype = torch.float32 if table.device.type == "mps" else None
            return torch.as_tensor(np.array(result), dtype=dtype, device=table.device)
    return result


def on_host(data: Any) -> tuple[Any, torch.device | None]:
    """The data with arrays in place of tensors, in lists too; and the device of the first."""
    if isinstance(data, torch.Tensor):
        host = data.detach().cpu()
        return (host.double() if host.is_floating_point() else host).numpy(), data.device
    kinds = set(map(type, data)) if isinstance(data, list | tuple) else ()
    if any(issubclass(kind, torch.Tensor | list | tuple) for kind in kinds):
        parts, devices = zip(*map(on_host, data), strict=True)
        return list(parts), next((device for device in devices if device is not None), None)
    return data, None


def read_table(data: Any, what: str) -> Table:
    """Copy 1-D or 2-D numeric data. NaN marks a gap; anything else unusable is refused."""
    if sparse.issparse(data):
        raise TypeError(f"{what} is sparse. Signals are dense: pass {what}.toarray().")
    (data, device), names, index = on_host(data), None, None
    if is_frame(data):
        index, (columns, names) = getattr(data, "index", None), columns_of(data, what)
        pairs = zip(columns, names or range(len(columns)), strict=True)
        parts = [_column(column, f"Column {label!r} of {what}") for column, label in pairs]
        data = parts[0] if _is_series(data) else np.reshape(parts, (len(parts), len(data))).T
    elif np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.nan, _numbers(data.data, what))
    values = _numbers(data, what)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{what} must have shape (samples,) or (samples, signals); got {values.shape}."
            + f" {STACK}" * (values.ndim == 3)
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


def read_categorical(X: Any, wanted: Sequence[str] | None = None) -> Table:
    """Read inputs, with an indicator for each label of a frame's categorical columns.

    If only some signals are ``wanted``, the table has no ``categories``, as it may lack labels.
    """
    if not is_frame(X):
        return read_table(X, "X")
    columns, names = columns_of(X, "X")
    each = dict(zip(names or default_names("x", len(columns)), columns, strict=True))
    found = {name: labels_of(column, f"Column {name!r} of X") for name, column in each.items()}
    known = {
        name: labels for name, labels in found.items() if labels and name not in (wanted or ())
    }
    if not known:
        return read_table(X, "X")
    table = with_indicators(each, known, getattr(X, "index", None))
    if wanted is not None:
        return replace(table, categories={})
    for name, labels in known.items():
        warn_of_labels(labels, f"Column {name!r} of X", each[name])
    return table


def with_indicators(columns: Mapping[str, Any], categories: Categories, index: Any) -> Table:
    """A table of inputs from named columns, some of which hold these labels."""
    names, parts = [], []
    for name, column in columns.items():
        what = f"Column {name!r} of X"
        if name in categories:
            names += indicator_names(name, categories[name])
            parts.append(encoded(column, categories[name], what))
        else:
            names.append(name)
            parts.append(read_table(_column(column, what), what).values)
    if twice := [name for name, count in Counter([*names, *categories]).items() if count > 1]:
        raise ValueError(f"X has two columns or labels that are both written {twice[0]!r}.")
    return Table(np.hstack(parts), tuple(names), index=index, categories=categories)


def _numbers(data: Any, what: str) -> np.ndarray:
    try:
        raw = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{what} has rows of unequal length. {STACK}") from error
    if raw.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    first = raw.flat[0] if raw.size else None
    if raw.dtype.kind in "mM" or isinstance(first, datetime.date | datetime.time):
        raise ValueError(f"{what} holds dates or times, not numbers. Drop it or make it the index.")
    if raw.dtype.kind in "US" or (
        raw.dtype == object and any(isinstance(v, str) for v in raw.flat)
    ):
        raise text_error(raw, what)
    try:
        return np.array(raw, dtype=np.float64, order="C")
    except TypeError as error:
        raise TypeError(f"{what} must hold numbers: {error}") from error


def _is_series(data: Any) -> bool:
    return hasattr(data, "to_numpy") and len(data.shape) == 1


def is_frame(data: Any) -> bool:
    """Whether data are a frame or a series, of pandas or a like library."""
    return hasattr(data, "columns") or _is_series(data)


def columns_of(frame: Any, what: str) -> tuple[list[Any], tuple[str, ...] | None]:
    """A frame's or a series' columns, and their names if they have any."""
    labels = [getattr(frame, "name", None)] if _is_series(frame) else list(frame.columns)
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{what} has columns of the same name: {labels}.")
    # Numbers serve as names only where they are needed to tell the order of the columns.
    named = any(isinstance(label, str | tuple) and label for label in labels)
    named |= len(labels) > 1 and labels != list(range(len(labels)))
    names = tuple(str(label) or f"column {i}" for i, label in enumerate(labels)) if named else None
    return [frame] if _is_series(frame) else [frame[label] for label in labels], names


def _column(column: Any, what: str) -> np.ndarray:
    raw = np.asarray(column)
    if raw.dtype == object and hasattr(column, "isna"):
        if getattr(column.dtype, "kind", "") == "M":
            raw = np.empty(0, "datetime64[s]")  # dates with a time zone arrive as objects
        else:
            raw = np.where(column.isna(), np.nan, raw)
    try:
        return _numbers(raw, what)
    except TypeError as error:
        raise ValueError(str(error)) from error
