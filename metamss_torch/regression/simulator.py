"""Free runs of a population of structures, fitted by least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..engine.free_run import course_of
from ..engine.least_squares import FLOOR, coefficients
from ..search.candidates import Candidates


class Simulator(NamedTuple):
    """Candidates as the kernels read them, on the search's device."""

    course: kernels.Course
    signal: Tensor  # (candidates + 1, degree)
    lag: Tensor  # (candidates + 1, degree)
    spread: float  # the output's sum of squares about its mean

    @classmethod
    def of(cls, candidates: Candidates) -> Simulator:
        """Prepare the candidates and their records."""
        dictionary, gram, device = (
            candidates.dictionary,
            candidates.gram,
            candidates.gram.rhs.device,
        )
        variables = dictionary.variables[np.pad(dictionary.factors, ((0, 1), (0, 0)))]
        signal, lag = torch.as_tensor(variables, device=device).unbind(-1)
        course = course_of(
            candidates.records, candidates.segments, dictionary.max_lag, None, device
        )
        spread = float(candidates.records.measured[0, candidates.rows].var()) * gram.rows
        return cls(course, signal, lag, max(spread, FLOOR * gram.energy, 1e-300))

    def error(self, candidates: Candidates, structures: Tensor, limit: float = np.inf) -> Tensor:
        """Each structure's squared free-run error over the spread, shape (agents,).

        It is infinite for a run that diverges, or whose error passes the limit.
        """
        fitted, coef, _ = coefficients(candidates.gram, structures)
        population = kernels.Population(
            coef[:, None], self.signal[fitted][:, None], self.lag[fitted][:, None]
        )
        limits = coef.new_full((len(coef),), limit * self.spread)
        return kernels.simulate(population, self.course, limits).sse[:, 0] / self.spread
