"""Dictionaries too large for a full Gram matrix.

Only the columns of the terms that a greedy search visits are computed against the whole
dictionary. They give every candidate's exact gain, the best candidates join a shortlist, and the
greedy search runs again on that. The swarm then works on the shortlist's own Gram matrix.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..terms import Dictionary
from .gram import Gram
from .least_squares import DEPENDENT, FLOOR, prune, solve
from .moves import forward_order
from .regressors import regressor_blocks

FULL_GRAM_LIMIT = 2048
_ROUNDS = 5
_JOINING = 192


def shortlist(
    signals: Tensor,
    dictionary: Dictionary,
    rows: np.ndarray,
    cost: np.ndarray,
    n_forced: int,
    cap: int,
    stop: Callable[[], bool],
) -> np.ndarray:
    """The numbers of at most `FULL_GRAM_LIMIT` candidates worth searching, in order."""
    listed = np.zeros(len(dictionary), dtype=bool)
    linear = np.flatnonzero(dictionary.degrees <= 1)
    listed[linear[: FULL_GRAM_LIMIT - _ROUNDS * _JOINING - n_forced]] = True
    listed[: max(n_forced, 1)] = True
    price = torch.as_tensor(cost, device=signals.device)
    before = None
    for _ in range(_ROUNDS):
        index = np.flatnonzero(listed)
        gram = Gram.from_blocks(regressor_blocks(signals, dictionary.take(index), rows))
        own_cost = torch.as_tensor(np.append(cost[index], 0.0), device=signals.device)
        order = forward_order(gram, n_forced, cap, own_cost).sort().values
        kept = prune(gram, order[None], own_cost, order.new_full((1,), cap))[0]
        kept = kept[kept < len(index)]
        model = index[kept.cpu().numpy()]
        if stop() or (before is not None and np.array_equal(model, before)):
            break
        gain = _gains(signals, dictionary, rows, model, gram, kept)
        merit = (len(rows) * gain - price).cpu().numpy()
        merit[listed] = -np.inf
        listed[np.argsort(-merit, kind="stable")[:_JOINING]], before = True, model
    return np.flatnonzero(listed)


def _gains(
    signals: Tensor,
    dictionary: Dictionary,
    rows: np.ndarray,
    model: np.ndarray,
    gram: Gram,
    structure: Tensor,
) -> Tensor:
    """The share of the model's error that each candidate would remove, shape (candidates,)."""
    visited = torch.as_tensor(np.append(model, len(dictionary)), device=signals.device)
    cross = signals.new_zeros(len(dictionary) + 1, len(visited))
    energy = signals.new_zeros(len(dictionary) + 1)
    for block in regressor_blocks(signals, dictionary, rows):
        cross.addmm_(block, block[visited].T)
        energy += torch.linalg.vector_norm(block, dim=1).square()
    scale = torch.where(energy > 0, energy.rsqrt(), 0.0)
    cross = (cross * scale[:, None] * scale[visited])[:-1]
    terms, aligned = cross[:, :-1], cross[:, -1]
    if len(model) == 0:
        return aligned.square()
    fit = solve(gram, structure[None])
    room = 1 - ((terms @ fit.inverse[0]) * terms).sum(1)
    gain = (aligned - terms @ fit.beta[0]).square() / (room * fit.sse.clamp(min=FLOOR))
    return gain.masked_fill(room <= DEPENDENT, 0.0)
