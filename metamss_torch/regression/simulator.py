"""Free runs of a population of structures, fitted by least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..engine.free_run import course_of
from ..engine.least_squares import FLOOR, coefficients
from ..records.records import thinned
from ..search.candidates import Candidates

# Structures are compared on pieces of a longer record.
MOST_ROWS = 32_768


class Simulator(NamedTuple):
    """Candidates as the kernels read them, on the search's device."""

    course: kernels.Course
    signal: Tensor  # (candidates + 1, degree)
    lag: Tensor  # (candidates + 1, degree)
    spread: float  # the output's sum of squares about its mean, over the simulated rows
    share: float  # of the fitted rows that are simulated

    @classmethod
    def of(cls, candidates: Candidates, most_rows: int | None = None) -> Simulator:
        """Prepare the candidates, and their records or pieces of them."""
        dictionary, gram, records = candidates.dictionary, candidates.gram, candidates.records
        variables = dictionary.variables[np.pad(dictionary.factors, ((0, 1), (0, 0)))]
        signal, lag = torch.as_tensor(variables, device=gram.rhs.device).unbind(-1)
        segments = thinned(candidates.segments, most_rows or gram.rows)
        course = course_of(records, segments, dictionary.max_lag, None, gram.rhs.device)
        share = float(np.diff(segments).sum()) / gram.rows
        spread = float(records.measured[0, candidates.rows].var()) * gram.rows
        return cls(course, signal, lag, share * max(spread, FLOOR * gram.energy, 1e-300), share)

    def error(
        self, candidates: Candidates, structures: Tensor, limit: Tensor | float = np.inf
    ) -> Tensor:
        """Each structure's squared free-run error over the spread, shape (agents,).

        It is infinite for a run that diverges, or whose error passes the limit.
        """
        fitted, coef, _ = coefficients(candidates.gram, structures)
        population = kernels.Population(
            coef[:, None], self.signal[fitted][:, None], self.lag[fitted][:, None]
        )
        limits = coef.new_full((len(coef),), self.spread) * limit
        return kernels.simulate(population, self.course, limits).sse[:, 0] / self.spread
