"""Free runs of the structures of many searches, fitted by least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..candidates.table import Candidates
from ..kernels import Gram
from ..kernels.contract import FLOOR
from ..records.limits import Limits
from ..records.runs import thinned
from ..solvers.constraints import EachConstraints
from ..solvers.least_squares import coefficients
from ..solvers.population import TermTable
from ..solvers.problem import MOST_ROWS, PIECE, Problem
from ..solvers.shooting import Shooting
from ..solvers.structures import Structures


@dataclass(frozen=True, eq=False)
class Simulator:
    """Each search's candidates and records. They go to the device when they are first needed."""

    each: list[Candidates]
    gram: Gram
    whole: bool = False  # runs are of whole records, and not of a sample in pieces

    @cached_property
    def _problems(self) -> list[Problem]:
        def problem(candidates: Candidates) -> Problem:
            records, depth = replace(candidates.records, level=None), candidates.dictionary.max_lag
            if self.whole:
                return Problem(records, candidates.segments, depth, Limits())
            return Problem(records, thinned(candidates.segments, MOST_ROWS), depth, Limits()).sample

        return [*map(problem, self.each)]

    @cached_property
    def _shooting(self) -> Shooting:
        counts = [2 ** int(np.log2(max(problem.rows / PIECE, 1))) for problem in self._problems]
        return Shooting.of(self._problems, 1 if self.whole else counts, self.gram.rhs.device, 0)

    @cached_property
    def _table(self) -> TermTable:
        padding, names = self.gram.n_candidates + 1, [c.records.names for c in self.each]
        return TermTable.of([c.terms for c in self.each], names, self.gram.rhs.device).padded(
            padding
        )

    @cached_property
    def constraints(self) -> EachConstraints | None:
        """What is known of each search's plant."""
        return EachConstraints.of([candidates.records for candidates in self.each])

    @cached_property
    def _sizes(self) -> Tensor:
        each = (
            (len(c.rows), c.records.measured[0, c.rows].var(), c.records.total_weight(c.rows))
            for c in self.each
        )
        return self.gram.rhs.new_tensor(np.array([*each]).T)

    @cached_property
    def spread(self) -> Tensor:
        """Each output's sum of squares about its mean, over the fitted rows; shape (searches,)."""
        return (self._sizes[0] * self._sizes[1]).maximum(FLOOR * self.gram.energy).clamp(min=1e-300)

    def complying(self, fitted: Structures, coef: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Least squares coefficients, (agents, terms), moved to keep to what is known.

        With them come the misfit, and what both add to the error as a share of the energy.
        """
        assert self.constraints is not None
        gram, (terms, search) = self.gram, fitted
        scale = gram.scale[search[:, None], terms]
        lengths = torch.where(scale > 0, 1 / scale, 0.0)
        metric = gram.matrix[search[:, None, None], terms[:, :, None], terms[:, None]]
        metric = metric * lengths[:, :, None] * lengths[:, None]
        weights = (self._sizes[2] / gram.energy.clamp(min=1e-300))[search, None]
        population = self._table.population(terms[:, None], coef[:, None], search)
        moved, misfit = self.constraints.nearest(
            population, coef[:, None] == coef[:, None], metric, weights
        )
        change = moved - coef[:, None]
        return (
            moved[:, 0],
            misfit[:, 0],
            (change @ metric @ change.mT)[:, 0, 0] + (weights * misfit)[:, 0],
        )

    def error(self, structures: Structures) -> Tensor:
        """Each structure's mean squared free-run error over the variance, shape (agents,).

        It is infinite for a run that diverges.
        """
        (terms, coef, _), search, misfit = coefficients(self.gram, structures), structures.search, 0
        if self.constraints:
            coef, misfit, _ = self.complying(Structures(terms, search), coef)  # type: ignore[assignment]
        population = self._table.population(terms[:, None], coef[:, None], search)
        sse = kernels.simulate(population, self._shooting.run_data).sse[:, 0]
        return (sse / self._shooting.rows[search] + misfit) * (self._sizes[0] / self.spread)[search]
