"""Logistic fits of a population of structures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import in_batches
from ..engine import logistic
from ..engine.gram import Gram
from ..engine.least_squares import solve
from ..engine.regressors import with_function_rows
from ..kernels import Design, Labels, LeastSquaresFit, Regressors, inner_products
from ..kernels.contract import WIDEST, products_of
from ..search.candidates import Candidates

_STEEPEST = 2  # the most that a warm start is scaled up; more overshoots, and costs steps


@dataclass(frozen=True, eq=False)
class LogisticFitter:
    """The lagged signals at the shuffled rows, from which any agent's columns are multiplied."""

    gram: Gram
    values: Tensor  # (variables, rows)
    factors: Tensor  # (candidates + 1, degree): rows of ``values``
    scale: Tensor  # (candidates + 1,): makes a column of unit length
    labels: Labels  # padded, like the values
    order: np.ndarray  # (rows,): each row's place in time
    by_sgd: bool  # as published. Newton's method alone reaches the same optimum sooner

    @classmethod
    def of(cls, candidates: Candidates, weight: np.ndarray, by_sgd: bool = False) -> LogisticFitter:
        """Prepare the candidates, with weights of shape (samples,)."""
        gram, dictionary, records = candidates.gram, candidates.dictionary, candidates.records
        # A fixed shuffle keeps a structure's score the same in every restart.
        order = np.random.default_rng(0).permutation(gram.rows)
        rows, padded = candidates.rows[order], np.pad(dictionary.factors, ((0, 1), (0, 0)))
        used, factors = np.unique(padded, return_inverse=True)
        signals, variables = with_function_rows(records.signals, dictionary)
        values = np.ones((len(used), len(rows)))
        for row, (signal, lag) in zip(values[1:], variables[used[1:]], strict=True):
            signals[signal].take(rows - lag, out=row)
        labels = np.array([records.measured[0, rows], weight[rows] / weight[rows].mean(), order])
        arrays = values, factors.reshape(padded.shape), labels
        data, table, known = (torch.as_tensor(a, device=gram.rhs.device) for a in arrays)
        data, known = logistic.in_whole_blocks(data), logistic.in_whole_blocks(known)
        return cls(
            gram, data, table, gram.scale / np.sqrt(gram.energy), Labels(*known), order, by_sgd
        )

    @property
    def target(self) -> Tensor:
        """The labels, shape (rows,)."""
        return self.labels.target[: self.gram.rows]

    @property
    def weight(self) -> Tensor:
        """Each row's weight, shape (rows,), with mean 1."""
        return self.labels.weight[: self.gram.rows]

    def in_time_order(self, values: Tensor) -> np.ndarray:
        """Undo the shuffle of values of shape (..., rows)."""
        return values.cpu().numpy()[..., np.argsort(self.order)]

    def design(self, structures: Tensor) -> Design:
        """The structures' design of unit-length columns, with no rows held out."""
        nothing = structures.new_zeros(len(structures), 2)
        return Design(self.values, self.factors[structures], self.scale.take(structures), nothing)

    def columns(self, structures: Tensor) -> Tensor:
        """Unit columns, shape (agents, terms, rows); padding is zero."""
        return self.design(structures).columns()[..., : self.gram.rows]

    def products(self, vector: Tensor) -> Tensor:
        """Every candidate's product with a vector of shape (rows,); (candidates + 1,)."""
        signal = self.factors.where(
            self.factors > 0, -1
        )  # the last, for padding, is the number one
        lag, rows = torch.zeros_like(signal), torch.arange(len(vector), device=vector.device)

        def work(some: Tensor, weights: Tensor) -> Tensor:
            return inner_products(Regressors(self.values, signal, lag, some, weights), 1).T

        return self.scale * in_batches(work, len(signal), rows, vector).sum(0)

    @cached_property
    def _first_slope(self) -> Tensor:
        return self.products(4 * self.weight * (self.target - 0.5))

    def fit(self, structures: Tensor, tolerance: float = logistic.TO_COMPARE) -> LeastSquaresFit:
        """Fit each structure. The covariance stands for the inverse, and deviance for the error."""

        def work(part: Tensor) -> tuple[Tensor, ...]:
            # The warm start is one Newton step from zero, which is a least squares fit.
            part, beta, inverse, rest = solve(self.gram._replace(rhs=self._first_slope), part)
            if self.by_sgd:
                beta = logistic.sgd_fit(self.columns(part), self.target, self.weight, inverse, beta)
            else:  # linear discriminant analysis: divide that fit by its unexplained share
                explained = (1 - rest[:, None]) / (4 * self.weight.square().sum())
                beta = beta / (1 - explained).clamp(min=1 / _STEEPEST)
            return part, *logistic.newton_fit(
                self.design(part), self.labels, self.gram.rows, beta, tolerance
            )

        return LeastSquaresFit(*in_batches(work, self._cost(structures), structures))

    def _cost(self, agents: Tensor) -> int:
        """The values that one agent's fit holds. A CPU's kernel never holds whole columns."""
        whole = self.by_sgd or not agents.is_cpu or agents.shape[1] > WIDEST
        return agents.shape[1] * (2 * self.gram.rows if whole else 8 * agents.shape[1])

    def logits(self, structures: Tensor, beta: Tensor) -> Tensor:
        """Log-odds, shape (agents, sets, rows), from coefficients, (agents, sets, terms)."""
        used, place = structures.unique(return_inverse=True)
        weights = beta.new_zeros(*beta.shape[:2], len(used))
        weights.scatter_(2, place[:, None].expand_as(beta), beta * self.scale[structures][:, None])

        def work(values: Tensor) -> Tensor:
            return (weights @ products_of(values.T, self.factors[used])).movedim(2, 0)

        return in_batches(work, 2 * len(used), self.values.T[: self.gram.rows]).movedim(0, 2)

    def fitted_logits(self, structures: Tensor) -> Tensor:
        """Each structure's log-odds once it is fitted, shape (agents, rows)."""
        fit = self.fit(structures)
        return self.logits(fit.structures, fit.beta[:, None])[:, 0]

    def working_gram(self, structure: Tensor) -> Gram:
        """A least squares stand-in for ranking moves from a structure, shape (1, terms)."""
        target, weight, (logit,) = self.target, self.weight, self.fitted_logits(structure)
        chance = logit.sigmoid()
        curvature = (weight * chance * (1 - chance)).mean().clamp(min=1e-12)
        working = logit + weight * (target - chance) / curvature
        working = working / working.norm().clamp(min=1e-300)
        return self.gram._replace(rhs=self.products(working))
