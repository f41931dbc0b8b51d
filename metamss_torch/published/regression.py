"""Section 3 of the paper: t-tests, and the error of a free run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..alerts import warn
from ..devices.memory import in_batches
from ..engine import least_squares
from ..engine.structures import compact
from ..records import Records
from ..regression import noise
from ..regression.free_run import as_proposals
from ..regression.outputs import OutputRanking, outcome_of, search_outputs
from ..regression.predictor import constant_if_empty
from ..regression.problem import Problem
from ..regression.simulator import Simulator
from ..regression.specification import Verdict
from ..search.candidates import Candidates
from ..search.method import Method
from ..search.objective import Space, forced_only
from ..search.outcome import Outcome
from ..search.request import Request
from ..search.runner import nothing_found
from ..validation.tasks import RegressionTask
from .algorithm import PublishedObjective


@dataclass(frozen=True, eq=False)
class SimulationObjective(PublishedObjective):
    """Free-run RRSE times the dSiLU penalty, after plain t-tests."""

    candidates: Candidates
    simulator: Simulator

    @property
    def space(self) -> Space:
        return self.candidates.space

    @cached_property
    def _critical(self) -> Tensor:
        """The squared critical value of t for each model size."""
        freedom = np.maximum(self.candidates.gram.rows - np.arange(self.space.n + 1), 1)
        critical = special.stdtrit(freedom, self.candidates.error_rate / 2) ** 2
        return torch.as_tensor(critical, device=self.space.cost.device)

    def significant(self, structures: Tensor) -> Tensor:
        gram, space = self.candidates.gram, self.space

        def work(part: Tensor) -> Tensor:
            fit = least_squares.solve(gram, part)
            critical = self._critical[(fit.structures < space.n).sum(1, keepdim=True)]
            weak = (least_squares.t_squared(gram, fit) < critical) & (part >= space.n_forced)
            return fit.structures.masked_fill(weak, space.n)

        kept = in_batches(work, 4 * structures.shape[1] ** 2, structures)
        if space.cap < structures.shape[1]:
            cap = kept.new_full((len(kept),), space.cap)
            kept = least_squares.prune(gram, compact(kept, space.n), space.cap_only, cap)
        return kept

    def error(self, structures: Tensor) -> Tensor:
        return self.simulator.error(self.candidates, structures).sqrt()


def search_output(
    problem: Problem, request: Request, method: Method, only_predictors: bool
) -> OutputRanking:
    """Run the swarm for one output, and rank the best equation of each size by its fitness.

    Every model here is a least squares predictor, so ``only_predictors`` changes nothing.
    """
    runner = method.runner
    runner.progress.enter("gathering candidates", 0.1)
    candidates = noise.candidates_for(problem.records, request, method)
    runner.progress.enter("searching", 1)
    objective = SimulationObjective(candidates, Simulator.of(candidates, whole=True))
    result = runner.swarm(objective, nothing_found(objective))
    ranked = result.archive.ranked(candidates.space.n)
    if len(ranked) == 0:
        warn("Every model that the published search tried was empty or diverged in a free run.")
        ranked = forced_only(candidates.space)
    equations = constant_if_empty(candidates.fitted(candidates.terms(ranked)), candidates)
    fits = as_proposals(noise.refitted_with_noise(equations, candidates), candidates)
    # The paper has no test of a specification, so its winner stands.
    return OutputRanking(
        proposals=fits,
        predictor=fits[0],
        predictors=fits.copy,
        history=result.history,
        verdict=Verdict.CONFIRMED,
    )


class PublishedRegressionTask(RegressionTask):
    """Regression by the published search. A model is always judged by its free run."""

    def search(self, records: Records, requests: Sequence[Request], method: Method) -> Outcome:
        limits = self.limits.renewed(records)
        ranking = search_outputs(records, requests, limits, method, search_output)
        return outcome_of(ranking, requests, None, method)
