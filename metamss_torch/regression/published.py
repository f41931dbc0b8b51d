"""The paper's search for one output."""

from __future__ import annotations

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
from ..search.candidates import Candidates
from ..search.objective import PublishedObjective, Space, forced_only
from ..search.runner import Runner, nothing_found
from ..terms import Equation
from . import noise
from .predictor import or_constant
from .simulator import Simulator


@dataclass(frozen=True, eq=False)
class PaperObjective(PublishedObjective):
    """The paper's objective: free-run RRSE times the dSiLU penalty, after plain t-tests."""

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


def search_as_published(
    candidates: Candidates, runner: Runner
) -> tuple[list[Equation], tuple[float, ...]]:
    """The best equation of each size, best first, and the best fitness in each generation."""
    objective = PaperObjective(candidates, Simulator.of(candidates, whole=True))
    found = runner.swarm(objective, nothing_found(objective))
    ranked = found.archive.ranked(candidates.space.n)
    if len(ranked) == 0:
        warn("Every model that the published search tried was empty or diverged in a free run.")
        ranked = forced_only(candidates.space)
    equations = or_constant(candidates.fitted(candidates.terms(ranked)), candidates)
    return noise.extended(equations, candidates), found.history
