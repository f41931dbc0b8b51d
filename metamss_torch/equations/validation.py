"""Held-out blocks of time, and the choice among models by their error on them."""

import numpy as np

FOLDS = 4
_LEAST_ROWS = 4  # in a block
# What a new term adds is rougher than the residual, so Bartlett's count understates the evidence.
_ROUGHER = 6.0
# Held-out blocks lie inside the training range, and do not show how badly a product extrapolates.
# So the gain asked of one falls with the root of the effective size, as a standard error does,
# until the record is so long that the first factor gives more.
_PRODUCTS, _PRODUCTS_ROOT = 0.5, 12.5


def blocks_of(rows: int, folds: int = FOLDS) -> np.ndarray:
    """The start and stop of each block among the usable rows, shape (folds, 2).

    A short record has fewer blocks, or none if its rows are too few to hold any out.
    """
    count = min(folds, rows // _LEAST_ROWS)
    count = count if count > 1 else 0
    return -(-rows * (np.arange(count)[:, None] + [0, 1]) // max(count, 1))


def evidence(sizes: np.ndarray | float, rows: np.ndarray | int, strict: bool = False) -> np.ndarray:
    """What the costs of linear terms and of products are divided by, shape (..., 2).

    ``sizes`` are effective sample sizes. The terms were proposed on all the data, which flatters
    large models even on held-out blocks, so no charge is less than a significance test's. If
    ``strict``, a record that holds little makes no allowance for products.
    """
    products = np.maximum(_PRODUCTS * sizes, _PRODUCTS_ROOT * np.sqrt(sizes) * (not strict))
    return np.minimum(np.stack([_ROUGHER * sizes, products], axis=-1), rows)


def penalised(losses: np.ndarray, costs: np.ndarray, evidence: np.ndarray | float) -> np.ndarray:
    """Loss plus the charge for size, shape (models,). Lower is better.

    ``losses``, shape (models, outputs), are mean deviances or logs of mean squared errors, so an
    output's units do not matter. ``costs`` has shape (models, outputs, 2).
    """
    return (losses + (costs / evidence).sum(axis=2)).sum(axis=1)
