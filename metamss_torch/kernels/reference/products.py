"""Terms and their inner products, by gathers and matrix products."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices.memory import in_batches
from ..contract import Regressors, products_of


def columns(regressors: Regressors) -> Tensor:
    """Form the terms, as `contract.BackEnd` describes."""
    signals, signal, lag, rows, weights = regressors
    places = (signal % (len(signals) + 1)) * signals.shape[1] - lag
    variables, factors = places.unique(return_inverse=True)
    values = pad(signals, (0, 0, 0, 1), value=1.0).take(variables[:, None] + rows)
    terms = products_of(values, factors)
    return terms if weights is None else terms.mul_(weights)


def triangle(regressors: Regressors, above: Tensor) -> Tensor:
    """Reduce the terms, as `contract.BackEnd` describes."""
    return torch.linalg.qr(torch.cat([above.T, columns(regressors)], dim=1).T, mode="r").R


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """Multiply terms and add up, as `contract.BackEnd` describes."""
    signals, signal, lag, rows, weights = regressors
    right = columns(Regressors(signals, signal[-count:], lag[-count:], rows, weights))

    def work(*factors: Tensor) -> Tensor:
        return torch.mm(columns(Regressors(signals, *factors, rows)), right.T)  # type: ignore

    return in_batches(work, 3 * len(rows), signal, lag)
