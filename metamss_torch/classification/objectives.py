"""The score of a classification search: penalised likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..engine import moves
from ..kernels import eliminate
from ..search.cache import Cache
from ..search.objective import EnhancedObjective, Space
from .fitter import LogisticFitter


@dataclass(frozen=True, eq=False)
class LikelihoodObjective(EnhancedObjective):
    """Mean log loss plus the cost of the terms, which Wald tests prune."""

    fitter: LogisticFitter
    search_space: Space

    breadth = 1

    @property
    def space(self) -> Space:
        return self.search_space

    def prune(self, structures: Tensor, cap: Tensor) -> Tensor:
        return eliminate(self.fitter.fit(structures), self.space.cost, cap, 0)[0]

    @cached_property
    def _cache(self) -> Cache:
        return Cache.empty(self.space.n, self.space.cost.device)

    def score(self, structures: Tensor) -> Tensor:
        return self._cache(structures, self._scored)

    def _scored(self, structures: Tensor) -> Tensor:
        fit = self.fitter.fit(structures)
        scores = (fit.sse + self.space.cost[structures].sum(1)) / (2 * self.fitter.gram.rows)
        return scores.masked_fill((fit.structures != structures).any(1), torch.inf)

    def neighbours(self, structures: Tensor) -> Tensor:
        gram, space = self.fitter.working_gram(structures[:1]), self.space
        return moves.neighbours(gram, structures, space.n_forced, space.cost, 12, 2)
