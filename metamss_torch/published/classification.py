"""Section 4 of the paper: logistic fits, Wald tests, and the biserial correlation.

A fit starts from least squares, goes on by SGD as in the paper, and ends with Newton's method.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..classification.fitter import LogisticFitter
from ..classification.pipeline import ClassRanking, identify_classes
from ..classification.proposals import LogOddsProposals, best_of_each_size, fitter_for
from ..kernels import eliminate
from ..records import Records
from ..search.method import Method
from ..search.objective import Space
from ..search.outcome import Outcome
from ..search.request import Request
from ..search.runner import nothing_found
from ..validation.tasks import ClassificationTask
from .algorithm import PublishedObjective


@dataclass(frozen=True, eq=False)
class BiserialObjective(PublishedObjective):
    """One less the biserial correlation of probability and label, times the dSiLU penalty."""

    fitter: LogisticFitter
    search_space: Space
    p_value: float

    @property
    def space(self) -> Space:
        return self.search_space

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


def search_class_as_published(
    records: Records, request: Request, weight: np.ndarray, method: Method
) -> ClassRanking:
    """Run the swarm for one class, and rank the best equation of each size by its fitness."""
    candidates = method.candidates(records, request)
    fitter = fitter_for(candidates, weight, by_sgd=True)
    objective = BiserialObjective(fitter, candidates.space, candidates.error_rate)
    result = method.runner.swarm(objective, nothing_found(objective))
    structures = best_of_each_size(result, candidates)
    proposals = LogOddsProposals(candidates, {}, fitter, structures, result.history)
    return ClassRanking([equation for equation, _ in proposals.fitted(request)], result.history)


class PublishedClassificationTask(ClassificationTask):
    """Classification by the published search. Time constants stay as they are offered."""

    def search(self, records: Records, requests: Sequence[Request], method: Method) -> Outcome:
        return identify_classes(
            records, requests, self.weight(records), method, search_class_as_published
        )

    def tunes(self, method: Method) -> bool:
        return False
