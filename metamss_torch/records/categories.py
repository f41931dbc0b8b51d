"""Categorical inputs, and the 0/1 indicator signals that stand for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..alerts import warn

Label = str | bool | int | float
Categories = Mapping[str, tuple[Label, ...]]  # each categorical column's labels
MAX_LABELS = 64


def indicator_names(column: str, labels: Sequence[Label]) -> list[str]:
    """The signals that stand for a column, such as ``mode[idle]``."""
    return [f"{column}[{label}]" for label in labels]


def signals_by_column(signals: Sequence[str], categories: Categories) -> dict[str, list[str]]:
    """The caller's columns in order, each with the signals that it became."""
    owner = {name: c for c, labels in categories.items() for name in indicator_names(c, labels)}
    columns: dict[str, list[str]] = {}
    for name in signals:
        columns.setdefault(owner.get(name, name), []).append(name)
    return columns


def indicators_in(categories: Categories) -> list[str]:
    """The names of the indicator signals of all the categorical columns."""
    return [name for c, labels in categories.items() for name in indicator_names(c, labels)]


def codes_of(labels: Sequence[Label]) -> list[float]:
    """A number for each label: the label itself, or its position if any label is text."""
    text = any(isinstance(label, str) for label in labels)
    return [float(place if text else label) for place, label in enumerate(labels)]


def as_label(value: Any) -> Label | None:
    """A value as a file can hold it, or None for a gap. Intervals and the like become text."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, float) and not np.isfinite(value):
        return None if value != value else str(value)
    return value if isinstance(value, Label | None) else str(value)


def _values(column: Any) -> list[Any]:
    values = np.asarray(column, dtype=object).tolist()
    return [value.item() if isinstance(value, np.ndarray) else value for value in values]


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True


def labels_of(column: Any, what: str) -> tuple[Label, ...] | None:
    """The labels that occur in a frame's column; None unless it is a category or plain labels."""
    labels: Sequence[Label | None]
    if (declared := getattr(column.dtype, "categories", None)) is not None:
        seen = {*map(as_label, set(_values(column)))}
        labels = [label for label in dict.fromkeys(map(as_label, declared)) if label in seen]
    elif np.asarray(column[:1]).dtype.kind in "OU":
        values = [
            value
            for value in _values(column)
            if isinstance(value, str) or as_label(value) is not None
        ]
        if not all(isinstance(value, str) for value in values):
            return None
        labels = sorted(set(map(str, values)))
        # Other text is a name, a date or a misread number, and is refused as such.
        numeric = sum(map(_is_number, map(str, labels)))
        if not (2 <= len(labels) <= min(MAX_LABELS, len(values) / 2) and 2 * numeric < len(labels)):
            return None
    else:
        return None
    if len(labels) > MAX_LABELS and not any(isinstance(label, str) for label in labels):
        warn(f"{what} has over {MAX_LABELS} different numbers, so it is read as a quantity.")
        return None
    if not 1 <= len(labels) <= MAX_LABELS:
        raise ValueError(
            f"{what} has {len(labels):,} labels, and a category takes from 1 to {MAX_LABELS}. "
            "Merge the rare ones."
        )
    return tuple(label for label in labels if label is not None)


def unseen_label_error(
    label: Any, labels: Sequence[Label], what: str, where: str = ""
) -> ValueError:
    """The error for a label that the training data lacked."""
    return ValueError(
        f"{what} has the label {label!r}{where}, which the model has never seen. "
        f"It knows {list(labels)}."
    )


def encoded(column: Any, labels: Sequence[Label], what: str) -> np.ndarray:
    """A column's indicators, shape (samples, labels). A missing label is a gap in each."""
    values, place = _values(column), {label: i for i, label in enumerate(labels)}
    found = {value: as_label(value) for value in dict.fromkeys(values)}
    for label in found.values():
        if label is not None and label not in place:
            raise unseen_label_error(
                label, labels, what, f" at row {[*map(as_label, values)].index(label)}"
            )
    codes = {value: -1 if label is None else place[label] for value, label in found.items()}
    table = np.vstack([np.eye(len(labels)), np.full(len(labels), np.nan)])
    return table[np.fromiter(map(codes.__getitem__, values), np.int64, len(values))]
