"""What adding, dropping or swapping a term would do to the error, read off the Gram matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .device import can_peek
from .gram import Gram
from .least_squares import DEPENDENT, FLOOR, solve


def forward_order(gram: Gram, n_forced: int, steps: int, cost: Tensor | None = None) -> Tensor:
    """Orthogonal forward selection: the candidates in the order chosen, shape (terms,).

    The first ``n_forced`` candidates come first. With a ``cost`` for each candidate, shape
    (candidates + 1,), a step takes the best gain net of cost, and the path ends after several
    steps in a row that do not pay.
    """
    n, steps = gram.n_candidates, min(steps, gram.n_candidates)
    room, aligned = gram.matrix.diagonal().clone(), gram.rhs.clone()
    basis = gram.rhs.new_zeros(steps, n + 1)
    order = torch.full((steps,), n, device=room.device)
    sse, unpaid = room.new_ones(1), room.new_zeros(1)
    for step in range(steps):
        gain = aligned.square() / room
        if cost is not None:
            left = (sse - gain).clamp(min=FLOOR) / sse.clamp(min=FLOOR)
            gain = -(gram.rows - step) * left.log() - cost
        best, pick = gain.masked_fill(room <= DEPENDENT, -torch.inf).max(0, keepdim=True)
        if step < n_forced:
            best, pick = torch.ones_like(best), torch.full_like(pick, step)
        unpaid = (unpaid + 1) * (best < 0)
        going = (best > -torch.inf) & (unpaid <= 4)
        if can_peek(room.device) and not going:
            break
        weight = torch.where(going, room[pick].rsqrt(), 0.0)
        basis[step] = (gram.matrix[pick] - basis[:step, pick].T @ basis[:step])[0] * weight
        along = aligned[pick] * weight
        room = ((room - basis[step].square()) * going).index_fill_(0, pick, 0.0)
        aligned, sse = aligned - along * basis[step], sse - along.square()
        order[step] = torch.where(going, pick, n)[0]
    return order[order < n]


def neighbours(
    gram: Gram, structures: Tensor, n_forced: int, price: Tensor, adds: int, swaps: int
) -> Tensor:
    """The promising structures one move away from each given one, shape (moves, terms + 1).

    These are every drop, the best ``adds`` additions, and the best ``swaps`` replacements for
    each term. Moves are ranked by the log of their error plus the new term's ``price``, shape
    (candidates + 1,). Rows are not sorted, and an impossible move repeats its origin.
    """
    n = gram.n_candidates
    structures, beta, inverse, sse = solve(gram, structures)
    cross = gram.matrix[structures]
    weights = inverse @ cross
    room = gram.matrix.diagonal() - (cross * weights).sum(1)
    aligned = gram.rhs - (beta[:, None] @ cross)[:, 0]
    taken = torch.zeros_like(room, dtype=torch.bool).scatter_(1, structures, True)

    def best(error: Tensor, along: Tensor, left: Tensor, count: int) -> Tensor:
        rank = (error - along.square() / left).clamp(min=FLOOR) * price.exp()
        rank.masked_fill_(taken[:, None] | (left <= DEPENDENT), torch.inf)
        value, pick = rank.topk(min(count, n), dim=2, largest=False)
        return pick.masked_fill(value == torch.inf, n)

    added = best(sse[:, None, None], aligned[:, None], room[:, None], adds)[:, 0]
    variance = inverse.diagonal(dim1=1, dim2=2)[..., None]
    freed = beta[..., None] / variance
    swapped = best(
        sse[:, None, None] + freed * beta[..., None],
        aligned[:, None] + weights * freed,
        room[:, None] + weights.square() / variance,
        swaps,
    )
    swapped = pad(swapped, (0, 1), value=n)  # swapping in the padding is a drop
    movable = ((structures >= n_forced) & (structures < n))[..., None]
    swapped = torch.where(movable, swapped, structures[..., None])
    width = structures.shape[1]
    wide = pad(structures, (0, 1), value=n)
    place = torch.eye(width + 1, dtype=torch.bool, device=wide.device)
    by_swap = torch.where(place[:width, None], swapped[..., None], wide[:, None, None])
    by_add = torch.where(place[width], added[..., None], wide[:, None])
    return torch.cat([by_swap.flatten(0, 2), by_add.flatten(0, 1)])
