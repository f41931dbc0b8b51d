"""Least squares and t-test pruning for a whole population, from the Gram matrix alone.

Errors here are fractions of the target's energy, and coefficients are those of unit columns.
"""

from torch import Tensor

from .. import kernels
from ..devices.memory import in_batches
from ..kernels.contract import FLOOR, LeastSquaresFit
from .gram import Gram


def solve(gram: Gram, structures: Tensor) -> LeastSquaresFit:
    """Fit every structure, shape (agents, terms), leaving out linearly dependent terms."""
    return kernels.solve(gram.matrix, gram.rhs, structures)


def coefficients(gram: Gram, structures: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the structures; return them, coefficients in the data's units and floored errors."""

    def work(part: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fit = kernels.solve(gram.matrix, gram.rhs, part, invert=False)
        return fit.structures, fit.beta * gram.scale.take(fit.structures), fit.sse.clamp(min=FLOOR)

    return in_batches(work, 4 * structures.shape[1] ** 2, structures)


def t_squared(gram: Gram, fit: LeastSquaresFit) -> Tensor:
    """Each coefficient's squared t-statistic, shape (agents, terms)."""
    freedom = gram.rows - (fit.structures < gram.n_candidates).sum(1)
    variance = fit.sse.clamp(min=FLOOR) / freedom.clamp(min=1)
    return fit.beta.square() / (fit.inverse.diagonal(dim1=1, dim2=2) * variance[:, None])


def prune(gram: Gram, structures: Tensor, critical: Tensor, cap: Tensor) -> Tensor:
    """Fit each structure, and replace its weak terms by padding, one at a time, by t-tests."""

    def work(part: Tensor, part_cap: Tensor) -> Tensor:
        return kernels.eliminate(solve(gram, part), critical, part_cap, gram.rows)[0]

    return in_batches(work, 4 * structures.shape[1] ** 2, structures, cap)
