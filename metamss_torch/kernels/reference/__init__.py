"""The reference back end: plain PyTorch on any device, a few operator calls a step."""

from .free_run import simulate
from .least_squares import damped_steps, dot_products, eliminate, prune, solve
from .logistic import newton_equations
from .products import columns, inner_products, triangle
from .selection import forward_order, replacements, stepwise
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
