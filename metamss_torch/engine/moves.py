"""What adding, dropping or swapping a term would do to the error, read off the Gram matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..kernels.contract import DEPENDENT, FLOOR
from .gram import Gram
from .least_squares import solve


def forward_order(gram: Gram, n_forced: int, steps: int, cost: Tensor | None = None) -> Tensor:
    """Orthogonal forward selection: the candidates in the order chosen, shape (terms,).

    The first ``n_forced`` candidates come first. With a ``cost`` for each candidate, shape
    (candidates + 1,), a step takes the best gain net of cost, and the path ends after several
    steps in a row that do not pay.
    """
    n, rows = gram.n_candidates, 0 if cost is None else gram.rows
    cost = gram.rhs if cost is None else cost  # a placeholder: with no rows it has no effect
    order = kernels.forward_order(gram.matrix, gram.rhs, cost, n_forced, min(steps, n), rows)
    return order[order < n]


def neighbours(
    gram: Gram, structures: Tensor, n_forced: int, cost: Tensor, adds: int, swaps: int
) -> Tensor:
    """The promising structures one move away from each given one, shape (moves, terms + 1).

    These are every drop, the best ``adds`` additions, and the best ``swaps`` replacements for
    each term. Moves are ranked by their likelihood, net of the new term's ``cost``, shape
    (candidates + 1,). Rows are not sorted, and an impossible move repeats another.
    """
    n, width = gram.n_candidates, structures.shape[1]
    # An addition swaps out the padding, and a drop swaps it in.
    structures, beta, inverse, sse = solve(gram, pad(structures, (0, 1), value=n))
    cross = gram.matrix[structures]
    weights = inverse @ cross
    room = gram.matrix.diagonal() - torch.linalg.vecdot(cross, weights, dim=1)
    aligned = torch.baddbmm(gram.rhs, beta[:, None], cross, alpha=-1)
    variance = inverse.diagonal(dim1=1, dim2=2)[..., None]
    freed = beta[..., None] / variance
    left = torch.addcdiv(room[:, None], weights.square(), variance)
    error = torch.addcmul(sse[:, None, None], freed, beta[..., None])
    error = error.addcdiv(torch.addcmul(aligned, weights, freed).square_(), left, value=-1)
    factor = (cost / gram.rows).exp_().expand_as(room).scatter(1, structures, torch.inf)
    rank = error.clamp_(min=FLOOR).mul_(factor[:, None]).masked_fill_(left <= DEPENDENT, torch.inf)
    swapped, added = _least(rank[:, :-1], swaps, n), _least(rank[:, -1], adds, n)
    swapped, leaving = pad(swapped, (1, 0), value=n), structures[:, :-1, None]
    if n_forced:
        swapped = swapped.where(leaving >= n_forced, leaving)
    new = torch.cat([swapped.flatten(1), added], 1)
    slots = torch.arange(new.shape[1], device=new.device) // swapped.shape[2]
    slots = slots.clamp_(max=width).expand_as(new)
    origins = structures[:, None].expand(-1, new.shape[1], -1)
    return origins.scatter(2, slots[..., None], new[..., None]).flatten(0, 1)


def _least(rank: Tensor, count: int, n: int) -> Tensor:
    """The places of the ``count`` least values along the last axis, or ``n`` where infinite."""
    # For one alone, `topk` is several times slower.
    value, pick = rank.min(-1, True) if count == 1 else rank.topk(min(count, n), largest=False)
    return pick.masked_fill_(value == torch.inf, n)
