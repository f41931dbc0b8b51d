"""The scores of a regression search: by one-step error, and by free-run error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..engine import least_squares, moves
from ..engine.structures import compact, prefixes, stack
from ..kernels.contract import FLOOR
from ..search.cache import Cache
from ..search.candidates import Candidates
from ..search.objective import EnhancedObjective, Space, forced_only
from .simulator import Simulator


@dataclass(frozen=True, eq=False)
class LeastSquaresObjective(EnhancedObjective):
    """The base of both enhanced scores: pruning and moves by one-step statistics."""

    candidates: Candidates
    simulator: Simulator
    evidence: float  # the number of independent samples behind the error

    # So many additions to each structure, and so many swaps, with at least one for each term.
    tried: ClassVar[int] = 16

    @property
    def space(self) -> Space:
        return self.candidates.space

    def prune(self, structures: Tensor, cap: Tensor) -> Tensor:
        return least_squares.prune(self.candidates.gram, structures, self.space.cost, cap)

    def neighbours(self, structures: Tensor) -> Tensor:
        gram, space = self.candidates.gram, self.space
        swaps = max(1, self.tried // structures.shape[1])
        return moves.neighbours(gram, structures, space.n_forced, space.cost, self.tried, swaps)

    @cached_property
    def _charge(self) -> Tensor:
        """The factor on a structure's summed cost at each size, shape (candidates + 2,)."""
        rows, sizes = self.candidates.gram.rows, np.arange(self.space.n + 2)
        charge = rows / (2 * self.evidence * np.maximum(rows - sizes, 1))
        return torch.as_tensor(charge, device=self.space.cost.device)

    def penalised(self, error: Tensor, structures: Tensor) -> Tensor:
        """The log of relative RMS error times the size penalty, from relative squared error."""
        charge = self._charge.take((structures < self.space.n).sum(1))
        return (self.space.cost.take(structures).sum(1) * charge).add_(error.log(), alpha=0.5)


class OneStepObjective(LeastSquaresObjective):
    """One-step error: the sharper test when the model class holds the truth."""

    def score(self, structures: Tensor) -> Tensor:
        gram = self.candidates.gram
        fitted, coef, sse = least_squares.coefficients(gram, structures)
        if self.simulator.constraints:
            sse = sse + self.simulator.complying(self.candidates, fitted, coef)[2]
        relative = max(gram.energy * self.simulator.share / self.simulator.spread, 1.0)
        scores = self.penalised(sse * relative, structures)
        dependent = (fitted != structures).any(1)
        return scores.masked_fill_(dependent, torch.inf).nan_to_num_(torch.inf, torch.inf)

    def seeds(self) -> Tensor:
        """Starting structures that a swarm is slow to assemble, each also in its pruned form.

        These are the greedy forward path, and the linear models of each order.
        """
        space = self.space
        order = moves.forward_order(self.candidates.gram, space.n_forced, space.width, space.cost)
        groups = [forced_only(space), prefixes(order, space.n, space.n_forced)]
        if (dictionary := self.candidates.dictionary).functions:  # which can mimic plainer terms
            groups += [
                self._path(dictionary.linear, True),
                self._path(False, dictionary.polynomial),
            ]
        return self.with_pruned(stack([*groups, self.linear_orders()], space.n))

    def _path(self, first: np.ndarray | bool, then: np.ndarray | bool) -> Tensor:
        """The greedy path that begins with some candidates, and goes on among others."""
        space = self.space
        first = first | (np.arange(space.n) < space.n_forced)
        count = min(int(first.sum()), max(space.cap, space.n_forced))
        listed = np.append(np.flatnonzero(first), np.flatnonzero(then & ~first))
        index = torch.as_tensor(listed, device=space.cost.device)
        cost = torch.cat([space.cost[index], space.cost[-1:]])
        order = moves.forward_order(self.candidates.gram.take(index), count, space.width, cost)
        return prefixes(index[order], space.n, count)

    def linear_orders(self) -> Tensor:
        """The nested linear models up to the full one.

        On a lightly damped system those need all their lags at once, and their subsets are poor.
        """
        space, dictionary = self.space, self.candidates.dictionary
        reach = np.where(dictionary.linear, dictionary.lag.max(axis=1), np.inf)
        reach[: space.n_forced] = -1
        by_lag = np.argsort(reach, kind="stable")[: min(np.isfinite(reach).sum(), space.width)]
        whole_orders = np.flatnonzero(np.diff(reach[by_lag], append=np.inf))
        nested = prefixes(torch.as_tensor(by_lag, device=space.cost.device), space.n)[whole_orders]
        return stack([forced_only(space), nested], space.n)

    def with_pruned(self, structures: Tensor) -> Tensor:
        """The structures, and then each without its weak terms."""
        structures = compact(structures, self.space.n)
        cap = structures.new_full((len(structures),), self.space.cap)
        return torch.cat([structures, self.prune(structures, cap)])


@dataclass(frozen=True, eq=False)
class FreeRunObjective(LeastSquaresObjective):
    """Free-run error: the better guide on measured data, where no candidate is the truth."""

    cache: Cache  # of the errors

    # Refinement will change these errors by far more.
    negligible = 0.02

    def errors(self, structures: Tensor) -> Tensor:
        """Each structure's relative squared error in a free run, shape (agents,)."""
        return self.cache(structures, partial(self.simulator.error, self.candidates))

    def score(self, structures: Tensor) -> Tensor:
        return self.penalised(self.errors(structures).clamp(min=FLOOR), structures)

    def thinned(self, structures: Tensor) -> Tensor:
        """Each structure pruned to every smaller size."""
        sizes = torch.arange(
            1, min(structures.shape[1], self.space.cap) + 1, device=structures.device
        )
        return self.prune(
            structures.repeat_interleave(len(sizes), 0), sizes.repeat(len(structures))
        )
