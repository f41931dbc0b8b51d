"""Gram matrices: all that least squares needs to know about the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..devices.memory import CPU, block_budget
from ..kernels import Gram, Regressors
from .regressors import Rows, blocks

# Columns this close to parallel are the same column, to float64.
_PARALLEL = 1 - 2e-14


def inner_products(
    parts: Iterator[Regressors], count: int, stop: Callable[[], bool] = lambda: False
) -> Tensor | None:
    """The terms' products with the last ``count``, over all the blocks; (searches, terms, count).

    There is no result if it is told to ``stop`` before the last block.
    """
    total = kernels.inner_products(next(parts), count)
    for block in parts:
        if stop():
            return None
        total += kernels.inner_products(block, count)
    return total


def scaled(products: Tensor, each: Sequence[Rows]) -> Gram:
    """The `Gram` of each search's terms, made in place from their products and the target's."""
    energy, lengths = products[:, -1, -1].clone(), products.diagonal(dim1=1, dim2=2).sqrt()
    inverse = torch.where(lengths > 0, 1 / lengths, 0.0)
    unit = products.mul_(inverse[:, None]).mul_(inverse[..., None])
    rhs, scale = pad(unit[:, -1, :-1], (0, 1)), pad(inverse[:, :-1] * lengths[:, -1:], (0, 1))
    unit[:, -1], unit[..., -1] = 0, 0
    counts = np.array([[len(own.samples) for own in each], [len(own.dictionary) for own in each]])
    return Gram(unit, rhs, scale, energy, *torch.as_tensor(counts, device=unit.device))


def gram_of(each: Sequence[Rows], device: torch.device = CPU) -> Gram:
    """The Gram matrix of each search's terms."""
    products = inner_products(blocks(each, device), max(len(own.dictionary) for own in each) + 1)
    assert products is not None
    return scaled(products, each)


def squares_at(matrices: Tensor, index: Tensor, search: Tensor) -> Tensor:
    """The same rows and columns of some searches' matrices; ``index`` has shape (some, kept)."""
    (count, kept), size = index.shape, matrices.shape[1]
    result, rows = matrices.new_empty(count, kept, kept), search[:, None] * size + index
    step = max(block_budget(index.device) // (4 * kept * size), 1)
    for part, own, columns in zip(*(t.split(step) for t in (result, rows, index)), strict=True):
        wide = matrices.flatten(0, 1).index_select(0, own.flatten()).unflatten(0, own.shape)
        torch.gather(wide, 2, columns[:, None].expand(-1, kept, -1), out=part)
    return result


def subset(gram: Gram, structures: Tensor, search: Tensor) -> Gram:
    """The Gram matrices of some searches, for the candidates in one structure of each."""
    index, n = pad(structures, (0, 1), value=gram.n_candidates), gram.n_candidates
    matrix = squares_at(gram.matrix, index, search)
    rhs, scale = (part[search[:, None], index] for part in (gram.rhs, gram.scale))
    return Gram(matrix, rhs, scale, gram.energy[search], gram.rows[search], (index < n).sum(1))


def distinct(gram: Gram) -> Tensor:
    """Which candidates are not zero or a multiple of an earlier one; (searches, candidates)."""
    inner = gram.matrix[:, :-1, :-1]
    repeats = (inner > _PARALLEL).logical_or_(inner < -_PARALLEL).tril_(-1).any(2)
    return (inner.diagonal(dim1=1, dim2=2) > 0) & ~repeats
