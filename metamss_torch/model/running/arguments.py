"""Matching a caller's data to a model's signals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...records import Records, Table, read_table
from ...records.dates import warn_unless_paired
from ...records.labels import indicators
from ...records.table import (
    columns_of,
    default_names,
    is_frame,
    on_host,
    read_categorical,
    with_indicators,
)
from ...terms.lags import is_whole
from ..core.definition import Definition

MAX_SAMPLES = 10**8  # in a run whose length is given as a number


def read_inputs(model: Definition, X: Any, n_samples: int | None = None) -> Table:
    """``X`` with the model's inputs as its columns. Without ``X``, only a length is needed."""
    if n_samples is not None and not (is_whole(n_samples) and n_samples >= 0):
        raise ValueError(f"The number of samples must be a whole number; got {n_samples!r}.")
    if X is None:
        if model.reads(model.inputs):
            raise ValueError(f"This model needs X, with the inputs {list(model.columns)}.")
        if n_samples is None:
            raise ValueError("Without X, give n_samples to say how long the run is.")
        if n_samples > MAX_SAMPLES:
            raise ValueError(f"{n_samples:,} samples are past a run's limit of {MAX_SAMPLES:,}.")
        return Table(
            np.zeros((n_samples, len(model.inputs))), model.inputs, categories=model.categories
        )
    table = _with_labels(model, X) if model.categories else _plain(model, X)
    if n_samples is not None and len(table) != n_samples:
        raise ValueError(f"X has {len(table)} samples, but {n_samples} are needed.")
    numbered = model.inputs == default_names("x", len(model.inputs))
    if model.inferred and numbered and (table.names is None or not model.inputs):
        table = replace(table, values=table.values[:, : len(model.inputs)], names=None)
    return replace(table.select(model.inputs, "X"), names=model.inputs)


def _plain(model: Definition, X: Any) -> Table:
    if not (hasattr(X, "columns") and model.inputs):
        return read_table(X, "X")
    present = list(X.columns)
    if all(name in present for name in model.inputs):
        return read_table(X[list(model.inputs)], "X")  # other columns may be dates or text
    # Terms that were written by hand may name the indicators of a frame's categories.
    owners = [c for c in present if any(name.startswith(f"{c}[") for name in model.inputs)]
    if not owners:
        return read_table(X, "X")
    return read_categorical(
        X[[c for c in present if c in owners or c in model.inputs]], model.inputs
    )


def _with_labels(model: Definition, X: Any) -> Table:
    """Read the inputs of a model with categories, from a frame or by position."""
    names, (X, device) = list(model.columns), on_host(X)
    if hasattr(X, "columns") and all(name in list(X.columns) for name in names):
        columns = [X[name] for name in names]
    elif is_frame(X):
        each, given = columns_of(X, "X")
        order = Table(np.arange(len(each))[None], given, numbered=given is None).select(names, "X")
        columns = [each[i] for i in order.values[0]]
    else:
        rows = np.asarray(X, dtype=object)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != len(names):
            raise ValueError(f"X has shape {rows.shape}, but the model has the columns {names}.")
        columns = list(rows.T)
    index = getattr(X, "index", None) if is_frame(X) else None
    table = with_indicators(dict(zip(names, columns, strict=True)), model.categories, index)
    return replace(table, device=device)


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
    if model.classes is None:
        outputs = read_outputs(model, y_past, "y_past")
    else:
        outputs = replace(indicators(y_past, model.classes), names=model.outputs)
    if len(outputs) < max(model.max_lag, 1):
        raise ValueError(
            f"y_past has {len(outputs)} samples, but this model needs {max(model.max_lag, 1)}."
        )
    if X_past is None:
        remembers = model.noise or model.baseline
        if any(name in model.drives and (lag or remembers) for name, lag in model.variables):
            raise ValueError(f"This model needs X_past, with the inputs {list(model.columns)}.")
        rest = model.resting_state[len(model.outputs) :][: len(model.inputs)]
        inputs = Table(np.tile(rest, (len(outputs), 1)), model.inputs)
    else:
        inputs = read_inputs(model, X_past)
    earlier, padded = len(inputs) - len(outputs), outputs
    if earlier > 0 and model.states:  # which remember inputs from before the outputs that are given
        last = None if inputs.index is None else inputs.index[earlier:]
        warn_unless_paired(("X_past", last), ("y_past", outputs.index))
        values = np.pad(outputs.values, ((earlier, 0), (0, 0)), constant_values=np.nan)
        padded = replace(outputs, values=values, index=None)
    elif earlier:
        raise ValueError(
            f"X_past has {len(inputs)} samples and y_past has {len(outputs)}; they must be equal."
        )
    return Records.join(inputs, padded, names=("X_past", "y_past")), outputs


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
    starts = [read_outputs(model, s if _ndim(s) else [s], "y_init") for s in y_init]
    for start, length in zip(starts, lengths, strict=True):
        if len(start) == 0 < model.max_lag:
            raise ValueError("y_init has no samples. Pass None to start from the default state.")
        if len(start) >= length:
            raise ValueError(
                f"y_init covers all {length} samples, which leaves nothing to simulate. Pass only "
                f"the first ones, such as y[:{model.max_lag}], or use predict(X, y)."
            )
        fitted = gappy and len(start) > model.max_lag
        if not fitted and np.isnan(start.values[max(len(start) - model.max_lag, 0) :]).any():
            raise ValueError(
                f"The last {model.max_lag} samples of y_init must not be NaN, unless "
                "fit_start=True."
            )
    return starts


def _is_start(model: Definition, item: Any) -> bool:
    """Whether a list's only item is a record's whole ``y_init``, and not just one row of it."""
    return _ndim(item) == 2 or (_ndim(item) == 1 and len(model.outputs) == 1 and len(item) != 1)


def _ndim(item: Any) -> int:
    return int(item.ndim if hasattr(item, "ndim") else np.ndim(on_host(item)[0]))
