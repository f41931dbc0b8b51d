"""Equations as SymPy objects."""

import functools
from typing import Any

import sympy

from ...terms.factor import Applied, Factor
from ...terms.functions import FUNCTIONS
from ..core.definition import Definition


def to_sympy(model: Definition, limits: bool) -> list[Any]:
    """An ``Eq`` for each output, and then each state. Names become functions of ``k``, unparsed."""
    k = sympy.Symbol("k")
    signal = {name: sympy.Function(name) for name in model.names}
    ranges = model.limits.as_given() if limits else {}

    def held(name: str, value: Any) -> Any:
        low, high = ranges.get(name, (None, None))
        value = value if low is None else sympy.Max(value, sympy.Float(low), evaluate=False)
        return value if high is None else sympy.Min(value, sympy.Float(high), evaluate=False)

    def lagged(name: str, lag: int) -> Any:
        return held(name, signal[name](k - lag)) if name in model.inputs else signal[name](k - lag)

    def factor(part: Factor) -> Any:
        if not isinstance(part, Applied):
            return lagged(*part)
        whole = {k: int(v) for k in ("scale", "shift") if (v := getattr(part, k)) in (-1, 0, 1)}
        argument = part._replace(**whole).argument(functools.partial(lagged, part.name))  # type: ignore[arg-type]
        return FUNCTIONS[part.function].sympy(sympy, argument)

    result, outputs = [], range(len(model.outputs))
    names = model.outputs if model.classes is None else map(model.left_side, outputs)
    pairs = *zip(names, model.equations, strict=True), *((s.name, s.equation) for s in model.states)
    for name, equation in pairs:
        parts = [
            sympy.Mul(sympy.Float(coef), *map(factor, term.factors))
            for term, coef in equation.as_dict().items()
        ]
        right = held(name, sympy.Add(*parts))
        result.append(sympy.Eq(sympy.Function(name)(k), right, evaluate=False))
    return result
