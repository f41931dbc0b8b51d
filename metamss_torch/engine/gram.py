"""The Gram matrix: all that least squares needs to know about the data."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..terms import Dictionary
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


class Gram(NamedTuple):
    """Inner products of the candidates and the target, each scaled to unit length.

    A structure is a row of candidate numbers in increasing order. Rows are padded with the
    number ``n_candidates``, for which every array here has a last entry of zero.
    """

    matrix: Tensor  # (candidates + 1, candidates + 1)
    rhs: Tensor  # (candidates + 1,): products with the target
    scale: Tensor  # (candidates + 1,): takes a scaled coefficient to the data's units
    energy: float  # the target's sum of squares
    rows: int  # the sample size in significance tests

    @property
    def n_candidates(self) -> int:
        """The number of candidates, which is also the padding in a structure."""
        return len(self.rhs) - 1

    @classmethod
    def from_products(cls, products: Tensor, rows: int) -> Gram:
        """Scale raw inner products, shape (terms + 1, terms + 1), that have the target last."""
        lengths = products.diagonal().sqrt()
        inverse = torch.where(lengths > 0, 1 / lengths, 0.0)
        unit = (products * inverse).mul_(inverse[:, None])
        rhs, scale = pad(unit[-1, :-1], (0, 1)), pad(inverse[:-1] * lengths[-1], (0, 1))
        unit[-1], unit[:, -1] = 0, 0
        return cls(unit, rhs, scale, float(products[-1, -1]), rows)

    @classmethod
    def of(
        cls, rows: Rows, dictionary: Dictionary, stop: Callable[[], bool] = lambda: False
    ) -> Gram:
        """The Gram matrix of a dictionary. If told to ``stop``, it leaves out the later rows."""
        return cls.from_products(*inner_products(rows, dictionary, stop, len(dictionary) + 1))

    def take(self, index: Tensor) -> Gram:
        """The Gram matrix of some of the candidates."""
        index = pad(index, (0, 1), value=self.n_candidates)
        matrix = self.matrix.index_select(0, index).index_select(1, index)
        return Gram(matrix, self.rhs[index], self.scale[index], self.energy, self.rows)

    def distinct(self) -> Tensor:
        """Which candidates are neither zero nor a multiple of an earlier one, (candidates,)."""
        inner = self.matrix[:-1, :-1]
        return (inner.diagonal() > 0) & ~(inner.abs() > _PARALLEL).tril(-1).any(1)
