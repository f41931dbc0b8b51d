"""The scores of a classification search: penalised likelihood, and the paper's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from ..engine import moves
from ..kernels import eliminate
from ..search.cache import Cache
from ..search.objective import EnhancedObjective, PublishedObjective, Space
from .fitter import Fitter


@dataclass(frozen=True, eq=False)
class LikelihoodObjective(EnhancedObjective):
    """Mean log loss plus the cost of the terms, which Wald tests prune."""

    fitter: Fitter
    limits: Space

    breadth = 1

    @property
    def space(self) -> Space:
        return self.limits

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


@dataclass(frozen=True, eq=False)
class BiserialObjective(PublishedObjective):
    """One less the biserial correlation of probability and label, times the dSiLU penalty."""

    fitter: Fitter
    limits: Space
    p_value: float

    @property
    def space(self) -> Space:
        return self.limits

    def significant(self, structures: Tensor) -> Tensor:
        space, fit = self.space, self.fitter.fit(structures)
        wald = fit.beta.square() / fit.inverse.diagonal(dim1=1, dim2=2)
        weak = (wald < special.chdtri(1, self.p_value)) & (structures >= space.n_forced)
        if space.cap < structures.shape[1]:
            cap = structures.new_full((len(structures),), space.cap)
            weak |= eliminate(fit, space.cap_only, cap, 0)[0] == space.n
        return fit.structures.masked_fill(weak, space.n)

    def error(self, structures: Tensor) -> Tensor:
        chance = self.fitter.fitted_logits(structures).sigmoid()
        target = self.fitter.target
        # The point-biserial coefficient is Pearson's, with the labels as 0 and 1.
        centred = chance - chance.mean(1, keepdim=True)
        return 1 - torch.cosine_similarity(centred, (target - target.mean())[None])
