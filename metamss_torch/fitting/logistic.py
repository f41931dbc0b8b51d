"""One logistic equation's reported coefficients, fitted on orthonormal columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from .. import kernels
from ..kernels import Design, Labels
from ..records import Records
from ..solvers.logistic import RIDGE, TO_REPORT, in_whole_blocks, newton_fit
from ..solvers.regressors import Rows, blocks
from ..terms import Dictionary, Equation, Term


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
    (columns,) = torch.cat([*map(kernels.columns, blocks([Rows(records.signals, rows, table)]))], 2)
    basis, triangle = torch.linalg.qr(columns[:-1].T)
    target, weights = columns[-1], torch.from_numpy(weight[rows] / weight[rows].mean())
    each, ones = torch.from_numpy(np.arange(len(terms))), basis.new_ones(1, len(terms))
    design = Design(in_whole_blocks(basis.T[None]), each[None, :, None], ones, each[:1])
    labels = Labels(*in_whole_blocks(torch.stack([target, weights])[:, None]))
    fit = newton_fit(design, labels, each[:1] + len(rows), 0 * ones, TO_REPORT)
    back, covariance = linalg.lapack.dtrtri(triangle.numpy())[0], fit.covariance[0].numpy()
    margin = (basis @ fit.beta[0]) * (2 * target - 1)
    unbounded = np.linalg.eigvalsh(covariance)[-1] > len(rows) / (100 * RIDGE)
    return LogisticEquation(
        Equation(tuple(terms), back @ fit.beta[0].numpy()),
        np.sqrt(np.einsum("ij,jk,ik->i", back, covariance, back)),
        bool(unbounded or (margin > 0).all()),
    )
