"""Least squares, backward elimination and forward selection, a step for all agents at once."""

import torch
from torch import Tensor

from ..contract import DEPENDENT, FLOOR, RIDGE, UNPAID_STEPS, LeastSquaresFit


def _factorise(matrix: Tensor, structures: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors, and which columns depend on earlier ones."""
    block = matrix.take(structures[:, :, None] * len(matrix) + structures[:, None, :])
    block.diagonal(dim1=1, dim2=2).fill_(1 + RIDGE)
    factor, failed_at = torch.linalg.cholesky_ex(block)
    position = torch.arange(1, structures.shape[1] + 1, device=structures.device)
    unfinished = (failed_at[:, None] > 0) & (position >= failed_at[:, None])
    return factor, unfinished | ~(factor.diagonal(dim1=1, dim2=2).square() > DEPENDENT)


def solve(matrix: Tensor, rhs: Tensor, structures: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit structures, as `contract.BackEnd` describes."""
    factor, dependent = _factorise(matrix, structures)
    if dependent.any():
        structures = structures.masked_fill(dependent, len(rhs) - 1)
        factor, _ = _factorise(matrix, structures)
    identity = torch.eye(structures.shape[1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    projection = torch.linalg.solve_triangular(factor, rhs[structures][..., None], upper=False)
    beta = torch.linalg.solve_triangular(factor.mT, projection, upper=True)[..., 0]
    return LeastSquaresFit(structures, beta, root.mT @ root, 1 - projection.square().sum((1, 2)))


def damped_steps(products: Tensor, dampings: Tensor) -> Tensor:
    """Solve normal equations, as `contract.BackEnd` describes."""
    curvature, slope = products[:, None, :-1, :-1], products[:, None, :-1, -1:]
    ridge = (dampings[..., None] * curvature.diagonal(dim1=2, dim2=3)).clamp_(min=1e-300)
    factor, failed = torch.linalg.cholesky_ex(torch.diag_embed(ridge).add_(curvature))
    return torch.cholesky_solve(slope, factor)[..., 0].masked_fill_(failed[..., None] > 0, 0.0)


def eliminate(
    fit: LeastSquaresFit, critical: Tensor, cap: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Prune fits, as `contract.BackEnd` describes."""
    n, structures, (agents, width) = len(critical) - 1, fit.structures, fit.beta.shape
    # With the coefficients and the error as its border, one downdate renews all three.
    state = fit.inverse.new_empty(agents, width + 1, width + 1)
    state[:, :width, :width], state[:, width, width] = fit.inverse, -fit.sse
    state[:, width, :width] = state[:, :width, width] = fit.beta
    beta, variance = state[:, width, :width], state.diagonal(dim1=1, dim2=2)[:, :width]
    agent, minus_sse = torch.arange(agents, device=cap.device), state[:, width, width]
    for _ in range(width):
        needed, loss, size = critical[structures], beta.square() / variance, (structures < n).sum(1)
        weakest, place = (loss / needed).masked_fill_(needed == 0, torch.inf).min(1)
        weak = weakest < (minus_sse / (size - rows) if rows else 1)
        if rows:  # a fit that stays exact without a term does not need it
            weak |= loss[agent, place] - minus_sse < FLOOR
        drop = ((weak | (size > cap)) & (weakest < torch.inf))[:, None]
        if not drop.any():
            break
        column, place = state[agent, place], place[:, None]
        weighted = torch.where(drop, column / column.gather(1, place), 0.0)
        state.addcmul_(weighted[:, :, None], column[:, None, :], value=-1)
        structures = torch.where(drop, structures.scatter(1, place, n), structures)
    return structures, beta.masked_fill(structures == n, 0.0)


def forward_order(
    matrix: Tensor, rhs: Tensor, cost: Tensor, n_forced: int, steps: int, rows: int
) -> Tensor:
    """Select greedily, as `contract.BackEnd` describes."""
    room, aligned, basis = matrix.diagonal(), rhs, rhs.new_zeros(steps, len(rhs))
    order, sse, unpaid = torch.full((steps,), len(rhs) - 1, device=rhs.device), rhs.new_ones(()), 0
    for step in range(steps):
        gain = aligned.square() / room
        if rows:
            left = (sse - gain).clamp(min=FLOOR) / sse.clamp(min=FLOOR)
            gain = (step - rows) * left.log() - cost
        most, place = gain.masked_fill(room <= DEPENDENT, -torch.inf).max(0)
        best, pick = (1.0, step) if step < n_forced else (float(most), int(place))
        unpaid = unpaid + 1 if best < 0 else 0
        if best == -torch.inf or unpaid > UNPAID_STEPS:
            break
        scale = room[pick].rsqrt()
        basis[step] = (matrix[pick] - basis[:step, pick] @ basis[:step]) * scale
        along = aligned[pick] * scale
        room, aligned = room - basis[step].square(), aligned - along * basis[step]
        order[step], room[pick], sse = pick, 0.0, sse - along.square()
    return order
