"""The Gram matrix: all that least squares needs to know about the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..kernels import Gram
from ..terms import Dictionary
from .ragged import joined
from .regressors import Rows

# Columns this close to parallel are the same column, to float64.
_PARALLEL = 1 - 2e-14


def inner_products(
    rows: Rows, dictionary: Dictionary, stop: Callable[[], bool], count: int
) -> tuple[Tensor, int]:
    """Inner products of the terms and the target with the last ``count``; (terms + 1, count).

    If told to ``stop``, it leaves out the later rows, so it also returns how many it took.
    """
    total, taken = None, 0
    for block in rows.blocks(dictionary):
        products = kernels.inner_products(block, count)
        total, taken = products if total is None else total.add_(products), taken + len(block.rows)
        if stop():
            break
    assert total is not None
    return total, taken


def scaled(products: Tensor, rows: int) -> Gram:
    """One search's `Gram`, from inner products, (terms + 1, terms + 1), with the target last."""
    lengths = products.diagonal().sqrt()
    inverse = torch.where(lengths > 0, 1 / lengths, 0.0)
    unit = (products * inverse).mul_(inverse[:, None])
    rhs, scale = pad(unit[-1:, :-1], (0, 1)), pad(inverse[None, :-1] * lengths[-1], (0, 1))
    unit[-1], unit[:, -1] = 0, 0
    counts = torch.as_tensor([[rows], [len(unit) - 1]], device=unit.device)
    return Gram(unit[None], rhs, scale, products[-1:, -1].clone(), *counts)


def gram_of(rows: Rows, dictionary: Dictionary, stop: Callable[[], bool] = lambda: False) -> Gram:
    """The Gram matrix of a dictionary. If told to ``stop``, it leaves out the later rows."""
    return scaled(*inner_products(rows, dictionary, stop, len(dictionary) + 1))


def subset(gram: Gram, index: Tensor) -> Gram:
    """One search's Gram matrix of some of its candidates."""
    sizes, index = gram.sizes * 0 + len(index), pad(index, (0, 1), value=gram.n_candidates)
    matrix = gram.matrix[0].index_select(0, index).index_select(1, index)[None]
    return Gram(matrix, gram.rhs[:, index], gram.scale[:, index], gram.energy, gram.rows, sizes)


def distinct(gram: Gram) -> Tensor:
    """Which of one search's candidates are neither zero nor a multiple of an earlier one."""
    inner = gram.matrix[0, :-1, :-1]
    return (inner.diagonal() > 0) & ~(inner.abs() > _PARALLEL).tril(-1).any(1)


def side_by_side(grams: Sequence[Gram]) -> Gram:
    """The Gram matrices of single searches as one population's."""
    if len(grams) == 1:
        return grams[0]
    first, size = grams[0].matrix, max(gram.n_candidates for gram in grams) + 1
    # NumPy's zeros take no memory until they are written, and the padding never is.
    shape = len(grams), size, size
    matrix = torch.from_numpy(np.zeros(shape)) if first.is_cpu else first.new_zeros(shape)
    for square, gram in zip(matrix, grams, strict=True):
        square[: gram.n_candidates + 1, : gram.n_candidates + 1] = gram.matrix[0]
    return Gram(matrix, *map(joined, zip(*(gram[1:] for gram in grams), strict=True)))
