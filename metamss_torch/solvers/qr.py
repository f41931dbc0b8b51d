"""Least squares by QR for reported coefficients, as a Gram matrix squares the condition number."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import lapack

from .. import kernels
from ..records import Records
from ..terms import Dictionary, Equation, Term
from ..terms.factor import value_of
from .regressors import Rows, blocks

# A column that keeps less than this share of its length, given the earlier ones, is dependent.
DEPENDENT_SHARE = 1e-13
_RIDGE = 1e-13  # as a share of each column's energy


@dataclass(frozen=True, eq=False)
class Triangle:
    """The R factor of some terms and the target, which holds every fit to a subset of them."""

    terms: dict[Term, int]
    factor: np.ndarray  # (terms + 1, terms + 1)

    @classmethod
    def of(cls, terms: Iterable[Term], records: Records, rows: np.ndarray) -> Triangle:
        """The R factor of the terms' values at these rows. The target is the first output."""
        unique = list(dict.fromkeys(terms))
        factor = torch.from_numpy(np.zeros((1, len(unique) + 1, len(unique) + 1)))
        for block in blocks([Rows.of(records, rows, Dictionary.of(records.names, unique))]):
            roots = None if block.weights is None else block.weights.sqrt()
            factor = kernels.triangle(block._replace(weights=roots), factor)
        return cls({term: i for i, term in enumerate(unique)}, factor.numpy()[0])

    def given(self, known: Mapping[Term, float]) -> Triangle:
        """A copy whose target is the residual that the ``known`` coefficients leave."""
        factor = self.factor.copy()
        factor[:, -1] -= factor[:, [*map(self.terms.__getitem__, known)]] @ [*known.values()]
        return Triangle(self.terms, factor)

    def _reduced(self, terms: Sequence[Term]) -> tuple[np.ndarray, Term | None]:
        """The R factor of some terms and the target, and the first term that is dependent."""
        columns = self.factor[:, [*map(self.terms.__getitem__, terms), -1]]
        own = np.triu(lapack.dgeqrf(columns)[0][: len(terms) + 1])
        lost = np.abs(own.diagonal()) <= DEPENDENT_SHARE * np.linalg.norm(own, axis=0)
        return own, next(itertools.compress(terms, lost), None)

    def require_independent(self, terms: Sequence[Term]) -> None:
        """Refuse terms whose coefficients the data cannot tell apart."""
        if (lost := self._reduced(terms)[1]) is not None:
            raise ValueError(
                f"On this data the term {lost} is zero or a combination of the terms before it, "
                "so its coefficient cannot be found."
            )

    def fit(self, terms: Sequence[Term]) -> Equation:
        """The least squares equation with those of these terms that are independent."""
        own, lost = self._reduced(terms)
        if lost is not None:
            return self.fit([term for term in terms if term != lost])
        coef = lapack.dtrtrs(own[:-1, :-1], own[:-1, -1])[0] if terms else np.empty(0)
        return Equation(tuple(terms), coef)

    def unit_errors(self) -> np.ndarray:
        """Standard errors for noise of unit variance, shape (terms,)."""
        factor = self.factor[:-1, :-1]
        if not (factor.size and factor.diagonal().all()):
            return np.full(len(factor), np.nan)
        return np.linalg.norm(lapack.dtrtri(factor)[0], axis=1)

    def error_reduction(self) -> np.ndarray:
        """The share of the target's energy that each term adds to those before it, (terms,)."""
        explained = np.square(self.factor[:, -1])
        return explained[:-1] / max(explained.sum(), np.finfo(float).tiny)


def fits_without_each(
    equation: Equation, records: Records, spans: Sequence[np.ndarray]
) -> np.ndarray:
    """Refit an equation without each block of rows; shape (blocks, terms).

    Only the change from the given coefficients is solved for, so a Gram matrix is good enough.
    What the other blocks cannot determine, such as the gain of an input that never moves, stays.
    """
    each = (Triangle.of(equation.terms, records, rows) for rows in spans)
    factors = np.array([triangle.given(equation.as_dict()).factor for triangle in each])
    products = factors.swapaxes(1, 2) @ factors
    ridge = np.diag((_RIDGE * products.sum(0).diagonal()).clip(min=1e-300))
    others = torch.from_numpy(np.tensordot(1 - np.eye(len(spans)), products, 1) + ridge)
    return equation.coef + kernels.damped_steps(others, 0 * others[:, 0, :1])[:, 0].numpy()


def lagged(signal: np.ndarray, rows: np.ndarray, lag: int) -> np.ndarray:
    """A signal so many samples before each of these rows, shape (rows,)."""
    return signal[rows - lag]


def evaluate(equation: Equation, records: Records, rows: np.ndarray) -> np.ndarray:
    """An equation's value from measured signals at these rows, shape (rows,)."""
    total, signals = np.zeros(len(rows)), dict(zip(records.names, records.signals, strict=True))
    for term, coef in equation.as_dict().items():
        product = np.full(len(rows), coef)
        for factor in term.factors:
            product *= value_of(factor, functools.partial(lagged, signals[factor[0]], rows))
        total += product
    return total
