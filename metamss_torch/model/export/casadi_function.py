"""A model as a CasADi function."""

from __future__ import annotations

import math
from typing import Any

from ...records.categories import codes_of
from ..core.consensus import shares_of
from ..core.definition import Definition
from ..plant.state_space import StateSpace

try:
    import casadi
except ImportError as error:
    raise ImportError("to_casadi needs CasADi: install the 'casadi' extra.") from error


class _Maths:
    """CasADi's functions by NumPy's names."""

    def __getattr__(self, name: str) -> Any:
        spellings = {"abs": "fabs", "minimum": "fmin", "maximum": "fmax", "where": "if_else"}
        return getattr(casadi, spellings.get(name, name))


def to_casadi(model: Definition) -> Any:
    """A differentiable CasADi function for one step of the model, made of scalar expressions."""
    space, maths = StateSpace(model), _Maths()

    def combined(values: list[Any], output: int) -> Any:
        sound = [casadi.fabs(value) <= model.bound[output] for value in map(casadi.SX, values)]
        known = [
            casadi.if_else(is_sound, v, math.nan) for is_sound, v in zip(sound, values, strict=True)
        ]
        weights = None if model.weights is None else model.weights[:, output]
        parts = zip(sound, shares_of(known, weights, maths, sound), values, strict=True)
        return sum(share * casadi.if_else(is_sound, value, 0) for is_sound, share, value in parts)

    state = casadi.SX.sym("state", len(space.slots))
    inputs = casadi.SX.sym("inputs", len(model.columns))
    following, outputs = space.step(state, inputs, maths, combined)
    for place, column in enumerate(model.columns):
        if column in model.categories:  # a function cannot refuse a label, so it gives NaN
            known = sum(inputs[place] == code for code in codes_of(model.categories[column]))
            outputs = [casadi.if_else(known, output, math.nan) for output in outputs]
    results = [casadi.vertcat(casadi.SX(0, 1), *entries) for entries in (following, outputs)]
    names = ["state", "inputs"], ["next_state", "outputs"]
    return casadi.Function("narx", [state, inputs], results, *names)
