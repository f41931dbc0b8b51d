"""Least squares and backward elimination, a step for all agents at once."""

import torch
from torch import Tensor

from ...devices.memory import in_batches
from ..contract import DEPENDENT, FLOOR, RIDGE, Gram, LeastSquaresFit


def _factorise(gram: Gram, structures: Tensor, search: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors, and which columns depend on earlier ones."""
    block = gram.matrix[search[:, None, None], structures[:, :, None], structures[:, None, :]]
    block.diagonal(dim1=1, dim2=2).fill_(1 + RIDGE)
    factor, failed_at = torch.linalg.cholesky_ex(block)
    position = torch.arange(1, structures.shape[1] + 1, device=structures.device)
    unfinished = (failed_at[:, None] > 0) & (position >= failed_at[:, None])
    return factor, unfinished | ~(factor.diagonal(dim1=1, dim2=2).square() > DEPENDENT)


def solve(gram: Gram, structures: Tensor, search: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit structures, as `contract.BackEnd` describes."""
    factor, dependent = _factorise(gram, structures, search)
    if dependent.any():
        structures = structures.masked_fill(dependent, gram.n_candidates)
        factor, _ = _factorise(gram, structures, search)
    identity = torch.eye(structures.shape[1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    rhs = gram.rhs[search[:, None], structures, None]
    projection = torch.linalg.solve_triangular(factor, rhs, upper=False)
    beta = torch.linalg.solve_triangular(factor.mT, projection, upper=True)[..., 0]
    return LeastSquaresFit(structures, beta, root.mT @ root, 1 - projection.square().sum((1, 2)))


def damped_steps(products: Tensor, dampings: Tensor) -> Tensor:
    """Solve normal equations, as `contract.BackEnd` describes."""
    curvature, slope = products[:, None, :-1, :-1], products[:, None, :-1, -1:]
    ridge = (dampings[..., None] * curvature.diagonal(dim1=2, dim2=3)).clamp_(min=1e-300)
    factor, failed = torch.linalg.cholesky_ex(torch.diag_embed(ridge).add_(curvature))
    return torch.cholesky_solve(slope, factor)[..., 0].masked_fill_(failed[..., None] > 0, 0.0)


def dot_products(left: Tensor, right: Tensor) -> Tensor:
    """Multiply and add up, as `contract.BackEnd` describes."""
    return left @ right.mT


def eliminate(
    fit: LeastSquaresFit, search: Tensor, critical: Tensor, cap: Tensor, rows: Tensor
) -> Tensor:
    """Prune fits, as `contract.BackEnd` describes."""
    n, structures, (agents, width) = critical.shape[1] - 1, fit.structures, fit.beta.shape
    # With the coefficients and the error as its border, one downdate renews all three.
    state = fit.inverse.new_empty(agents, width + 1, width + 1)
    state[:, :width, :width], state[:, width, width] = fit.inverse, -fit.sse
    state[:, width, :width] = state[:, :width, width] = fit.beta
    beta, variance = state[:, width, :width], state.diagonal(dim1=1, dim2=2)[:, :width]
    agent, minus_sse = torch.arange(agents, device=cap.device), state[:, width, width]
    for _ in range(width):
        needed, loss = critical[search[:, None], structures], beta.square() / variance
        size, own = (structures < n).sum(1), rows[search]
        weakest, place = (loss / needed).masked_fill_(needed == 0, torch.inf).min(1)
        # A fit that stays exact without a term does not need it.
        weak = (weakest < minus_sse / (size - own)) | (loss[agent, place] - minus_sse < FLOOR)
        weak = weak.where(own > 0, weakest < 1)
        drop = ((weak | (size > cap)) & (weakest < torch.inf))[:, None]
        if not drop.any():
            break
        column, place = state[agent, place], place[:, None]
        weighted = torch.where(drop, column / column.gather(1, place), 0.0)
        state.addcmul_(weighted[:, :, None], column[:, None, :], value=-1)
        structures = torch.where(drop, structures.scatter(1, place, n), structures)
    return structures


def prune(gram: Gram, structures: Tensor, search: Tensor, critical: Tensor, cap: Tensor) -> Tensor:
    """Fit and prune structures, as `contract.BackEnd` describes."""

    def work(structures: Tensor, search: Tensor, cap: Tensor) -> Tensor:
        return eliminate(solve(gram, structures, search), search, critical, cap, gram.rows)

    return in_batches(work, 4 * structures.shape[1] ** 2, structures, search, cap)
