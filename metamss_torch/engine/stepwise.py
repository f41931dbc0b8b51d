"""Stepwise selection in a batch of small least squares problems, by the sweep operator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..devices.memory import in_batches
from .cholesky import ridged_cholesky


def explained_shares(products: Tensor, size: int) -> Tensor:
    """The share of the target that each later column would explain, beside the first ``size``.

    ``products`` has shape (groups, columns, columns), with the target last.
    """
    lengths = products.diagonal(dim1=1, dim2=2).sqrt()
    unit = (products / lengths[:, None] / lengths[..., None]).nan_to_num(0.0, 0.0, 0.0)
    leading, cross = unit[:, :size, :size].clone(), unit[:, :size, size:]
    leading.diagonal(dim1=1, dim2=2).fill_(1 + 1e-12)
    left = unit[:, size:, size:] - cross.mT @ torch.linalg.solve(leading, cross)
    return left[:, -1, :-1].square() / (left.diagonal(dim1=1, dim2=2)[:, :-1].abs() + 1e-10)


def _sweep(state: Tensor, pivot: Tensor) -> None:
    """Take one column of each problem, shape (problems,), into its model or out of it."""
    problem = torch.arange(len(state), device=state.device)
    row = state[problem, pivot]
    diagonal = row[problem, pivot, None]
    state.baddbmm_((row / diagonal)[:, :, None], row[:, None], alpha=-1)
    state[problem, pivot] = state[problem, :, pivot] = row / diagonal.abs()
    state[problem, pivot, pivot] = -1 / diagonal[:, 0]


@dataclass(frozen=True, eq=False)
class Stepwise:
    """Least squares problems on unit columns, with the first ``size`` of them swept.

    Swept columns hold minus their inverse, their rows hold coefficients, and the rest holds
    products of residuals. After the columns come the target, and a blank that stands for none.
    """

    state: Tensor  # (problems, columns + 2, columns + 2)
    scale: Tensor  # (columns,): takes a coefficient to the data's units
    size: int

    @classmethod
    def damped(cls, products: Tensor, coef: Tensor, dampings: Sequence[float]) -> Stepwise:
        """One problem near ``coef`` for each damping. ``products`` has the residual last."""
        size, lengths = len(coef), products.diagonal().clamp(min=1e-300).sqrt()
        state = pad(products / lengths / lengths[:, None], (0, 1, 0, 1)).repeat(len(dampings), 1, 1)
        diagonal = state.diagonal(dim1=1, dim2=2)
        diagonal.fill_(1)[:, :-2] += products.new_tensor(dampings)[:, None]
        factor = ridged_cholesky(state[:, :size, :size])
        projection = torch.linalg.solve_triangular(factor, state[:, :size, size:], upper=False)
        weights = torch.linalg.solve_triangular(factor.mT, projection, upper=True)
        scale = lengths[-1] / lengths[:-1]
        weights[..., -2] += coef / scale[:size]
        state[:, size:, size:] -= projection.mT @ projection
        state[:, :size, size:], state[:, size:, :size] = weights, weights.mT
        identity = torch.diag(torch.ones_like(coef))
        state[:, :size, :size] = -torch.cholesky_solve(identity, factor)
        return cls(state, scale, size)

    def improving(self, price: Tensor, cap: int, moves: int) -> Tensor:
        """The coefficients after each best drop, add or swap, shape (moves made, columns).

        A move must lower the log of the error plus the columns' ``price``, shape (columns,).
        Columns of price zero stay.
        """
        state, (problems, wide, _) = self.state.clone(), self.state.shape
        blank, column = wide - 1, torch.arange(wide, device=state.device)
        # Each model's columns, with more blanks than it can fill. Dropping a blank is an add.
        chosen = pad(column[: self.size], (0, moves + 1), value=blank).repeat(problems, 1)
        saving = pad(price.where(price > 0, -torch.inf), (0, 2))
        price, problem = pad(price, (0, 2)), torch.arange(problems, device=state.device)
        price[-2] = torch.inf  # the target is never added
        diagonal, found = state.diagonal(dim1=1, dim2=2), []
        inside = (column < self.size).repeat(problems, 1)
        for _ in range(moves):
            weights, variance = state[problem[:, None], chosen], diagonal.gather(1, chosen).abs()
            weights[..., blank] = 0
            beta, sse = weights[..., -2, None], state[:, -2, -2, None, None]
            freed = weights / variance[..., None]
            room = torch.addcmul(diagonal.abs()[:, None], freed, weights)
            aligned = torch.addcmul(state[:, None, -2], freed, beta)
            error = torch.addcmul(sse, freed[..., -2, None], beta)
            error = error.addcdiv(aligned.square(), room, value=-1)
            score = (error / sse).clamp_(min=1e-300).log_() - saving[chosen][..., None]
            score += price.where(~inside, torch.inf)[:, None]
            after_drop = inside.sum(1)[:, None] - (chosen != blank).long()
            size = after_drop[..., None] + (column != blank)
            least, move = score.where((size > 0) & (size <= cap), torch.inf).flatten(1).min(1)
            pays = least < -1e-4
            if not pays.any():
                break
            slot, add = (move // wide).where(pays, -1), (move % wide).where(pays, blank)
            _sweep(state, chosen[problem, slot])
            _sweep(state, add)
            chosen[problem, slot] = add
            inside = torch.zeros_like(inside).scatter_(1, chosen, chosen != blank)
            found.append(state[:, -2, :-2].where(inside[:, :-2] & pays[:, None], 0.0))
        coef = torch.cat([*found, state[:0, -2, :-2]]) * self.scale
        return coef[coef.any(1)]

    def shrinking(self, price: Tensor) -> Tensor:
        """The coefficients at each smaller size, dropping the weakest column with a price."""
        size, column = self.size, torch.arange(self.size, device=price.device)

        def work(caps: Tensor) -> Tensor:
            state = self.state.repeat(len(caps), 1, 1)
            caps, every = caps.repeat_interleave(len(self.state)), column.expand(len(state), -1)
            fit = kernels.LeastSquaresFit(
                every, state[:, -2, :size], -state[:, :size, :size], state[:, -2, -2]
            )
            kept, beta = kernels.eliminate(fit, pad(1e-30 * price.sign(), (0, 1)), caps, 0)
            return (beta * self.scale[:size])[(kept < size).sum(1) == caps]

        return in_batches(work, 3 * self.state.numel(), column[1:])
