"""Logistic fits of a population of structures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..engine import logistic
from ..engine.device import in_batches
from ..engine.gram import Gram
from ..engine.least_squares import Fit, solve
from ..search.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Fitter:
    """The lagged signals at the shuffled rows, from which any agent's columns are multiplied."""

    gram: Gram
    values: Tensor  # (variables, rows)
    factors: Tensor  # (candidates + 1, degree): rows of ``values``
    scale: Tensor  # (candidates + 1,): makes a column of unit length
    labels: logistic.Labels
    order: np.ndarray  # (rows,): each row's place in time

    @classmethod
    def of(cls, candidates: Candidates, weight: np.ndarray) -> Fitter:
        """Prepare the candidates, with weights of shape (samples,)."""
        gram, dictionary, records = candidates.gram, candidates.dictionary, candidates.records
        # A fixed shuffle keeps a structure's score the same in every restart.
        order = np.random.default_rng(0).permutation(gram.rows)
        rows, padded = candidates.rows[order], np.pad(dictionary.factors, ((0, 1), (0, 0)))
        used, factors = np.unique(padded, return_inverse=True)
        values = np.ones((len(used), len(rows)))
        for row, (signal, lag) in zip(values[1:], dictionary.variables[used[1:]], strict=True):
            records.signals[signal].take(rows - lag, out=row)
        arrays = (
            values,
            factors.reshape(padded.shape),
            records.measured[0, rows],
            weight[rows] / weight[rows].mean(),
        )
        data, table, target, weights = (torch.as_tensor(a, device=gram.rhs.device) for a in arrays)
        scale = gram.scale / np.sqrt(gram.energy)
        return cls(gram, data, table, scale, logistic.Labels(target, weights), order)

    def design(self, structures: Tensor) -> Tensor:
        """Unit columns, shape (agents, terms, rows); padding is zero."""
        first, *rest = self.factors[structures.flatten()].T
        columns = self.values.index_select(0, first)
        for factor in rest:
            columns *= self.values.index_select(0, factor)
        return columns.view(*structures.shape, -1).mul_(self.scale[structures][..., None])

    def fit(self, structures: Tensor) -> Fit:
        """Fit each structure. The covariance stands for the inverse, and deviance for the error."""

        def work(part: Tensor) -> tuple[Tensor, ...]:
            linear = solve(self.gram, part)
            design = self.design(linear.structures)
            # The warm start is one Newton step from zero, which is a least squares fit.
            target, weight = self.labels
            start = (4 * weight * (target - 0.5) @ design.mT)[:, None] @ linear.inverse
            beta = logistic.descend(design, self.labels, linear.inverse, start[:, 0])
            return linear.structures, *logistic.finish(design, self.labels, beta)

        return Fit(*in_batches(work, 2 * structures.shape[1] * self.gram.rows, structures))

    def logits(self, fit: Fit) -> Tensor:
        """Each agent's log-odds, shape (agents, rows)."""

        def work(part: Tensor, beta: Tensor) -> Tensor:
            return logistic.logits(self.design(part), beta)

        return in_batches(work, fit.beta.shape[1] * self.gram.rows, fit.structures, fit.beta)

    def working_gram(self, structure: Tensor) -> Gram:
        """A least squares stand-in for ranking moves from a structure, shape (1, terms)."""
        target, weight = self.labels
        logit = self.logits(self.fit(structure))[0]
        chance = logit.sigmoid()
        curvature = (weight * chance * (1 - chance)).mean().clamp(min=1e-12)
        working = logit + weight * (target - chance) / curvature
        working = working / working.norm().clamp(min=1e-300)
        every = torch.arange(len(self.scale), device=logit.device)[:, None]
        rhs = in_batches(lambda part: self.design(part)[:, 0] @ working, 2 * self.gram.rows, every)
        return self.gram._replace(rhs=rhs)
