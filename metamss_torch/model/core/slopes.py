"""A model's slopes where all its signals rest."""

import numpy as np
from scipy import optimize

from .definition import Definition


def values_and_slopes(model: Definition, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each equation's value and slopes, with the outputs, inputs and states held at ``point``.

    The equations are the outputs' and then the states'. Slopes are (lags + 1, equations, signals).
    """
    equations = *model.equations, *(state.equation for state in model.states)
    levels = dict(zip(model.names, point.tolist(), strict=False))
    values, slopes = (
        np.zeros(len(equations)),
        np.zeros((model.max_lag + 1, len(equations), len(point))),
    )
    for row, equation in enumerate(equations):
        values[row], each = equation.without(model.noise).at_rest(levels)
        for (name, lag), slope in each.items():
            slopes[lag, row, model.names.index(name)] = slope
    return values, slopes


def equilibrium(model: Definition, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
    """The outputs, inputs and states at rest. Any outputs ``y`` are taken as given."""
    point, outputs = model.resting_state[: len(model.outputs + model.drives)], len(model.outputs)
    point[np.isin(model.outputs + model.drives, model.positive) & (point <= 0)] = 1
    point[: outputs + len(x)] = np.append(point[:outputs] if y is None else y, x)
    first = 0 if y is None else outputs
    if not len(free := np.r_[first:outputs, outputs + len(x) : len(point)]):
        return point

    def imbalance(guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point[free] = guess
        values, slopes = values_and_slopes(model, point)
        return values[first:] - guess, slopes.sum(axis=0)[first:, free] - np.eye(len(free))

    found = optimize.root(imbalance, point[free], jac=True, tol=1e-12)
    if (
        not np.abs(found.fun).max() <= 1e-9 * max(np.abs(found.x).max(), 1e-3)
        or np.abs(found.x).max() > 1e12
    ):
        raise ValueError(f"No equilibrium was found for the inputs {x.tolist()}. Give y as well.")
    point[free] = found.x
    return point


def without_states(model: Definition, slopes: np.ndarray) -> np.ndarray:
    """Slopes with the states eliminated, in the outputs and inputs alone and at longer lags."""
    outputs, given = np.arange(len(model.outputs)), len(model.outputs + model.inputs)
    result = slopes[:, outputs].copy()
    result[0, outputs, outputs] = -1
    for i, state in reversed([*enumerate(model.states)]):
        state_slopes, source = (
            slopes[: state.equation.max_lag + 1, len(outputs) + i],
            model.names.index(state.input),
        )
        poles = np.append(1, -state_slopes[1:, given + i])
        through = np.apply_along_axis(np.convolve, 0, result[..., -1], state_slopes[:, source])
        result = np.apply_along_axis(np.convolve, 0, result[..., :-1], poles)
        result[..., source] += through
    result[0, outputs, outputs] = 0
    return result
