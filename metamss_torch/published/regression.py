"""Section 3 of the paper: t-tests, and the error of a free run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from torch import Tensor

from .. import kernels
from ..alerts import warn
from ..candidates.gathering import gather
from ..devices.memory import in_batches
from ..regression import noise
from ..regression.outcomes import outcomes_of
from ..regression.outputs import Output, Ranking, search_outputs
from ..regression.predictor import constant_if_empty
from ..regression.proposal import Proposal
from ..regression.simulator import Simulator
from ..regression.specification import Verdict
from ..search.context import Context, Place
from ..search.outcome import Outcome
from ..selection.tasks import RegressionTask
from ..solvers.least_squares import t_squared
from ..solvers.structures import Structures, compact
from ..states.passes import Searches
from ..swarm.runner import nothing_found, swarm
from .algorithm import PublishedObjective


@dataclass(frozen=True, eq=False)
class SimulationObjective(PublishedObjective):
    """Free-run RRSE times the dSiLU penalty, after plain t-tests."""

    simulator: Simulator

    @cached_property
    def _critical(self) -> Tensor:
        """The squared critical value of t for each search and model size."""
        rows, levels = np.array([(c.evidence, c.error_rate) for c in self.simulator.each]).T[
            ..., None
        ]
        freedom = np.maximum(rows - np.arange(self.space.n + 1), 1)
        return self.space.sent(special.stdtrit(freedom, levels / 2) ** 2)

    def significant(self, structures: Structures) -> Tensor:
        space, (terms, search) = self.space, structures

        def work(terms: Tensor, search: Tensor) -> Tensor:
            fit = kernels.solve(space.gram, terms, search)
            critical = self._critical[search, (fit.structures < space.n).sum(1), None]
            weak = (t_squared(space.gram, fit, search) < critical) & (
                terms >= space.n_forced[search, None]
            )
            return fit.structures.masked_fill(weak, space.n)

        kept = in_batches(work, 4 * terms.shape[1] ** 2, terms, search)
        if ((kept < space.n).sum(1) > (cap := space.cap[search])).any():
            kept = compact(kept, space.n)
            fewer = kernels.prune(space.gram, kept, search, space.cap_only, cap)
            kept = fewer.where((kept < space.n).sum(1, keepdim=True) > cap[:, None], kept)
        return kept

    def error(self, structures: Structures) -> Tensor:
        return self.simulator.error(structures).sqrt()


def search_as_published(outputs: dict[Place, Output], context: Context) -> dict[Place, Ranking]:
    """Run a swarm for each output, and rank the best equation of each size by its fitness.

    Every model here is a least squares predictor, so ``only_predictors`` changes nothing.
    """
    context.progress.enter("gathering candidates", 0.1)
    given = {place: (problem.records, request) for place, (problem, request, _) in outputs.items()}
    rows, space = gather(noise.with_noise_estimated(given, context), context)
    if space is None:
        return {}
    context.progress.enter("searching", 1)
    objective = SimulationObjective(space, Simulator([c for _, c in rows], space.gram, whole=True))
    found = swarm(objective, nothing_found(objective), dict(enumerate(p for p, _ in rows)), context)
    rankings = {}
    for row, ((place, candidates), ranked) in enumerate(
        zip(rows, found.archive.ranked(), strict=True)
    ):
        if not ranked:
            warn("Every model that the published search tried was empty or diverged in a free run.")
        equations = constant_if_empty(
            candidates.fitted(ranked or [np.arange(candidates.n_forced)]), candidates
        )
        fits = [
            Proposal.of(e, candidates) for e in noise.refitted_with_noise(equations, candidates)
        ]
        # The paper has no test of a specification, so its winner stands.
        rankings[place] = Ranking(
            fits, fits[0], fits.copy, [found.histories[row]], Verdict.CONFIRMED
        )
    return rankings


class PublishedRegressionTask(RegressionTask):
    """Regression by the published search. A model is always judged by its free run."""

    def search(self, searches: Searches, context: Context) -> dict[Place, Outcome]:
        return outcomes_of(
            searches,
            search_outputs(searches, self.limits, context, search_as_published),
            {},
            context,
        )
