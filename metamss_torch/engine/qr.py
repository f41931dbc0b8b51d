"""Reported coefficients. They come from QR, as a Gram matrix squares the condition number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ..records import Records
from ..terms import Dictionary, Equation, Term
from .regressors import regressor_blocks

# A column that keeps less than this share of its length, given the earlier ones, is dependent.
_DEPENDENT = 1e-13


@dataclass(frozen=True, eq=False)
class Triangle:
    """The R factor of some terms and the target, which holds every fit to a subset of them."""

    terms: dict[Term, int]
    factor: np.ndarray  # (terms + 1, terms + 1)

    @classmethod
    def from_blocks(cls, terms: Sequence[Term], blocks: Iterable[Tensor]) -> Triangle:
        """Reduce blocks of shape (terms + 1, some rows) that have the target last."""
        factor = torch.from_numpy(np.zeros((len(terms) + 1, len(terms) + 1)))
        for block in blocks:
            factor = torch.linalg.qr(torch.cat([factor.T, block], dim=1).T, mode="r").R
        return cls({term: i for i, term in enumerate(terms)}, factor.numpy())

    @classmethod
    def of(cls, terms: Iterable[Term], records: Records, rows: np.ndarray) -> Triangle:
        """Reduce the terms' values at these rows. The target is the first output."""
        unique = list(dict.fromkeys(terms))
        table = Dictionary.of(records.names, unique)
        signals = torch.from_numpy(records.signals)
        return cls.from_blocks(unique, regressor_blocks(signals, table, rows, 4 * len(unique)))

    def given(self, known: Mapping[Term, float]) -> Triangle:
        """The same terms, for what these coefficients leave of the target."""
        factor = self.factor.copy()
        factor[:, -1] -= factor[:, [self.terms[term] for term in known]] @ list(known.values())
        return Triangle(self.terms, factor)

    def of_terms(self, terms: Sequence[Term]) -> np.ndarray:
        """The R factor of these terms and the target, shape (terms + 1, terms + 1)."""
        columns = self.factor[:, [*(self.terms[term] for term in terms), -1]]
        return np.asarray(np.linalg.qr(columns, mode="r"))

    def dependent(self, terms: Sequence[Term]) -> Term | None:
        """The first term that the earlier ones already explain, if any."""
        factor = self.of_terms(terms)[:-1, :-1]
        lost = np.abs(factor.diagonal()) <= _DEPENDENT * np.linalg.norm(factor, axis=0)
        return terms[int(lost.argmax())] if lost.any() else None

    def require_independent(self, terms: Sequence[Term]) -> None:
        """Refuse terms whose coefficients the data cannot tell apart."""
        if (lost := self.dependent(terms)) is not None:
            raise ValueError(
                f"On this data the term {lost} is zero or a combination of the terms before it, "
                "so its coefficient cannot be found."
            )

    def independent(self, terms: Sequence[Term]) -> Sequence[Term]:
        """The terms without the dependent ones."""
        while (lost := self.dependent(terms)) is not None:
            terms = [term for term in terms if term != lost]
        return terms

    def fit(self, terms: Sequence[Term]) -> Equation:
        """The least squares equation with these terms, which must be independent."""
        factor = self.of_terms(terms)
        coef = linalg.solve_triangular(factor[:-1, :-1], factor[:-1, -1], check_finite=False)
        return Equation(tuple(terms), coef)

    def unit_errors(self, terms: Sequence[Term]) -> np.ndarray:
        """Standard errors for noise of unit variance, shape (terms,)."""
        factor = self.of_terms(terms)[:-1, :-1]
        if not factor.diagonal().all():
            return np.full(len(terms), np.nan)
        return np.linalg.norm(linalg.solve_triangular(factor, np.eye(len(terms))), axis=1)

    def error_reduction(self, terms: Sequence[Term]) -> np.ndarray:
        """The share of the target's energy that each term adds to those before it, (terms,)."""
        explained = np.square(self.of_terms(terms)[:, -1])
        return explained[:-1] / max(explained.sum(), np.finfo(float).tiny)


def fits_without_each(
    equations: Sequence[Equation], records: Records, blocks: Sequence[np.ndarray]
) -> list[list[Equation]]:
    """Refit each equation once for each block of rows, on the other blocks.

    What those cannot determine, such as the gain of an input that never moves there, stays.
    """
    if not blocks:
        return [[] for _ in equations]
    terms = list(dict.fromkeys(term for equation in equations for term in equation.terms))
    factors = np.array([Triangle.of(terms, records, rows).factor for rows in blocks])
    others = [np.delete(factors, k, axis=0).reshape(-1, len(terms) + 1) for k in range(len(blocks))]
    rest = np.asarray(np.linalg.qr(others, mode="r"))
    lengths = np.maximum(np.linalg.norm(factors, axis=(0, 1)), 1e-300)
    place, result = {term: i for i, term in enumerate(terms)}, []
    for equation in equations:
        own = [place[term] for term in equation.terms]
        left = rest[..., -1] - rest[..., own] @ equation.coef
        moves = np.linalg.pinv(rest[..., own] / lengths[own], 10 * _DEPENDENT) @ left[..., None]
        coefs = equation.coef + moves[..., 0] / lengths[own]
        result.append([Equation(equation.terms, coef) for coef in coefs])
    return result


def evaluate(equation: Equation, records: Records, rows: np.ndarray) -> np.ndarray:
    """An equation's value from measured signals at these rows, shape (rows,)."""
    total = np.zeros(len(rows))
    for term, coef in equation.as_dict().items():
        product = np.full(len(rows), coef)
        for name, lag in term.factors:
            product *= records.signals[records.names.index(name)][rows - lag]
        total += product
    return total
