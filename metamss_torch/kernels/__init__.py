"""The sequential loops of a fit, over a whole population: one contract, several back ends."""

from .choice import eliminate, forward_order, newton_equations, normal_equations, simulate, solve
from .contract import Design, Fit, Labels, NormalEquations, Population, Run, RunData, Unknowns

__all__ = [
    "Design",
    "Fit",
    "Labels",
    "NormalEquations",
    "Population",
    "Run",
    "RunData",
    "Unknowns",
    "eliminate",
    "forward_order",
    "newton_equations",
    "normal_equations",
    "simulate",
    "solve",
]
