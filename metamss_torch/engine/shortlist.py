"""Dictionaries too large for a full Gram matrix.

A greedy search fits a model on a shortlist, and every candidate is scored against its residual.
The best join the shortlist, and the greedy search runs again. The swarm then works on the
shortlist's own Gram matrix.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices.memory import cache_budget
from ..kernels.contract import DEPENDENT, products_of
from ..terms import Dictionary
from .gram import Gram
from .least_squares import coefficients, prune
from .moves import forward_order
from .regressors import TermSums, regressor_blocks

FULL_GRAM_LIMIT = 2048
_ROUNDS = 5
_JOINING = 192
_SAMPLE = 2048  # rows


def shortlist(
    signals: Tensor,
    dictionary: Dictionary,
    rows: np.ndarray,
    cost: np.ndarray,
    n_forced: int,
    cap: int,
    stop: Callable[[], bool],
    roots: np.ndarray | None,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """The numbers of at most `FULL_GRAM_LIMIT` candidates worth searching, in order.

    ``roots``, shape (rows,), are those of the rows' weights. The list begins with the ``first``
    candidates, a mask, or else with the linear ones.
    """
    listed = np.zeros(len(dictionary), dtype=bool)
    linear = np.flatnonzero(dictionary.linear if first is None else first)
    listed[linear[: FULL_GRAM_LIMIT - _ROUNDS * _JOINING - n_forced]] = True
    listed[: max(n_forced, 1)] = True
    screen, before = Screen(signals, dictionary, rows, stop, roots), None
    for _ in range(_ROUNDS):
        if stop():
            break
        index = np.flatnonzero(listed)
        gram = Gram.from_blocks(
            regressor_blocks(signals, dictionary.take(index), rows, roots), stop
        )
        if gram.rows < len(rows):
            break
        own_cost = torch.as_tensor(np.append(cost[index], 0.0), device=signals.device)
        order = forward_order(gram, n_forced, cap, own_cost)
        order = pad(order.sort().values, (0, 1), value=len(index))
        kept = prune(gram, order[None], own_cost, order.new_full((1,), cap))
        kept, coef, sse = (part[0] for part in coefficients(gram, kept))
        model = torch.as_tensor(index, device=kept.device)[kept[kept < len(index)]]
        if before is not None and torch.equal(model, before):
            break
        gain = screen.gains(model, coef[kept < len(index)]) / (sse * max(gram.energy, 1e-280))
        merit = np.where(listed, -np.inf, len(rows) * gain.cpu().numpy() - cost)
        listed[np.argsort(-merit, kind="stable")[:_JOINING]] = True
        before = model
    return np.flatnonzero(listed)


class Screen:
    """Scores every candidate against a model. Each pass ends early if told to stop."""

    def __init__(
        self,
        signals: Tensor,
        dictionary: Dictionary,
        rows: np.ndarray,
        stop: Callable[[], bool],
        roots: np.ndarray | None,
    ) -> None:
        self.signals, self.rows, self.stop = signals, rows, stop
        self.weight = None if roots is None else signals.new_tensor(roots**2)
        self.variables = replace(dictionary, factors=np.arange(len(dictionary.variables))[:, None])
        self.factors = torch.as_tensor(dictionary.factors, device=signals.device)
        self.sums = TermSums(dictionary.factors, signals.device)
        sample = np.sort(np.random.default_rng(0).permutation(rows)[:_SAMPLE])
        self.sample = torch.cat(list(regressor_blocks(signals, self.variables, sample)), 1)
        self.energy = self._summed(lambda block: (block.square(), block[0]))

    def _summed(self, weighed: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
        """Each candidate's sum, given values and weights for a block of variables and target."""
        total, done = self.signals.new_zeros(len(self.factors)), 0
        for block in regressor_blocks(self.signals, self.variables, self.rows):
            if self.stop():
                break
            values, weight = weighed(block)
            if self.weight is not None:
                weight, done = weight * self.weight[done : done + len(weight)], done + len(weight)
            total += self.sums(values, weight)
        return total

    def gains(self, model: Tensor, coef: Tensor) -> Tensor:
        """What each candidate would take from a fitted model's squared error, (candidates,)."""
        own = self.factors[model]
        aligned = self._summed(lambda block: (block, block[-1] - coef @ products_of(block, own)))
        # The share of a candidate that the model cannot explain need only be known roughly.
        basis = torch.linalg.qr(products_of(self.sample, own).T).Q
        room = torch.ones_like(aligned)
        size = max(1, cache_budget(room.device) // self.sample.shape[1])
        for factors, part in zip(self.factors.split(size), room.split(size), strict=True):
            if self.stop():
                break
            columns = products_of(self.sample, factors)
            part -= ((columns @ basis).norm(dim=1) / columns.norm(dim=1)).square().nan_to_num(0.0)
        independent = (room > DEPENDENT) & (self.energy > 0)
        return (aligned.square() / (room * self.energy)).where(independent, 0.0)
