"""Reading operating points: a value for each input."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...records import Table
from ...records.table import is_frame, on_host
from ..core.definition import Definition
from ..running.arguments import read_inputs


class Points(NamedTuple):
    """Operating points, and the form in which the caller gave them."""

    values: np.ndarray  # (points, input signals)
    single: bool  # one point, and not rows of them
    table: Table | None = None


def default_point(model: Definition) -> dict[str, Any]:
    """Each column's training mean, or its most frequent label."""
    means = {c: [model.levels.get(n, 0.0) for n in names] for c, names in model.columns.items()}
    return {
        column: model.categories[column][np.argmax(levels)]
        if column in model.categories
        else levels[0]
        for column, levels in means.items()
    }


def read_points(model: Definition, x: Any) -> Points:
    """Read operating points from a dict by input, an array, or rows of either.

    An input that a dict lacks is at its mean.
    """
    columns = list(model.columns)
    if isinstance(x, list | tuple) and x and all(hasattr(row, "keys") for row in x):
        return Points(np.vstack([read_point(model, row) for row in x]), False)
    # A frame's row has the inputs as its index, where a column of one input's values has not.
    named = hasattr(x, "keys") and (not is_frame(x) or (x.ndim == 1 and {*x.keys()} & {*columns}))
    if x is None or named:
        given = {} if x is None else dict(x.items())
        whole_row = is_frame(x) and given.keys() >= {*columns}  # which may have other columns
        if unknown := [name for name in given if name not in columns and not whole_row]:
            raise ValueError(f"x names {unknown}, but the inputs are {columns}.")
        each = [_objects(given.get(name, mean)) for name, mean in default_point(model).items()]
        if len({entry.shape for entry in each} - {()}) > 1 or any(entry.ndim > 1 for entry in each):
            raise ValueError("Each entry of x must be a value, or as many values as the others.")
        single = all(entry.ndim == 0 for entry in each)
        x = np.column_stack(np.broadcast_arrays(*each)) if each else np.empty((1, 0))
    elif is_frame(x):
        single = False
    else:
        shape = _objects(x).shape
        single = shape == () or (len(shape) == 1 and len(columns) > 1)
        x = (x.reshape(1, -1) if hasattr(x, "reshape") else _objects(x)[None]) if single else x
    if np.shape(on_host(x)[0])[1:] not in ((), (len(columns),)) and not is_frame(x):
        raise ValueError(f"x must give a value for each of the inputs {columns}.")
    table = read_inputs(model, x if columns else None, len(x))
    if np.isnan(table.values).any():
        raise ValueError(f"x must give a value for each of the inputs {columns}, but has a NaN.")
    return Points(table.values, single, table)


def read_point(model: Definition, x: Any) -> np.ndarray:
    """One operating point, shape (input signals,)."""
    if len(values := read_points(model, x).values) != 1:
        raise ValueError(f"x must be one operating point, but has {len(values)}.")
    return values[0]


def point_text(model: Definition, point: np.ndarray) -> str:
    """An operating point as text, without the inputs that no term reads."""
    values, parts = dict(zip(model.inputs, point.tolist(), strict=True)), []
    for column, names in model.columns.items():
        if not any(member.reads(names) for member in model.members or (model,)):
            continue
        if column in model.categories:
            label = model.categories[column][np.argmax([values[name] for name in names])]
            parts.append(f"{column} = {label!r}")
        else:
            parts.append(f"{column} = {values[column]:.4g}")
    return ", ".join(parts) or "any input"


def _objects(given: Any) -> np.ndarray:
    return np.array(on_host(given)[0], object)
