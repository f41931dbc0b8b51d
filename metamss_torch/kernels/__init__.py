"""The sequential loops of a fit, over a whole population: one contract, several back ends."""

from .choice import eliminate, forward_order, newton_equations, normal_equations, simulate, solve
from .contract import Course, Design, Fit, Labels, NormalEquations, Population, Run, Unknowns

__all__ = [
    "Course",
    "Design",
    "Fit",
    "Labels",
    "NormalEquations",
    "Population",
    "Run",
    "Unknowns",
    "eliminate",
    "forward_order",
    "newton_equations",
    "normal_equations",
    "simulate",
    "solve",
]
