"""Least squares and t-test pruning for a whole population, from the Gram matrix alone.

Errors here are fractions of the target's energy, and coefficients are those of unit columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .device import can_peek, in_batches
from .gram import Gram

# Rounding in the Gram matrix hides errors below this, so all such fits count as equally exact.
FLOOR = 1e-13
# A column that keeps less than this share of its energy, given the earlier ones, is dependent.
DEPENDENT = 3e-13
# The size of that rounding. It also charges a fit that rests on huge, cancelling coefficients.
_RIDGE = 2e-15


class Fit(NamedTuple):
    """Each agent's least squares solution."""

    structures: Tensor  # (agents, terms); dependent terms are now padding, in their old places
    beta: Tensor  # (agents, terms)
    inverse: Tensor  # (agents, terms, terms): of each agent's own Gram matrix
    sse: Tensor  # (agents,)


def _factorise(gram: Gram, structures: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors, and which columns depend on earlier ones."""
    block = gram.matrix.take(structures[:, :, None] * len(gram.rhs) + structures[:, None, :])
    block.diagonal(dim1=1, dim2=2).fill_(1 + _RIDGE)
    factor, failed_at = torch.linalg.cholesky_ex(block)
    position = torch.arange(1, structures.shape[1] + 1, device=structures.device)
    unfinished = (failed_at[:, None] > 0) & (position >= failed_at[:, None])
    return factor, unfinished | ~(factor.diagonal(dim1=1, dim2=2).square() > DEPENDENT)


def solve(gram: Gram, structures: Tensor) -> Fit:
    """Fit every structure, shape (agents, terms), leaving out linearly dependent terms."""
    factor, dependent = _factorise(gram, structures)
    if not can_peek(structures.device) or dependent.any():
        structures = structures.masked_fill(dependent, gram.n_candidates)
        factor, _ = _factorise(gram, structures)
    identity = torch.eye(structures.shape[1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    projection = torch.linalg.solve_triangular(factor, gram.rhs[structures][..., None], upper=False)
    beta = torch.linalg.solve_triangular(factor.mT, projection, upper=True)[..., 0]
    return Fit(structures, beta, root.mT @ root, 1 - projection.square().sum((1, 2)))


def coefficients(gram: Gram, structures: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The structures, their coefficients in the data's units, and their floored errors."""

    def work(part: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fit = solve(gram, part)
        return fit.structures, fit.beta * gram.scale[fit.structures], fit.sse.clamp(min=FLOOR)

    return in_batches(work, 4 * structures.shape[1] ** 2, structures)


def t_squared(gram: Gram, fit: Fit) -> Tensor:
    """Each coefficient's squared t-statistic, shape (agents, terms)."""
    freedom = gram.rows - (fit.structures < gram.n_candidates).sum(1)
    variance = fit.sse.clamp(min=FLOOR) / freedom.clamp(min=1)
    return fit.beta.square() / (fit.inverse.diagonal(dim1=1, dim2=2) * variance[:, None])


def eliminate(fit: Fit, critical: Tensor, cap: Tensor, rows: int | None) -> Tensor:
    """Drop each agent's weakest term, again and again, by rank-one downdates of the inverse.

    An agent stops once it has at most ``cap`` terms, shape (agents,), and every squared
    statistic reaches its ``critical`` value, shape (candidates + 1,). Terms whose critical value
    is zero are never dropped. The statistics are t, from this many ``rows``, or else Wald's.
    Returns the structures with the dropped terms made padding.
    """
    n = len(critical) - 1
    structures, (agents, width) = fit.structures, fit.beta.shape
    # With the coefficients and the error as its border, one downdate renews all three.
    state = fit.inverse.new_empty(agents, width + 1, width + 1)
    state[:, :width, :width], state[:, width, width] = fit.inverse, -fit.sse
    state[:, width, :width] = state[:, :width, width] = fit.beta
    beta, variance = state[:, width, :width], state.diagonal(dim1=1, dim2=2)[:, :width]
    needed = critical[structures]
    closed = (needed == 0) | (structures == n)
    kept_closed, size = closed.clone(), (structures < n).sum(1)
    agent, peek = torch.arange(agents, device=cap.device), can_peek(cap.device)
    exact = rows is not None and (not peek or bool((fit.sse < FLOOR).any()))
    minus_sse = state[:, width, width]
    for _ in range(width):
        strength = (beta.square() / (variance * needed)).masked_fill_(closed, torch.inf)
        weakest, place = strength.min(1)
        weak = weakest < (1 if rows is None else minus_sse / (size - rows))
        if exact:  # a fit that stays exact without a term does not need it
            weak |= weakest * needed[agent, place] - minus_sse < FLOOR
        drop = (weak | (size > cap)) & (weakest < torch.inf)
        if peek and not drop.any():
            break
        column, place = state[agent, place], place[:, None]
        weighted = torch.where(drop[:, None], column / column.gather(1, place), 0.0)
        state.addcmul_(weighted[:, :, None], column[:, None, :], value=-1)
        closed.scatter_(1, place, drop[:, None] | closed.gather(1, place))
        size = size.add(drop, alpha=-1)
    return structures.masked_fill(closed & ~kept_closed, n)


def prune(gram: Gram, structures: Tensor, critical: Tensor, cap: Tensor) -> Tensor:
    """Fit each structure and `eliminate` its weak terms by t-tests."""

    def work(part: Tensor, part_cap: Tensor) -> Tensor:
        return eliminate(solve(gram, part), critical, part_cap, gram.rows)

    return in_batches(work, 5 * structures.shape[1] ** 2, structures, cap)
