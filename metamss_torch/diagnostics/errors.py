"""Errors between a measured and a modelled output."""

from typing import Any

import numpy as np

from ..records import read_table
from ..records.dates import is_dated, warn_unless_paired


def _squares(y: Any, y_hat: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each output's mean squared error and variance, and whether ``y`` had one dimension."""
    measured, modelled = read_table(y, "y"), read_table(y_hat, "y_hat")
    if measured.values.shape != modelled.values.shape:
        raise ValueError(f"y has shape {measured.values.shape}, and y_hat {modelled.values.shape}.")
    if measured.names and modelled.names and set(measured.names) == set(modelled.names):
        modelled = modelled.select(measured.names, "y_hat")
    if is_dated(modelled.index) and is_dated(measured.index):
        warn_unless_paired(("y", measured.index), ("y_hat", modelled.index))
    known = ~np.isnan(measured.values)
    if not known.any(axis=0).all():
        raise ValueError("y has no known samples.")
    squares = np.square(measured.values - modelled.values).mean(axis=0, where=known)
    return squares, measured.values.var(axis=0, where=known), measured.flat


def rmse(y: Any, y_hat: Any) -> Any:
    """Root mean squared error: a float for shape (samples,), or one for each column.

    Gaps in ``y`` are skipped. A NaN in ``y_hat``, as after divergence, makes the result NaN.

    >>> rmse([1, 2, 3, 4], [1, 2, 3, 8])
    2.0
    """
    squares, _, flat = _squares(y, y_hat)
    return float(np.sqrt(squares[0])) if flat else np.sqrt(squares)


def rrse(y: Any, y_hat: Any) -> Any:
    """`rmse` over the standard deviation of ``y``: 0 is perfect, and 1 is as good as its mean."""
    squares, variance, flat = _squares(y, y_hat)
    if not variance.all():
        raise ValueError("y is constant, so there is nothing for its error to be relative to.")
    return float(np.sqrt(squares / variance)[0]) if flat else np.sqrt(squares / variance)
