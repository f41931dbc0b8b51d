"""The inner loops of a fit, over a whole population: one contract, several back ends."""

from .choice import (
    columns,
    damped_steps,
    eliminate,
    forward_order,
    inner_products,
    newton_equations,
    normal_equations,
    simulate,
    solve,
    triangle,
)
from .contract import (
    Design,
    Labels,
    LeastSquaresFit,
    NormalEquations,
    Population,
    Regressors,
    Run,
    RunData,
    Unknowns,
)

__all__ = [
    "Design",
    "Labels",
    "LeastSquaresFit",
    "NormalEquations",
    "Population",
    "Regressors",
    "Run",
    "RunData",
    "Unknowns",
    "columns",
    "damped_steps",
    "eliminate",
    "forward_order",
    "inner_products",
    "newton_equations",
    "normal_equations",
    "simulate",
    "solve",
    "triangle",
]
