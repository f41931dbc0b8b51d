"""The CPU back end: Numba kernels on explicit vectors, cached on disk."""

import functools
from typing import Any

import torch

from ..effort import effort_of
from .free_run import simulate
from .logistic import newton_equations
from .normal_equations import normal_equations
from .pool import each
from .products import columns, inner_products
from .selection import damped_steps, eliminate, forward_order, solve
from .triangle import triangle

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

_LONG = 5e-3  # seconds
_MERGED: dict[str, Any] = {f.__name__: f for f in (simulate, normal_equations, inner_products)}


def run_all(kernel: str, calls: list[tuple], device: torch.device) -> list[Any]:
    """Share many calls among the threads, as `contract.BackEnd` describes."""
    if len(calls) == 1:
        return [_MERGED[kernel](*calls[0])]
    works = [functools.partial(_MERGED[kernel], *call) for call in calls]
    seconds = [effort_of(kernel, call).seconds for call in calls]
    # A few long calls would leave threads idle, and a Gram matrix always divides evenly.
    if kernel == "inner_products" and min(seconds) > _LONG:
        return [work() for work in works]
    return each(works, seconds)
