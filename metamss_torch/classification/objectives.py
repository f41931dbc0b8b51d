"""The score of a classification search: penalised likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import eliminate
from ..solvers import least_squares
from ..solvers.ragged import leading, taken
from ..solvers.structures import Structures
from ..swarm.cache import Cache
from ..swarm.objective import EnhancedObjective
from .fitter import LogisticFitter

_TRIED = 12  # drops, swaps and additions, from each structure


@dataclass(frozen=True, eq=False)
class LikelihoodObjective(EnhancedObjective):
    """Mean log loss plus the cost of the terms, which Wald tests prune."""

    fitter: LogisticFitter
    breadth = 1

    def prune(self, structures: Structures, cap: Tensor) -> Structures:
        tests = structures.search, self.space.cost, cap, 0 * self.space.cap
        return structures._replace(terms=eliminate(self.fitter.fit(structures), *tests))

    @cached_property
    def _cache(self) -> Cache:
        return Cache.empty(self.space.n, self.space.device)

    def score(self, structures: Structures) -> Tensor:
        return self._cache(structures, self._scored)

    def _scored(self, structures: Structures) -> Tensor:
        fit, rows = self.fitter.fit(structures), self.space.gram.rows[structures.search]
        scores = (fit.sse + self.space.cost_of(structures)) / (2 * rows)
        return scores.masked_fill((fit.structures != structures.terms).any(1), torch.inf)

    def neighbours(self, origins: Structures) -> tuple[Tensor, Tensor]:
        # Restarts of one search share its row, but each has a working response of its own.
        found, waiting = [], torch.arange(len(origins.search), device=self.space.device)
        while len(waiting):
            first = leading(origins.search[waiting])
            some = taken(origins, turn := waiting[first])
            terms, origin = least_squares.neighbours(
                self.fitter.working_gram(some), some, self.space.cost, _TRIED
            )
            found.append((terms, turn[origin]))
            waiting = waiting[~first]
        terms, origin = map(torch.cat, zip(*found, strict=True))
        return terms, origin
