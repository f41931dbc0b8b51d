"""Free runs of a population of structures, fitted by least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..engine.constraints import Constraints
from ..engine.least_squares import coefficients
from ..engine.population import function_numbers
from ..fitting.free_run import run_data_of
from ..kernels.contract import FLOOR
from ..records.runs import count_rows, cut, thinned
from ..search.candidates import Candidates

# A longer record is thinned to pieces of this many rows in all, to compare structures on.
MOST_ROWS = 32_768
# Pieces fill a kernel's lanes, but hide slow drift. So a search uses none shorter than this.
_PIECE = 500


def sampled(segments: np.ndarray) -> np.ndarray:
    """Enough of the segments to screen models on: of long records, a part of every eighth."""
    rows = count_rows(segments)
    return (
        thinned(cut(segments, 8), max(rows // 4, 8 * _PIECE)) if rows >= 12 * _PIECE else segments
    )


class Simulator(NamedTuple):
    """Candidates as the kernels read them, on the search's device."""

    run_data: kernels.RunData
    factors: Tensor  # (2, candidates + 1, degree): signals and lags
    functions: Tensor | None  # (candidates + 1, degree, 4), if any candidate applies one
    spread: float  # the output's sum of squares about its mean, over the simulated rows
    share: float  # of the fitted rows that are simulated
    constraints: Constraints | None

    @classmethod
    def of(cls, candidates: Candidates, whole: bool = False) -> Simulator:
        """Prepare the candidates, and pieces of their records unless runs must be ``whole``."""
        dictionary, gram, records = candidates.dictionary, candidates.gram, candidates.records
        padded, functions = np.pad(dictionary.factors, ((0, 1), (0, 0))), None
        variables = dictionary.variables[padded].transpose(2, 0, 1).copy()
        factors = torch.as_tensor(variables, device=gram.rhs.device)
        if dictionary.functions:
            numbers = np.array([(0.0,) * 4, *map(function_numbers, dictionary.named)])
            functions = torch.as_tensor(numbers[padded], device=gram.rhs.device)
        segments = candidates.segments
        if not whole:
            segments = sampled(thinned(segments, MOST_ROWS))
            rows = count_rows(segments)
            segments = cut(segments, 2 ** int(np.log2(max(rows / _PIECE, 1))))
        run_data = run_data_of(records, segments, dictionary.max_lag, None, gram.rhs.device)
        rows = len(candidates.rows)
        share = count_rows(segments) / rows
        spread = float(records.measured[0, candidates.rows].var()) * rows
        spread = share * max(spread, FLOOR * gram.energy, 1e-300)
        return cls(run_data, factors, functions, spread, share, Constraints.of(records))

    def _population(self, structures: Tensor, coef: Tensor) -> kernels.Population:
        population = kernels.Population(coef[:, None], *self.factors[:, structures[:, None]])
        if self.functions is None:
            return population
        return population._replace(functions=self.functions[structures[:, None]])

    def complying(
        self, candidates: Candidates, structures: Tensor, coef: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Least squares coefficients, (agents, terms), moved to keep to what is known.

        With them come the misfit, and what both add to the error as a share of the energy.
        """
        assert self.constraints is not None
        gram, scale = candidates.gram, candidates.gram.scale[structures]
        lengths = torch.where(scale > 0, 1 / scale, 0.0)
        metric = gram.matrix[structures[:, :, None], structures[:, None]]
        metric = metric * lengths[:, :, None] * lengths[:, None]
        weight = candidates.records.total_weight(candidates.rows) / max(gram.energy, 1e-300)
        free, weights = torch.ones_like(coef[:, None]) > 0, torch.full_like(coef[:, :1], weight)
        moved, misfit = self.constraints.nearest(
            self._population(structures, coef), free, metric, weights
        )
        change = moved - coef[:, None]
        return (
            moved[:, 0],
            misfit[:, 0],
            (change @ metric @ change.mT)[:, 0, 0] + weight * misfit[:, 0],
        )

    def error(self, candidates: Candidates, structures: Tensor) -> Tensor:
        """Each structure's squared free-run error over the spread, shape (agents,).

        It is infinite for a run that diverges.
        """
        fitted, coef, _ = coefficients(candidates.gram, structures)
        if self.constraints:
            coef, misfit, _ = self.complying(candidates, fitted, coef)
        sse = kernels.simulate(self._population(fitted, coef), self.run_data).sse[:, 0]
        if self.constraints:
            sse = sse + count_rows(self.run_data.segments) * misfit
        return sse / self.spread
