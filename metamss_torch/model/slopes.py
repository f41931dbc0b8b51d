"""A model's slopes where all its signals rest."""

import numpy as np

from ..terms.factor import Applied, Factor, variables_in
from .definition import Definition


def _value_and_slope(factor: Factor, level: np.float64) -> tuple[float, float]:
    return factor.value_and_slope(lambda _: level) if isinstance(factor, Applied) else (level, 1.0)


def at_rest(model: Definition, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the outputs and inputs held at ``point``: the outputs, and their slopes.

    Those have shape (lags + 1, outputs, signals), and cover the states, which rest at their inputs.
    """
    point = np.append(point, [point[model.names.index(state.input)] for state in model.states])
    values = np.zeros(len(model.outputs))
    slopes = np.zeros((model.max_lag + 1, len(values), len(point)))
    for own, equation in enumerate(model.equations):
        for term, coef in equation.without(model.noise).as_dict().items():
            signals = [model.names.index(factor[0]) for factor in term.factors]
            pairs = [
                _value_and_slope(f, point[s]) for f, s in zip(term.factors, signals, strict=True)
            ]
            factors = np.array([value for value, _ in pairs])
            values[own] += coef * factors.prod()
            for i, factor in enumerate(term.factors):
                slope = coef * pairs[i][1] * np.delete(factors, i).prod()
                for (_, lag), sign in zip(variables_in(factor), (1, -1), strict=False):
                    slopes[lag, own, signals[i]] += sign * slope
    return values, slopes


def without_states(model: Definition, slopes: np.ndarray) -> np.ndarray:
    """The same linear equations in the outputs and inputs alone, with a lag more for each state."""
    outputs = np.arange(len(model.outputs))
    slopes = np.pad(slopes, ((0, len(model.states)), (0, 0), (0, 0)))
    slopes[0, outputs, outputs] = -1
    for state in model.states[::-1]:
        (pole, share), through = state.coef, slopes[..., -1]
        slopes = slopes[..., :-1] - pole * np.roll(slopes[..., :-1], 1, axis=0)
        slopes[..., model.names.index(state.input)] += share * through
    slopes[0, outputs, outputs] = 0
    return slopes
