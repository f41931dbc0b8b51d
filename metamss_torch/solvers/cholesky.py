"""Cholesky factors of matrices that rounding may have left short of positive definite."""

import torch
from torch import Tensor

_RIDGES = (1e-12, 1e-9, 1e-6)  # as shares of the diagonal


def ridged_cholesky(matrices: Tensor) -> Tensor:
    """The lower factor of each matrix, (..., size, size), with the least ridge that it needs.

    It is NaN where no small ridge will do. What PyTorch leaves in a failed factor depends on the
    device, so none of it is kept.
    """
    factor, failed = torch.linalg.cholesky_ex(matrices)
    for ridge in _RIDGES:
        if not failed.any():
            return factor
        raised = matrices + ridge * matrices.diagonal(dim1=-2, dim2=-1).diag_embed()
        again, still = torch.linalg.cholesky_ex(raised)
        factor, failed = factor.where(failed[..., None, None] == 0, again), failed * (still > 0)
    return factor.masked_fill(failed[..., None, None] > 0, torch.nan)
