"""Logistic fits of the structures of many searches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..candidates.table import Candidates
from ..devices.memory import in_batches
from ..kernels import Design, Gram, Labels, LeastSquaresFit, Regressors
from ..kernels.contract import WIDEST
from ..solvers import logistic
from ..solvers.ragged import stacked, total
from ..solvers.regressors import with_function_rows
from ..solvers.structures import Structures

_STEEPEST = 2  # the most that a warm start is scaled up; more overshoots, and costs steps


def shuffle_of(candidates: Candidates) -> np.ndarray:
    """Each shuffled row's place in time. It is fixed, so a structure always has the same score."""
    return np.random.default_rng(0).permutation(len(candidates.rows))


@dataclass(frozen=True, eq=False)
class LogisticFitter:
    """Each search's lagged signals at shuffled rows, from which any agent's columns are formed."""

    gram: Gram
    values: Tensor  # (searches, variables, rows): first the number one, and zeros past the rows
    factors: Tensor  # (searches, candidates + 1, degree): rows of ``values``
    labels: Labels  # padded, like the values
    by_sgd: bool  # as published. Newton's method alone reaches the same optimum sooner

    @classmethod
    def of(
        cls,
        each: Sequence[Candidates],
        gram: Gram,
        weights: Sequence[np.ndarray],
        by_sgd: bool = False,
    ) -> LogisticFitter:
        """Prepare each search's candidates, with its weights of shape (samples,)."""
        values, factors, labels = map(stacked, zip(*map(_prepared, each, weights), strict=True))
        factors = np.pad(factors, ((0, 0), (0, 1), (0, 0)))
        data, table, known = (
            torch.as_tensor(a, device=gram.rhs.device) for a in (values, factors, labels)
        )
        data = logistic.in_whole_blocks(data)
        known = logistic.in_whole_blocks(known.transpose(0, 1))
        return cls(gram, data, table, Labels(*known), by_sgd)

    @cached_property
    def scale(self) -> Tensor:
        """What makes each candidate's column of unit length, shape (searches, candidates + 1)."""
        return self.gram.scale / self.gram.energy[:, None].sqrt()

    @property
    def real(self) -> Tensor:
        """One for each row that is not padding, shape (searches, rows)."""
        return self.values[:, 0]

    def design(self, structures: Structures) -> Design:
        """The structures' design of unit-length columns."""
        places = structures.search[:, None], structures.terms
        return Design(self.values, self.factors[places], self.scale[places], structures.search)

    def products(self, vectors: Tensor, search: Tensor) -> Tensor:
        """All candidates' products with some searches' vectors, (some, rows); like `scale`."""
        weights = torch.zeros_like(self.real).index_copy_(0, search, vectors)
        rows = torch.full_like(weights, -1, dtype=torch.int64)  # so that other searches are skipped
        rows[search] = torch.arange(vectors.shape[1], device=vectors.device)
        signal = self.factors.where(self.factors > 0, -1)  # the last term is the number one
        terms = Regressors(self.values, signal, 0 * signal, rows, weights)
        return self.scale * kernels.inner_products(terms, 1)[..., 0]

    @cached_property
    def _from_zero(self) -> Gram:
        """The least squares problem of one Newton step from coefficients of zero."""
        slope = 4 * self.labels.weight * (self.labels.target - 0.5)
        every = torch.arange(len(self.values), device=self.values.device)
        return self.gram._replace(rhs=self.products(slope, every))

    def fit(
        self, structures: Structures, tolerance: float = logistic.TO_COMPARE
    ) -> LeastSquaresFit:
        """Fit each structure. The covariance stands for the inverse, and deviance for the error."""
        (target, weight), energy = self.labels, 4 * total(self.labels.weight.square())

        def work(terms: Tensor, search: Tensor) -> tuple[Tensor, ...]:
            terms, beta, inverse, rest = kernels.solve(self._from_zero, terms, search, self.by_sgd)
            design = self.design(Structures(terms, search))
            if self.by_sgd:
                rows = slice(int(self.gram.rows.max()))
                given = design.columns()[..., rows], target[search, rows], weight[search, rows]
                beta = logistic.sgd_fit(*given, inverse, beta)
            else:  # linear discriminant analysis: divide that fit by its unexplained share
                beta = beta / (1 - (1 - rest) / energy[search]).clamp(min=1 / _STEEPEST)[:, None]
            return terms, *logistic.newton_fit(design, self.labels, self.gram.rows, beta, tolerance)

        # A CPU's kernel never holds whole columns.
        width = structures.terms.shape[1]
        whole = self.by_sgd or not self.values.is_cpu or width > WIDEST
        return LeastSquaresFit(
            *in_batches(work, width * (2 * target.shape[1] if whole else 8 * width), *structures)
        )

    def fitted_logits(self, structures: Structures) -> Tensor:
        """Each structure's log-odds once it is fitted, shape (agents, rows)."""

        def work(terms: Tensor, search: Tensor, beta: Tensor) -> Tensor:
            return logistic.logits(self.design(Structures(terms, search)).columns(), beta)

        fit = self.fit(structures)
        return in_batches(
            work,
            2 * fit.beta.shape[1] * self.values.shape[2],
            fit.structures,
            structures.search,
            fit.beta,
        )

    def working_gram(self, structures: Structures) -> Gram:
        """A least squares stand-in for ranking moves from one structure of some searches."""
        target, weight = (part[structures.search] for part in self.labels)
        logit = self.fitted_logits(structures)
        chance, rows = logit.sigmoid(), self.gram.rows[structures.search, None]
        curvature = ((weight * chance * (1 - chance)).sum(1, keepdim=True) / rows).clamp(min=1e-12)
        working = logit + weight * (target - chance) / curvature
        working = working / working.norm(dim=1, keepdim=True).clamp(min=1e-300)
        return self.gram._replace(rhs=self.products(working, structures.search))


def _prepared(candidates: Candidates, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """One search's values, (variables, rows); its factors; its labels and weights, (2, rows)."""
    dictionary, records = candidates.dictionary, candidates.records
    rows = candidates.rows[shuffle_of(candidates)]
    padded = np.pad(dictionary.factors, ((0, 1), (0, 0)))
    used, factors = np.unique(padded, return_inverse=True)
    signals, variables = with_function_rows(records.signals, dictionary)
    signal, lag = variables[used[1:]].T[..., None]
    values = np.vstack([np.ones(len(rows)), signals[signal, rows - lag]])
    labels = np.array([records.measured[0, rows], weight[rows] / weight[rows].mean()])
    return values, factors.reshape(padded.shape)[:-1], labels
