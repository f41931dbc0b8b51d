"""Multiple shooting for batches of trials."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..engine.fixed import one_step_errors
from ..engine.refinement import ROUGHLY, TO_CONVERGENCE, refined
from ..search.validation import count_folds
from .problem import Problem, Trial
from .scoring import with_errors


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits coefficients and starts to the simulation error."""

    problem: Problem
    trust: Tensor  # (outputs,): how many residuals a measured start is worth
    stop: Callable[[], bool]

    @classmethod
    def of(
        cls, problem: Problem, trials: Sequence[Trial], predictor: Trial, stop: Callable[[], bool]
    ) -> Refiner:
        """Trust the measured starts as far as these trials' runs and the predictor suggest."""
        whole = problem.in_pieces(1)
        one_step = one_step_errors(predictor.model, problem.records, problem.segments)
        runs = with_errors(problem, trials, trials[0].pieces)
        simulated = torch.from_numpy(np.min([trial.error for trial in runs], axis=0))
        return cls(problem, whole.trust(simulated, torch.from_numpy(one_step) / whole.spread), stop)

    def refined(
        self, trials: Sequence[Trial], pieces: int, effort: tuple[int, float] = ROUGHLY
    ) -> list[Trial]:
        """The trials fitted on so many pieces, with their error there."""
        if not trials:
            return []
        shooting, batch = self.problem.in_pieces(pieces), self.problem.batch(trials, pieces)
        batch = refined(shooting, batch, self.trust, *effort, self.stop)
        models, errors = batch.models([t.model for t in trials]), shooting.errors(batch).numpy()
        return [
            Trial(model, trial.cost, (True,) * len(model), pieces, starts, error=error)
            for trial, model, starts, error in zip(
                trials, models, batch.starts, errors, strict=True
            )
        ]

    def converged(self, trial: Trial, pieces: int) -> Trial:
        """One trial, fitted closely enough to report."""
        return self.refined([trial], pieces, TO_CONVERGENCE)[0]

    def with_folds(self, trials: Sequence[Trial]) -> list[Trial]:
        """Refined trials, each refined again without each block.

        A fold that was cut short would pass for held out, so a fit that must stop gets none.
        """
        count, result = count_folds(self.problem.rows), list(trials)
        for pieces in {trial.pieces for trial in trials if count}:
            places = [i for i, trial in enumerate(trials) if trial.pieces == pieces]
            each = [trials[i] for i in np.repeat(places, count)]
            batch = self.problem.batch(each, pieces)
            batch.without.copy_(torch.arange(len(each), device=batch.coef.device) % count)
            shooting = self.problem.in_pieces(pieces)
            batch = refined(shooting, batch, self.trust, stop=self.stop)
            folds = iter(batch.models([trial.model for trial in each]))
            for i in places:
                result[i] = trials[i]._replace(folds=tuple(next(folds) for _ in range(count)))
        return [] if self.stop() else result
