"""Terms and their inner products, by gathers and matrix products."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices.memory import in_batches
from ..contract import ABSENT, Regressors, products_of


def columns(regressors: Regressors) -> Tensor:
    """Form the terms, as `contract.BackEnd` describes."""
    signals, signal, lag, rows, weights = regressors
    (searches, count, samples), device = signals.shape, signals.device
    first = torch.arange(searches, device=device)[:, None, None] * (count + 1)
    # Counted back from the end of its signal, a factor's place also tells its search.
    places = (first + signal.clamp(min=-1) % (count + 1)) * samples + (samples - 1 - lag).clamp(
        min=0
    )
    variables, factors = places.unique(return_inverse=True)
    own = rows[variables // ((count + 1) * samples)]
    at = (variables[:, None] + own - (samples - 1)).where(own >= 0, 0)
    terms = products_of(pad(signals, (0, 0, 0, 1), value=1.0).take(at), factors)
    terms = terms if weights is None else terms.mul_(weights[:, None])
    return terms.masked_fill_((signal[..., :1] == ABSENT) | (rows[:, None] < 0), 0.0)


def triangle(regressors: Regressors, above: Tensor) -> Tensor:
    """Reduce the terms, as `contract.BackEnd` describes."""
    return torch.linalg.qr(torch.cat([above.mT, columns(regressors)], dim=2).mT, mode="r").R


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """Multiply terms and add up, as `contract.BackEnd` describes."""
    signals, signal, lag, rows, weights = regressors
    right = columns(Regressors(signals, signal[:, -count:], lag[:, -count:], rows, weights))

    def work(*factors: Tensor) -> Tensor:
        signal, lag = (part.transpose(0, 1) for part in factors)
        return (columns(Regressors(signals, signal, lag, rows)) @ right.mT).transpose(0, 1)

    by_term = signal.transpose(0, 1), lag.transpose(0, 1)
    return in_batches(work, 3 * rows.numel(), *by_term).transpose(0, 1).contiguous()
