"""The reference back end: plain PyTorch on any device, a few operator calls a step."""

from .free_run import simulate
from .logistic import newton_equations
from .selection import eliminate, forward_order, solve
from .sensitivity import normal_equations

__all__ = [
    "eliminate",
    "forward_order",
    "newton_equations",
    "normal_equations",
    "simulate",
    "solve",
]
