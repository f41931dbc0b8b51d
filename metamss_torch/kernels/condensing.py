"""The steps of a linearisation that are plain tensor algebra."""

import torch
from torch import Tensor

from .contract import NormalEquations, Unknowns


def free_terms(unknowns: Unknowns) -> Tensor:
    """Each column's place among its agent's outputs and terms, or -1, shape (agents, columns)."""
    free, places = unknowns.free.flatten(1).byte().sort(dim=1, descending=True, stable=True)
    return torch.where(free > 0, places, -1)[:, : unknowns.columns]


def condensed(products: Tensor, kept: int) -> NormalEquations:
    """Eliminate the columns past ``kept`` from each segment's own products, and add up the rest.

    ``products`` has shape (agents, segments, columns, columns).
    """
    eliminated, cross = products[..., kept:, kept:], products[..., kept:, :kept]
    if eliminated.numel() == 0:
        return NormalEquations(products.sum(1), cross)
    diagonal = eliminated.diagonal(dim1=2, dim2=3)
    diagonal.mul_(1 + 1e-13).add_(diagonal == 0)  # padding stays where it is
    moves = torch.linalg.solve_ex(eliminated, cross).result
    return NormalEquations((products[..., :kept, :kept] - cross.mT @ moves).sum(1), moves)
