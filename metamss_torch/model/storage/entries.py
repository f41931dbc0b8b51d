"""Numbers and arrays as a model's file holds them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np


def to_json(value: Any) -> Any:
    """A number or array as JSON values, with infinity and NaN as text, since JSON lacks them."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return [to_json(item) for item in value]
    return value if value is None or math.isfinite(value) else str(value)


def read_number(value: Any) -> float:
    """A number, which may be written as "nan", "inf" or "-inf"."""
    if type(value) in (int, float) or value in ("nan", "inf", "-inf"):
        return float(value)
    raise TypeError(f"expected a number, got {value!r}.")


def typed(value: Any, *kinds: type) -> Any:
    """Return the value if its exact type is one of ``kinds``, and else raise a TypeError."""
    if type(value) not in kinds:
        raise TypeError(f"expected {' or '.join(k.__name__ for k in kinds)}, got {value!r}.")
    return value


def read_numbers(values: Any, *lengths: int) -> np.ndarray:
    """Read a list of numbers as an array, checking that it has one of these lengths."""
    if len(typed(values, list)) not in lengths:
        raise ValueError(f"expected {lengths[0]} numbers, got {len(values)}.")
    return np.array([read_number(value) for value in values])


def read_array(values: Any, *shape: int) -> np.ndarray:
    """Read nested lists of numbers as an array, checking that it has this shape."""
    if len(shape) == 1:
        return read_numbers(values, shape[0])
    if len(typed(values, list)) != shape[0]:
        raise ValueError(f"expected {shape[0]} lists, got {len(values)}.")
    return np.array([read_array(row, *shape[1:]) for row in values])
