"""Multiple shooting for batches of trials."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..engine.refinement import ROUGHLY, TO_CONVERGENCE, refined
from ..equations.fixed import one_step_errors, start_weight
from .folds import with_least_squares_folds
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
        """Trust the measured starts as far as these trials' runs and the predictor suggest.

        Trials that have no error yet are run over whole records.
        """
        one_step = one_step_errors(predictor.model, problem.records, problem.segments)
        runs = trials if trials[0].error.size else with_errors(problem, trials)
        simulated = np.min([trial.error for trial in runs], axis=0)
        trust = start_weight(simulated, one_step / problem.spread, problem.records)
        return cls(problem, torch.as_tensor(trust, device=problem.device), stop)

    def refined(
        self, trials: Sequence[Trial], pieces: int, effort: tuple[int, float] = ROUGHLY
    ) -> list[Trial]:
        """The trials fitted on so many pieces, with their error there."""
        if not trials:
            return []
        shooting, batch = self.problem.in_pieces(pieces), self.problem.batch(trials, pieces)
        batch = refined(shooting, batch, self.trust, *effort, self.stop)
        models = batch.models([t.model for t in trials])
        errors = shooting.errors(batch).cpu().numpy()
        return [
            Trial(
                model,
                trial.cost,
                (True,) * len(model),
                pieces,
                starts,
                error=error,
                setting=trial.setting,
                fold=trial.fold,
            )
            for trial, model, starts, error in zip(
                trials, models, batch.starts, errors, strict=True
            )
        ]

    def converged(self, trial: Trial, pieces: int) -> Trial:
        """One trial, fitted closely enough to report."""
        return self.refined([trial], pieces, TO_CONVERGENCE)[0]

    def started(self, trial: Trial) -> Trial:
        """The trial with its starts fitted, and its coefficients as they are."""
        batch = self.problem.batch([trial], trial.pieces)
        batch.free.fill_(False)
        starts = refined(self.problem.in_pieces(trial.pieces), batch, self.trust).starts
        return trial._replace(starts=starts[0])

    def with_folds(self, trials: Sequence[Trial]) -> list[Trial]:
        """The trials, each fitted again in its own way without each block.

        A fold that was cut short would pass for held out, so a fit that must stop gets none.
        """
        problem, result = self.problem, with_least_squares_folds(self.problem, trials)
        lacking = [i for i, trial in enumerate(result) if len(problem.blocks) and not trial.folds]
        for pieces in {trials[i].pieces for i in lacking}:
            places = [i for i in lacking if trials[i].pieces == pieces]
            shooting = problem.in_pieces(pieces)
            batch = problem.batch([trials[i] for i in places], pieces)
            batch = shooting.by_folds(batch, problem.blocks)
            coef = refined(shooting, batch, self.trust, stop=self.stop).coef.cpu().numpy()
            for i, own in zip(places, np.split(coef, len(places)), strict=True):
                folds = tuple(own[:, o, : len(e)] for o, e in enumerate(trials[i].model))
                result[i] = trials[i]._replace(folds=folds)
        return [] if self.stop() else result
