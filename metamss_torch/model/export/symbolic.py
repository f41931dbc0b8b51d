"""Equations as SymPy objects."""

from typing import Any

import sympy

from ..definition import Definition


def to_sympy(model: Definition) -> list[Any]:
    """One ``Eq`` for each output. Names become undefined functions of ``k``, and are not parsed."""
    k = sympy.Symbol("k")
    signal = {name: sympy.Function(name) for name in model.names}
    result = []
    for own, equation in enumerate(model.equations):
        name = model.outputs[own] if model.classes is None else model.left_side(own)
        parts = [
            sympy.Mul(sympy.Float(coef), *(signal[n](k - lag) for n, lag in term.factors))
            for term, coef in equation.as_dict().items()
        ]
        result.append(sympy.Eq(sympy.Function(name)(k), sympy.Add(*parts), evaluate=False))
    return result
