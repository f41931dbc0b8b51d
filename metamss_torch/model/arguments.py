"""Matching a caller's data to a model's signals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..records import Records, Table, read_table
from ..terms.lags import is_whole
from .definition import Definition


def read_inputs(model: Definition, X: Any, n_samples: int | None = None) -> Table:
    """``X`` with the model's inputs as its columns. Without ``X``, only a length is needed."""
    if n_samples is not None and not (is_whole(n_samples) and n_samples >= 0):
        raise ValueError(f"The number of samples must be a whole number; got {n_samples!r}.")
    if X is None:
        if model.reads(model.inputs):
            raise ValueError(f"This model needs X, with the inputs {list(model.inputs)}.")
        if n_samples is None:
            raise ValueError("Without X, give n_samples to say how long the run is.")
        return Table(np.zeros((n_samples, len(model.inputs))), model.inputs)
    if hasattr(X, "columns") and all(name in list(X.columns) for name in model.inputs):
        X = X[list(model.inputs)] if model.inputs else X  # other columns may be dates or text
    table = read_table(X, "X")
    if n_samples is not None and len(table) != n_samples:
        raise ValueError(f"X has {len(table)} samples, but {n_samples} are needed.")
    numbered = model.inputs == Table(np.empty((0, len(model.inputs)))).labels("x")
    if model.inferred and numbered and (table.names is None or not model.inputs):
        table = replace(table, values=table.values[:, : len(model.inputs)], names=None)
    return replace(table.select(model.inputs, "X"), names=model.inputs)


def read_outputs(model: Definition, y: Any, what: str) -> Table:
    """``y`` with the model's outputs as its columns."""
    table = read_table(y, what)
    if len(table) == 0:
        table = replace(table, values=np.empty((0, len(model.outputs))), names=None)
    return replace(table.select(model.outputs, what), names=model.outputs)


def read_records(model: Definition, X: Any, y: Any, lengths: Any) -> tuple[Records, Table, Table]:
    """Measured inputs and outputs as records, and the two tables that they came as."""
    outputs = read_outputs(model, y, "y")
    inputs = read_inputs(model, X, len(outputs) if X is None else None)
    return Records.join(inputs, outputs, lengths).with_noise(model.noise), inputs, outputs


def read_past(model: Definition, X_past: Any, y_past: Any) -> tuple[Records, Table]:
    """The measured samples that a forecast goes on from, and the table that ``y_past`` came as."""
    if y_past is None:
        raise ValueError("X_past needs y_past, the outputs that were measured along with it.")
    outputs = read_outputs(model, y_past, "y_past")
    if len(outputs) < max(model.max_lag, 1):
        raise ValueError(
            f"y_past has {len(outputs)} samples, but this model needs {max(model.max_lag, 1)}."
        )
    if X_past is None:
        if any(name in model.inputs and (lag or model.noise) for name, lag in model.variables):
            raise ValueError(f"This model needs X_past, with the inputs {list(model.inputs)}.")
        inputs = Table(np.zeros((len(outputs), len(model.inputs))), model.inputs)
    elif len(inputs := read_inputs(model, X_past)) != len(outputs):
        raise ValueError(
            f"X_past has {len(inputs)} samples and y_past has {len(outputs)}; they must be equal."
        )
    return Records.join(inputs, outputs), outputs


def read_starts(
    model: Definition, y_init: Any, lengths: np.ndarray, gappy: bool = False
) -> list[Table]:
    """The measured first outputs of each record. If ``gappy``, those that are fitted may be NaN."""
    if len(lengths) == 1 and not (
        isinstance(y_init, list | tuple) and len(y_init) == 1 and _is_start(model, y_init[0])
    ):
        y_init = [y_init]
    if not hasattr(y_init, "__len__") or hasattr(y_init, "iloc") or len(y_init) != len(lengths):
        raise ValueError(f"With {len(lengths)} records, y_init is a list of as many starts.")
    starts = [read_outputs(model, s if _ndim(s) else [float(s)], "y_init") for s in y_init]
    for start, length in zip(starts, lengths, strict=True):
        if len(start) < model.max_lag:
            raise ValueError(
                f"y_init has {len(start)} samples, but this model needs {model.max_lag}."
            )
        if len(start) >= length:
            raise ValueError(
                f"y_init covers all {length} samples, which leaves nothing to simulate. Pass only "
                f"the first ones, such as y[:{model.max_lag}], or use predict(X, y)."
            )
        fitted = gappy and len(start) > model.max_lag
        if not fitted and np.isnan(start.values[len(start) - model.max_lag :]).any():
            raise ValueError(f"The last {model.max_lag} samples of y_init must not be NaN.")
    return starts


def _is_start(model: Definition, item: Any) -> bool:
    """Whether the one item of a list is a whole start, rather than that start's only row."""
    return _ndim(item) == 2 or (_ndim(item) == 1 and len(model.outputs) == 1 and len(item) != 1)


def _ndim(item: Any) -> int:
    return int(item.ndim if hasattr(item, "ndim") else np.ndim(item))
