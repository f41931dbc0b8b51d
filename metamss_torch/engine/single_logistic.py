"""One logistic equation's reported coefficients, fitted on orthonormal columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from ..records import Records
from ..terms import Dictionary, Equation, Term
from .logistic import RIDGE, Labels, finish
from .regressors import regressor_blocks


class LogisticEquation(NamedTuple):
    """An equation for the log-odds, with standard errors of shape (terms,)."""

    equation: Equation
    std_error: np.ndarray
    separated: bool  # the likelihood has no maximum, and only the ridge holds the coefficients


def fit_logistic(
    terms: Sequence[Term], records: Records, rows: np.ndarray, weight: np.ndarray
) -> LogisticEquation:
    """Fit independent terms to the records' first output, with weights of shape (samples,)."""
    if not terms:
        return LogisticEquation(Equation.of({}), np.empty(0), False)
    table = Dictionary.of(records.names, terms)
    columns = torch.cat(list(regressor_blocks(torch.from_numpy(records.signals), table, rows)), 1)
    order = np.random.default_rng(0).permutation(len(rows))  # the fit expects shuffled rows
    columns, rows = columns[:, order], rows[order]
    basis, triangle = torch.linalg.qr(columns[:-1].T)
    labels = Labels(columns[-1], torch.from_numpy(weight[rows] / weight[rows].mean()))
    fit = finish(basis.T[None], labels, basis.new_zeros(1, len(terms)), tolerance=1e-9)
    back, covariance = linalg.lapack.dtrtri(triangle.numpy())[0], fit.covariance[0].numpy()
    margin = (basis @ fit.beta[0]) * (2 * labels.target - 1)
    unbounded = np.linalg.eigvalsh(covariance)[-1] > len(rows) / (100 * RIDGE)
    return LogisticEquation(
        Equation(tuple(terms), back @ fit.beta[0].numpy()),
        np.sqrt(np.einsum("ij,jk,ik->i", back, covariance, back)),
        bool(unbounded or (margin > 0).all()),
    )
