"""The CUDA back end: Triton kernels, each one launch for a whole population."""

from ..reference.logistic import newton_equations
from .free_run import simulate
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
