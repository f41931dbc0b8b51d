"""Section 4 of the paper: logistic fits, Wald tests, and the biserial correlation.

A fit starts from least squares, goes on by SGD as in the paper, and ends with Newton's method.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from ..classification.fitter import LogisticFitter
from ..classification.pipeline import ClassRanking, identify_classes
from ..classification.proposals import Labelled, LogOddsProposals, gather_labelled
from ..kernels import eliminate
from ..search.context import Context, Place
from ..search.outcome import Outcome
from ..selection.tasks import ClassificationTask
from ..solvers.structures import Structures
from ..states.passes import Searches
from ..swarm.runner import nothing_found, swarm
from .algorithm import PublishedObjective


@dataclass(frozen=True, eq=False)
class BiserialObjective(PublishedObjective):
    """One less the biserial correlation of probability and label, times the dSiLU penalty."""

    fitter: LogisticFitter
    p_value: float

    def significant(self, structures: Structures) -> Tensor:
        space, fit, (terms, search) = self.space, self.fitter.fit(structures), structures
        wald = fit.beta.square() / fit.inverse.diagonal(dim1=1, dim2=2)
        weak = (wald < special.chdtri(1, self.p_value)) & (terms >= space.n_forced[search, None])
        weak |= eliminate(fit, search, space.cap_only, space.cap[search], 0 * space.cap) == space.n
        return fit.structures.masked_fill(weak, space.n)

    def error(self, structures: Structures) -> Tensor:
        real = self.fitter.real[structures.search]
        rows = self.space.gram.rows[structures.search, None]
        pair = (
            self.fitter.fitted_logits(structures).sigmoid(),
            self.fitter.labels.target[structures.search],
        )
        # The point-biserial coefficient is Pearson's, with the labels as 0 and 1.
        first, second = ((part - (part * real).sum(1, keepdim=True) / rows) * real for part in pair)
        return 1 - torch.cosine_similarity(first, second)


def search_classes_as_published(
    searches: Mapping[Place, Labelled], context: Context
) -> dict[Place, ClassRanking]:
    """Run a swarm for each class, and rank the best equation of each size by its fitness."""
    rows, space, fitter = gather_labelled(searches, context, by_sgd=True)
    if space is None or fitter is None:
        return {}
    objective = BiserialObjective(space, fitter, rows[0][1].error_rate)
    found = swarm(
        objective,
        nothing_found(objective),
        dict(enumerate(searches[p].place for p, _ in rows)),
        context,
    )
    rankings = {}
    for row, ((place, candidates), ranked) in enumerate(
        zip(rows, found.archive.ranked(), strict=True)
    ):
        proposals = LogOddsProposals.of(candidates, row, ranked, [], found.histories[row])
        rankings[place] = ClassRanking(
            [e for e, _ in proposals.fitted(fitter, space)], proposals.history
        )
    return rankings


class PublishedClassificationTask(ClassificationTask):
    """Classification by the published search. Time constants stay as they are offered."""

    def search(self, searches: Searches, context: Context) -> dict[Place, Outcome]:
        return identify_classes(searches, self.weight, context, search_classes_as_published)

    def tunes(self, context: Context) -> bool:
        return False
