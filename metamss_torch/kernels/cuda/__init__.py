"""The CUDA back end: Triton for the recurrences and small solves, and cuBLAS for products."""

from ..reference import (
    columns,
    damped_steps,
    dot_products,
    newton_equations,
    replacements,
    stepwise,
    triangle,
)
from .free_run import simulate
from .products import inner_products
from .selection import eliminate, forward_order, prune, solve
from .sensitivity import normal_equations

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
