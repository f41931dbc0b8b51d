"""The R factor of some terms, by Householder reflections on a few rows at a time."""

import numpy as np
import torch
from torch import Tensor

from ..contract import Regressors
from .lanes import LANES, added_up, kernel, load, padded, part, repeated, store, zeros
from .products import each_search, form, runs_in, with_scratch

_ROWS = 256


@part
def _reflect(factor: np.ndarray, block: np.ndarray, size: int, j: int) -> None:
    """Move column ``j`` of the block into the factor's diagonal, and turn the later ones alike."""
    start, energy = j * _ROWS, repeated(0.0)
    for t in range(start, start + size, LANES):
        energy += load(block, t) * load(block, t)
    below = added_up(energy)
    if below == 0:
        return
    length = np.copysign(np.sqrt(factor[j, j] ** 2 + below), factor[j, j])
    head, factor[j, j] = factor[j, j] + length, -length
    for k in range(j + 1, len(factor), 4):  # the block ends in spare columns
        a = b = c = d = repeated(0.0)
        first = k * _ROWS - start
        for t in range(start, start + size, LANES):
            value, at = load(block, t), first + t
            a, b = a + value * load(block, at), b + value * load(block, at + _ROWS)
            c, d = c + value * load(block, at + 2 * _ROWS), d + value * load(block, at + 3 * _ROWS)
        for i, products in enumerate((a, b, c, d)):
            if k + i < len(factor):
                share = (factor[j, k + i] + added_up(products) / head) / length
                factor[j, k + i] -= share * head
                for t in range(start, start + size, LANES):
                    at = first + i * _ROWS + t
                    store(block, at, load(block, at) - share * load(block, t))


@kernel
def _triangle(
    terms: tuple, rows: np.ndarray, weights: np.ndarray, scratch: tuple, factor: np.ndarray
) -> None:
    block, runs = scratch
    for first in range(0, len(rows), _ROWS):
        size = min(_ROWS, len(rows) - first)
        used, whole = runs[: runs_in(rows[first : first + size], runs)], -(-size // LANES) * LANES
        for i in range(len(factor)):
            store(block, i * _ROWS + whole - LANES, repeated(0.0))
            form(terms, i, used, weights[first:], block, i * _ROWS)
        for j in range(len(factor)):
            _reflect(factor, block, whole, j)


def triangle(regressors: Regressors, above: Tensor) -> Tensor:
    """Reduce the terms, as `contract.BackEnd` describes."""
    factors = above.numpy().copy()
    scratch = zeros(padded(factors.shape[1] + 4) * _ROWS), np.empty((_ROWS, 2), np.int64)
    for factor, (_, parts) in zip(factors, each_search(regressors), strict=True):
        _triangle(*with_scratch(*parts), scratch, factor)
    return torch.from_numpy(factors)
