"""The reference back end: plain PyTorch on any device, a few operator calls a step."""

from typing import Any

import torch

from ...devices.memory import moved
from ..contract import home_of
from .free_run import simulate
from .logistic import newton_equations
from .products import columns, inner_products, triangle
from .selection import damped_steps, eliminate, forward_order, solve
from .sensitivity import normal_equations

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

_MERGED: dict[str, Any] = {f.__name__: f for f in (simulate, normal_equations, inner_products)}


def run_all(kernel: str, calls: list[tuple], device: torch.device) -> list[Any]:
    """Serve many calls in turn, as `contract.BackEnd` describes."""
    return [moved(_MERGED[kernel](*moved(call, device)), home_of(call)) for call in calls]
