"""The CPU back end: Numba kernels on explicit vectors, cached on disk."""

from .free_run import simulate
from .least_squares import damped_steps, dot_products, eliminate, prune, solve
from .logistic import newton_equations
from .normal_equations import normal_equations
from .products import columns, inner_products
from .selection import forward_order, replacements, stepwise
from .triangle import triangle

__all__ = [
    "columns",
    "damped_steps",
    "dot_products",
    "eliminate",
    "forward_order",
    "inner_products",
    "newton_equations",
    "normal_equations",
    "prune",
    "replacements",
    "simulate",
    "solve",
    "stepwise",
    "triangle",
]
