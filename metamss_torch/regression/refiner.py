"""Multiple shooting for batches of proposals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..engine.refinement import ROUGHLY, TO_CONVERGENCE, refined
from ..fitting.coefficients import one_step_errors, start_weight
from .problem import Problem, Proposal


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits coefficients and starts to the simulation error."""

    problem: Problem
    trust: Tensor  # (outputs,): how many residuals a measured start is worth
    stop: Callable[[], bool]

    @classmethod
    def of(
        cls,
        problem: Problem,
        simulated: Sequence[Proposal],
        predictor: Proposal,
        stop: Callable[[], bool],
    ) -> Refiner:
        """A refiner that trusts measured starts as far as these runs and the predictor suggest."""
        one_step = one_step_errors(predictor.model, problem.records, problem.segments)
        least = np.min([proposal.error for proposal in simulated], axis=0)
        trust = start_weight(least, one_step / problem.variance, problem.records)
        return cls(problem, torch.as_tensor(trust, device=problem.device), stop)

    def refined(
        self, proposals: Sequence[Proposal], pieces: int, effort: tuple[int, float] = ROUGHLY
    ) -> list[Proposal]:
        """The proposals refitted on records cut into ``pieces``, with their error there."""
        if not proposals:
            return []
        shooting, batch = self.problem.in_pieces(pieces), self.problem.batch(proposals, pieces)
        batch, errors = refined(shooting, batch, self.trust, *effort, self.stop)
        models = batch.models([proposal.model for proposal in proposals])
        fits = zip(proposals, models, batch.starts, errors.cpu().numpy(), strict=True)
        return [
            Proposal(model, before.cost, (True,) * len(model), pieces, starts, error)
            for before, model, starts, error in fits
        ]

    def converged(self, proposal: Proposal, pieces: int) -> Proposal:
        """One proposal, fitted closely enough to report."""
        return self.refined([proposal], pieces, TO_CONVERGENCE)[0]
