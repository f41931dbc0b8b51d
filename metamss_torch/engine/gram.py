"""The Gram matrix: all that least squares needs to know about the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# Columns this close to parallel are the same column, to float64.
_PARALLEL = 1 - 2e-14
_STRIP = 128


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
        unit = products * inverse * inverse[:, None]
        return cls(
            pad(unit[:-1, :-1], (0, 1, 0, 1)),
            pad(unit[-1, :-1], (0, 1)),
            pad(inverse[:-1] * lengths[-1], (0, 1)),
            float(products[-1, -1]),
            rows,
        )

    @classmethod
    def from_blocks(
        cls, blocks: Iterable[Tensor], stop: Callable[[], bool] = lambda: False
    ) -> Gram:
        """Accumulate blocks of shape (terms + 1, some rows) that have the target last.

        If told to ``stop``, it leaves out the later ones.
        """
        total, rows = None, 0
        for block in blocks:
            if total is None:
                total = block.new_zeros(len(block), len(block))
            # Only the lower triangle is needed; strips of it save nearly half the work.
            for first in range(0, len(block), _STRIP):
                last = first + _STRIP
                total[first:last, :last].addmm_(block[first:last], block[:last].T)
            rows += block.shape[1]
            if stop():
                break
        assert total is not None
        return cls.from_products(total.tril() + total.tril(-1).T, rows)

    def take(self, index: Tensor) -> Gram:
        """The Gram matrix of some of the candidates."""
        index = pad(index, (0, 1), value=self.n_candidates)
        matrix = self.matrix[index[:, None], index]
        return Gram(matrix, self.rhs[index], self.scale[index], self.energy, self.rows)

    def distinct(self) -> Tensor:
        """Which candidates are neither zero nor a multiple of an earlier one, (candidates,)."""
        inner = self.matrix[:-1, :-1]
        return (inner.diagonal() > 0) & ~(inner.abs() > _PARALLEL).tril(-1).any(1)
