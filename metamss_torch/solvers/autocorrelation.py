"""How many independent samples correlated residuals are worth."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor


def effective_sizes(residuals: Tensor, counts: Tensor) -> Tensor:
    """The worth of residuals, (..., rows), of which only the first ``counts``, (...,), are real.

    This is Bartlett's variance of a correlation between two series that are each as smooth as
    the residual, less what chance puts into the sample autocorrelations.
    """
    rows, counts = residuals.shape[-1], counts.double()
    most, steps = int(4 * math.sqrt(rows)) + 1, torch.arange(rows + 1, device=counts.device)
    reach = (counts / 4).minimum(4 * counts.sqrt()).floor().clamp(min=1)
    size = next_fast_len(rows + most + 1, real=True)
    spectrum = torch.fft.rfft(residuals.where(steps[:-1] < counts[..., None], 0.0), size)
    products = torch.fft.irfft(spectrum * spectrum.conj(), size)[..., : min(most, rows) + 1]
    wanted = (steps[1 : products.shape[-1]] <= reach[..., None]) & (products[..., :1] > 0)
    inflation = 1 + 2 * (products[..., 1:] / products[..., :1]).where(wanted, 0.0).square().sum(-1)
    return counts / (inflation / (1 + 2 * reach / counts)).nan_to_num(1.0).clamp(min=1)
