"""The CPU back end: Numba kernels on explicit vectors, cached on disk."""

from .free_run import simulate
from .logistic import newton_equations
from .normal_equations import normal_equations
from .selection import eliminate, forward_order, solve

__all__ = [
    "eliminate",
    "forward_order",
    "newton_equations",
    "normal_equations",
    "simulate",
    "solve",
]
