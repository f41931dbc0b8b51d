"""The CUDA back end: Triton for the recurrences and small solves, and cuBLAS for products."""

from typing import Any

import torch

from ..reference.logistic import newton_equations
from ..reference.products import columns, triangle
from ..reference.selection import damped_steps
from . import free_run, products, sensitivity
from .selection import eliminate, forward_order, solve

__all__ = [
    "columns",
    "damped_steps",
    "eliminate",
    "forward_order",
    "newton_equations",
    "run_all",
    "solve",
    "triangle",
]

_MERGED: dict[str, Any] = {
    "simulate": free_run.simulate,
    "normal_equations": sensitivity.normal_equations,
    "inner_products": products.inner_products,
}


def run_all(kernel: str, calls: list[tuple], device: torch.device) -> list[Any]:
    """Serve many calls, as `contract.BackEnd` describes."""
    return _MERGED[kernel](calls, device)
