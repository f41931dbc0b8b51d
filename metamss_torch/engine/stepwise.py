"""Stepwise selection in one small, ill-conditioned least squares problem, by QR."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor


def gains(products: Tensor, size: int) -> Tensor:
    """The share of the target that each later column would explain, beside the first ``size``.

    ``products`` has shape (groups, columns, columns), with the target last.
    """
    lengths = products.diagonal(dim1=1, dim2=2).sqrt()
    unit = (products / lengths[:, None] / lengths[..., None]).nan_to_num(0.0, 0.0, 0.0)
    own, cross = unit[:, :size, :size].clone(), unit[:, :size, size:]
    own.diagonal(dim1=1, dim2=2).fill_(1 + 1e-12)
    left = unit[:, size:, size:] - cross.mT @ torch.linalg.solve(own, cross)
    return left[:, -1, :-1].square() / (left.diagonal(dim1=1, dim2=2)[:, :-1].abs() + 1e-10)


@dataclass(frozen=True, eq=False)
class Stepwise:
    """Columns of unit length and a target. The search starts from the first ``size`` columns."""

    design: np.ndarray  # (rows, columns)
    target: np.ndarray  # (rows,)
    lengths: np.ndarray  # (columns,): what each column was divided by
    size: int

    @classmethod
    def damped(
        cls, products: np.ndarray, coef: np.ndarray, dampings: Sequence[float]
    ) -> list[Stepwise]:
        """The problem near ``coef`` at each damping. ``products`` has the residual last."""
        columns, lengths = len(products) - 1, np.sqrt(np.maximum(products.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
        root = np.sqrt(values.clip(0))[:, None] * vectors.T
        start = np.pad(coef, (0, columns - len(coef))) * lengths[:-1]
        residual = np.pad(root[:, -1] * lengths[-1], (0, columns))
        designs = [np.vstack([root[:, :-1], np.sqrt(d) * np.eye(columns)]) for d in dampings]
        return [cls(d, d @ start + residual, lengths[:-1], len(coef)) for d in designs]

    def _fit(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An orthonormal basis of the columns, the inverse of their R factor, and coefficients."""
        basis, triangle = np.linalg.qr(self.design[:, chosen])
        root = linalg.lapack.dtrtri(triangle)[0]
        return basis, root, root @ (basis.T @ self.target)

    def improving(
        self, price: np.ndarray, cap: int, moves: int
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        """Yield columns and coefficients after each best drop, add or swap.

        A move must lower the log of the error plus the columns' ``price``, shape (columns,).
        Columns of price zero stay.
        """
        chosen = list(range(self.size))
        basis, root, coef = self._fit(chosen)
        for _ in range(moves):
            shadow = basis.T @ self.design
            residual = self.target - basis @ (basis.T @ self.target)
            outside = self.design - basis @ shadow
            # A last row stands for dropping nothing, and a last column for adding nothing.
            weights = np.zeros((len(chosen) + 1, len(price) + 1))
            weights[:-1, :-1] = root @ shadow
            variance = np.append(np.square(root).sum(axis=1), 1)[:, None]
            freed = np.append(coef, 0)[:, None] / variance
            room = np.append(np.square(outside).sum(axis=0), 1) + weights**2 / variance
            gain = (np.append(residual @ outside, 0) + weights * freed) ** 2 / room.clip(1e-300)
            error = (residual @ residual + freed**2 * variance - gain).clip(1e-300)
            score = np.log(error) + np.append(price, 0) - np.append(price[chosen], 0)[:, None]
            score[:, chosen] = score[np.flatnonzero(price[chosen] == 0)] = np.inf
            if len(chosen) >= cap:
                score[-1, :-1] = np.inf
            if len(chosen) == 1:
                score[0, -1] = np.inf
            drop, add = divmod(int(score.argmin()), score.shape[1])
            if not score[drop, add] < score[-1, -1] - 1e-4:
                return
            chosen = [j for i, j in enumerate(chosen) if i != drop] + [add] * (add < len(price))
            basis, root, coef = self._fit(chosen)
            yield chosen, coef / self.lengths[chosen]

    def shrinking(self, free: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
        """Yield columns and coefficients after each drop of the weakest ``free`` column."""
        chosen = list(range(self.size))
        _, root, coef = self._fit(chosen)
        while len(chosen) > 1 and free[chosen].any():
            loss = np.where(free[chosen], coef**2 / np.square(root).sum(axis=1), np.inf)
            chosen = [j for i, j in enumerate(chosen) if i != loss.argmin()]
            _, root, coef = self._fit(chosen)
            yield chosen, coef / self.lengths[chosen]
