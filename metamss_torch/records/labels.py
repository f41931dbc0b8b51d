"""Class labels, and the 0/1 indicator signals that stand for them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.class_weight import compute_class_weight

from ..alerts import warn
from .categories import indicator_names
from .misread import STACK, warn_of_labels
from .table import Table, on_host

MAX_CLASSES = 100


def read_labels(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The labels, shape (samples,), and which of them are known."""
    try:
        values = np.asarray(y := on_host(y)[0])
    except ValueError as error:
        raise ValueError(f"y has rows of unequal length. {STACK}") from error
    if values.dtype.kind == "U" and isinstance(y, list | tuple):
        values = np.asarray(y, dtype=object)  # or a NaN among text would become the label "nan"
    if values.ndim == 2 and values.shape[1] == 1:
        warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning)
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"y must hold one label for each sample; got shape {values.shape}. {STACK}"
        )
    if values.dtype.kind in "cmM":
        raise ValueError(
            f"Unknown label type: {values.dtype}. Use text, booleans or whole numbers."
        )
    if hasattr(y, "isna"):
        return values, ~np.asarray(y.isna()).ravel()
    return values, (values == values) & np.not_equal(values.astype(object), np.array(None))


def find_classes(y: Any) -> np.ndarray:
    """The sorted distinct labels. NaN and None mark gaps."""
    values, known = read_labels(y)
    values = values[known]
    if values.dtype == object:
        if len({isinstance(value, str) for value in values}) > 1:
            raise ValueError("Unknown label type: y mixes text and numbers.")
        values = np.array(values.tolist())
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError("y contains infinity. Mark a gap with NaN.")
    if values.dtype.kind not in "biufU" or (values.dtype.kind == "f" and (values % 1).any()):
        raise ValueError(
            "Unknown label type: y is continuous, or not made of labels. "
            "For a measured output, use MetaMSS."
        )
    classes = np.unique(values)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes)} class{'' if len(classes) == 1 else 'es'}, and a classifier "
            f"takes from 2 to {MAX_CLASSES}."
        )
    warn_of_labels(classes.tolist(), "y", y, numbered=True)
    return classes


def indicators(y: Any, classes: np.ndarray) -> Table:
    """One signal for the second of two classes, or one for each of more. Gaps are NaN."""
    values, known = read_labels(y)
    matches = np.full((len(values), len(classes)), np.nan)
    matches[known] = values[known].astype(object)[:, None] == classes.astype(object)
    if (strange := matches.sum(axis=1) == 0).any():
        raise ValueError(
            f"y has the label {values[strange].tolist()[0]!r} at row {strange.argmax()}, "
            f"but the classes are {classes.tolist()}."
        )
    name = y.columns[0] if hasattr(y, "columns") else getattr(y, "name", None)
    name = name if isinstance(name, str) and name else "y"
    index = None if isinstance(y, list | tuple) else getattr(y, "index", None)
    if len(classes) == 2:
        return Table(matches[:, 1:], (name,), True, index=index)
    return Table(matches, tuple(indicator_names(name, list(classes))), index=index)


def class_numbers(measured: np.ndarray) -> np.ndarray:
    """Each sample's class by number, from indicators of shape (outputs, samples); -1 in a gap."""
    numbers = measured[0] > 0.5 if len(measured) == 1 else measured.argmax(axis=0)
    return np.where(np.isnan(measured[0]), -1, numbers)


def class_weights(class_weight: Any, classes: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each class's weight, shape (classes,), from scikit-learn's forms of ``class_weight``."""
    numbers = class_numbers(measured)
    if absent := np.setdiff1d(np.arange(len(classes)), numbers).tolist():
        raise ValueError(
            f"sample_weight is zero on all of the class {classes.tolist()[absent[0]]!r}."
        )
    if isinstance(class_weight, dict):
        if unknown := [key for key in class_weight if key not in classes.tolist()]:
            raise ValueError(f"class_weight names {unknown}; the classes are {classes.tolist()}.")
        weights = np.array([class_weight.get(label, 1.0) for label in classes.tolist()], float)
    elif class_weight in (None, "balanced"):
        every = np.arange(len(classes))
        weights = compute_class_weight(class_weight, classes=every, y=numbers[numbers >= 0])
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"Class weights must be positive numbers; got {class_weight!r}.")
    return weights
