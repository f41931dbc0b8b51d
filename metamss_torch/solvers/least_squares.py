"""Least squares and selection for the structures of many searches, from Gram matrices alone.

Errors here are fractions of the target's energy, and coefficients are those of unit columns.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..devices.memory import in_batches
from ..kernels.contract import FLOOR, WIDEST, Gram, LeastSquaresFit
from .structures import Structures


def coefficients(gram: Gram, structures: Structures) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the structures; return their terms, coefficients in the data's units, and errors."""

    def work(terms: Tensor, search: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fit = kernels.solve(gram, terms, search, invert=False)
        scale = gram.scale[search[:, None], fit.structures]
        return fit.structures, fit.beta * scale, fit.sse.clamp(min=FLOOR)

    width = structures.terms.shape[1]
    holds_matrices = width > WIDEST or not structures.terms.is_cpu
    return in_batches(work, 4 * width ** (1 + holds_matrices), *structures)


def t_squared(gram: Gram, fit: LeastSquaresFit, search: Tensor) -> Tensor:
    """Each coefficient's squared t-statistic, shape (agents, terms)."""
    freedom = gram.rows[search] - (fit.structures < gram.n_candidates).sum(1)
    variance = fit.sse.clamp(min=FLOOR) / freedom.clamp(min=1)
    return fit.beta.square() / (fit.inverse.diagonal(dim1=1, dim2=2) * variance[:, None])


def forward_paths(
    gram: Gram, forced: Structures, steps: Tensor, cost: Tensor, pays: bool = True
) -> Structures:
    """Orthogonal forward selection from each ``forced`` structure: candidates in the order chosen.

    A path has at most its ``steps``, shape (paths,), and no candidate of infinite ``cost``, shape
    (paths, candidates + 1). If it ``pays``, a step takes the best gain net of that cost, and the
    path ends after several steps in a row that do not cover theirs.
    """
    if not pays:
        gram, cost = gram._replace(rows=0 * gram.rows), cost.where(cost.isinf(), 0.0)
    most = max(min(int(steps.max()), gram.n_candidates), 1)
    return forced._replace(terms=kernels.forward_order(gram, *forced, cost, steps, most))


def greedy_fit(gram: Gram, cost: Tensor, limits: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Each search's forward path, pruned by t-tests at ``cost``, shape (searches, candidates + 1).

    ``limits``, shape (3, searches), has the counts of forced terms, of steps and of terms kept.
    Returns structures in the order chosen, coefficients in the data's units, and the errors.
    """
    n, (n_forced, steps, cap) = gram.n_candidates, torch.as_tensor(limits, device=cost.device)
    search, first = (torch.arange(k, device=cost.device) for k in (len(cost), limits[0].max() + 1))
    forced = Structures(first.where(first < n_forced[:, None], n), search)
    terms, order = forward_paths(gram, forced, steps, cost).terms.sort()
    kept = kernels.prune(gram, terms, search, cost, cap)
    kept, coef, sse = coefficients(gram, Structures(kept, search))
    chosen = order.masked_fill(kept == n, n).argsort()[:, : limits[2].max()]
    return kept.gather(1, chosen), coef.gather(1, chosen), sse


def neighbours(gram: Gram, origins: Structures, cost: Tensor, tried: int) -> tuple[Tensor, Tensor]:
    """The promising structures one move away from the origins, unsorted; and each one's origin.

    These are the best ``tried`` drops, swaps and additions. Moves are ranked by likelihood, net of
    the terms' ``cost``, shape (searches, candidates + 1). A term that costs nothing stays.
    """
    n, (terms, search) = gram.n_candidates, origins
    new, ranks = kernels.replacements(gram, terms, search, cost, tried)
    saving = (cost[search[:, None], terms] / gram.rows[search, None])[..., None]
    ranks[:, :-1] = (ranks[:, :-1] / saving.exp()).where(saving > 0, torch.inf)
    for kind in (ranks[:, :-1, :1], ranks[:, :-1, 1:]):
        if kind[0].numel() > tried:
            last = kind.flatten(1).topk(tried, largest=False).values[:, -1, None, None]
            kind.masked_fill_(kind > last, torch.inf)
    origin, slot, rank = (ranks < torch.inf).nonzero().T
    moved = pad(terms, (0, 1), value=n)[origin]
    return moved.scatter_(1, slot[:, None], new[origin, slot, rank, None]), origin
