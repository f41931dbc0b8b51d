"""Least squares by QR for reported coefficients, as a Gram matrix squares the condition number."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..devices.memory import CPU, block_budget, in_batches
from ..records import Records
from ..terms import Dictionary, Equation, Term
from ..terms.factor import value_of
from .population import population_of
from .regressors import Rows

# A column that keeps less than this share of its length, given the earlier ones, is dependent.
DEPENDENT_SHARE = 1e-13
_RIDGE = 1e-13  # as a share of each column's energy


@dataclass(frozen=True, eq=False)
class Triangle:
    """The R factor of some terms and the target, which holds every fit to a subset of them."""

    terms: dict[Term, int]
    factor: Tensor  # (terms + 1, terms + 1)

    @classmethod
    def of(
        cls, terms: Iterable[Term], records: Records, rows: np.ndarray, device: torch.device = CPU
    ) -> Triangle:
        """The R factor of the terms' values at these rows. The target is the first output."""
        unique = list(dict.fromkeys(terms))
        table, size = Dictionary.of(records.names, unique), len(unique) + 1
        factor = torch.zeros(size, size, dtype=torch.float64, device=device)
        for block in Rows.of(records, rows, device).blocks(table):
            roots = None if block.weights is None else block.weights.sqrt()
            factor = kernels.triangle(block._replace(weights=roots), factor)
        return cls({term: i for i, term in enumerate(unique)}, factor)

    def places(self, groups: Sequence[Sequence[Term]]) -> Tensor:
        """Each term's column, shape (groups, most terms). Padding counts on past the target."""
        width, size = max(map(len, groups)), len(self.factor)
        rows = [
            [*map(self.terms.__getitem__, g), *range(size + len(g), size + width)] for g in groups
        ]
        return torch.as_tensor(np.array(rows, np.int64), device=self.factor.device)

    def given(self, known: Mapping[Term, float]) -> Triangle:
        """A copy whose target is the residual that the ``known`` coefficients leave."""
        factor, (place,) = self.factor.clone(), self.places([list(known)])
        factor[:, -1] -= factor[:, place] @ factor.new_tensor(list(known.values()))
        return Triangle(self.terms, factor)

    def _reduced(self, groups: Sequence[Sequence[Term]]) -> tuple[Tensor, list[int]]:
        """Each group's R factor with the target, and its first dependent term's place, or -1."""
        place, size = self.places(groups), len(self.factor)
        wide = pad(self.factor, (0, place.shape[1]) * 2)
        wide.diagonal()[size:] = 1
        factors = torch.linalg.qr(wide.T[pad(place, (0, 1), value=size - 1)].mT, mode="r").R
        lost = factors.diagonal(dim1=1, dim2=2).abs() <= DEPENDENT_SHARE * factors.norm(dim=1)
        return factors, [row.index(True) if any(row) else -1 for row in lost[:, :-1].tolist()]

    def dependent(self, terms: Sequence[Term]) -> Term | None:
        """The first term that the earlier ones already explain, if any."""
        (lost,) = self._reduced([terms])[1]
        return terms[lost] if lost >= 0 else None

    def require_independent(self, terms: Sequence[Term]) -> None:
        """Refuse terms whose coefficients the data cannot tell apart."""
        if (lost := self.dependent(terms)) is not None:
            raise ValueError(
                f"On this data the term {lost} is zero or a combination of the terms before it, "
                "so its coefficient cannot be found."
            )

    def fits(self, groups: Sequence[Sequence[Term]]) -> list[Equation]:
        """Each group's least squares equation, without any terms that it cannot tell apart."""
        if not groups:
            return []
        widest = max(map(len, groups)) + 1
        values = 3 * len(groups) * (len(self.factor) + widest) * widest
        if len(groups) > 1 and values > block_budget(self.factor.device):
            return self.fits(groups[: len(groups) // 2]) + self.fits(groups[len(groups) // 2 :])
        factors, lost = self._reduced(groups)
        if max(lost) >= 0:
            pairs = zip(groups, lost, strict=True)
            return self.fits([[t for i, t in enumerate(g) if i != place] for g, place in pairs])
        coef = torch.linalg.solve_triangular(factors[:, :-1, :-1], factors[:, :-1, -1:], upper=True)
        rows = zip(groups, coef[..., 0].cpu().numpy(), strict=True)
        return [Equation(tuple(terms), row[: len(terms)].copy()) for terms, row in rows]

    def fit(self, terms: Sequence[Term]) -> Equation:
        """The least squares equation with those of these terms that are independent."""
        return self.fits([terms])[0]

    def unit_errors(self) -> np.ndarray:
        """Standard errors for noise of unit variance, shape (terms,)."""
        factor = self.factor[:-1, :-1]
        if not factor.diagonal().all():
            return np.full(len(factor), np.nan)
        identity = torch.diag(torch.ones_like(factor.diagonal()))
        return torch.linalg.solve_triangular(factor, identity, upper=True).norm(dim=1).cpu().numpy()

    def error_reduction(self) -> np.ndarray:
        """The share of the target's energy that each term adds to those before it, (terms,)."""
        explained = self.factor[:, -1].square().cpu().numpy()
        return explained[:-1] / max(explained.sum(), np.finfo(float).tiny)


def fits_without_each(
    equations: Sequence[Equation],
    records: Records,
    blocks: Sequence[np.ndarray],
    device: torch.device = CPU,
) -> np.ndarray:
    """Refit equations without each block of rows; shape (equations, blocks, most terms).

    Only the change from the given coefficients is solved for, so a Gram matrix is good enough.
    What the other blocks cannot determine, such as the gain of an input that never moves, stays.
    """
    terms = list(dict.fromkeys(term for equation in equations for term in equation.terms))
    triangles = [Triangle.of(terms, records, rows, device) for rows in blocks]
    place = triangles[0].places([equation.terms for equation in equations])
    factors = pad(torch.stack([triangle.factor for triangle in triangles]), (0, place.shape[1]))
    population = population_of([(e,) for e in equations], records.names, device)
    coef = population.coef[:, 0, : place.shape[1]]
    weights = factors.new_zeros(len(coef), factors.shape[2]).scatter_(1, place, -coef)
    weights[:, len(terms)] = 1
    products, slopes = factors.mT @ factors, weights @ factors.mT @ factors
    ridge = (_RIDGE * products.sum(0).diagonal()).clamp(min=1e-300)
    others = 1 - torch.diag(torch.ones_like(products[:, 0, 0]))
    products, slopes = (torch.tensordot(others, part, 1) for part in (products, slopes))
    products += ridge.diag()

    def work(columns: Tensor, slope: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(
            products[:, columns[:, :, None], columns[:, None]].transpose(0, 1)
        )
        slope = slope.gather(2, columns[:, None].expand(-1, len(blocks), -1))[..., None]
        return torch.cholesky_solve(slope, factor)[..., 0].masked_fill_(failed[..., None] > 0, 0.0)

    moves = in_batches(work, 3 * len(blocks) * place.shape[1] ** 2, place, slopes.transpose(0, 1))
    return (coef[:, None] + moves).cpu().numpy()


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
