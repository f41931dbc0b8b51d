"""The scores of a regression search: by one-step error, and by free-run error."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.contract import FLOOR
from ..solvers import least_squares
from ..solvers.structures import Structures
from ..swarm.cache import Cache
from ..swarm.objective import EnhancedObjective
from .simulator import Simulator

_TRIED = 16  # drops, swaps and additions, from each structure


@dataclass(frozen=True, eq=False)
class LeastSquaresObjective(EnhancedObjective):
    """The base of both enhanced scores: pruning and moves by one-step statistics."""

    simulator: Simulator
    evidence: Tensor  # (searches,): the number of independent samples behind the error

    def prune(self, structures: Structures, cap: Tensor) -> Structures:
        return self.space.pruned(structures, cap)

    def neighbours(self, origins: Structures) -> tuple[Tensor, Tensor]:
        return least_squares.neighbours(self.space.gram, origins, self.space.cost, _TRIED)

    def penalised(self, error: Tensor, structures: Structures) -> Tensor:
        """The log of relative RMS error times the size penalty, from relative squared error."""
        space, (terms, search) = self.space, structures
        rows = space.gram.rows[search]
        charge = rows / (self.evidence[search] * (rows - (terms < space.n).sum(1)).clamp(min=1))
        return (space.cost_of(structures) * charge + error.log()) / 2


class OneStepObjective(LeastSquaresObjective):
    """One-step error: the sharper test when the model class holds the truth."""

    def score(self, structures: Structures) -> Tensor:
        gram, simulator = self.space.gram, self.simulator
        terms, coef, sse = least_squares.coefficients(gram, structures)
        if simulator.constraints:
            sse = sse + simulator.complying(structures._replace(terms=terms), coef)[2]
        relative = (gram.energy / simulator.spread).clamp(min=1)[structures.search]
        scores, dependent = self.penalised(sse * relative, structures), terms != structures.terms
        return scores.masked_fill_(dependent.any(1), torch.inf).nan_to_num_(torch.inf, torch.inf)


@dataclass(frozen=True, eq=False)
class FreeRunObjective(LeastSquaresObjective):
    """Free-run error: the better guide on measured data, where no candidate is the truth."""

    cache: Cache  # of the errors
    # Refinement will change these errors by far more.
    negligible = 0.02

    def errors(self, structures: Structures) -> Tensor:
        """Each structure's relative squared error in a free run, shape (agents,)."""
        return self.cache(structures, self.simulator.error)

    def score(self, structures: Structures) -> Tensor:
        return self.penalised(self.errors(structures).clamp(min=FLOOR), structures)
