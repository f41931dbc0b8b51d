"""A model's linear behaviour near an operating point."""

from typing import Any

import numpy as np
from scipy import optimize, signal

from ..model import regression_model
from ..model.arguments import read_inputs
from ..model.definition import Definition
from ..model.slopes import at_rest, without_states
from ..records.table import on_host


def _levels(model: Definition, given: Any, names: tuple[str, ...], what: str) -> np.ndarray:
    if given is None:
        return np.array([model.levels.get(name, 0.0) for name in names])
    if hasattr(given, "keys") and set(given.keys()) == set(names):
        given = [given[name] for name in names]
    values = np.ravel(on_host(given)[0])
    if values.dtype.kind not in "iuf" or len(values) != len(names) or not np.isfinite(values).all():
        raise ValueError(f"{what} must give a number for each of {list(names)}; got {given!r}.")
    return values.astype(np.float64)


def _input_levels(model: Definition, given: Any) -> np.ndarray:
    """The same for the inputs. A category takes a label, by default its most frequent one."""
    if not model.categories:
        return _levels(model, given, model.inputs, "x")
    if given is None:
        means = {c: [model.levels.get(n, 0.0) for n in own] for c, own in model.columns.items()}
        given = [
            model.categories[c][np.argmax(own)] if c in model.categories else own[0]
            for c, own in means.items()
        ]
    elif hasattr(given, "keys") and set(given.keys()) == set(model.columns):
        given = [given[name] for name in model.columns]
    row = read_inputs(model, np.array(on_host(given)[0], object).reshape(1, -1)).values[0]
    return _levels(model, row, model.inputs, "x")


def _equilibrium(model: Definition, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
    """The outputs, inputs and states at rest. Any outputs ``y`` are taken as given."""
    point, outputs = model.resting_state[: len(model.outputs + model.drives)], len(model.outputs)
    point[np.isin(model.outputs + model.drives, model.positive) & (point <= 0)] = 1
    point[: outputs + len(x)] = np.append(point[:outputs] if y is None else y, x)
    first = 0 if y is None else outputs
    if not len(free := np.r_[first:outputs, outputs + len(x) : len(point)]):
        return point

    def imbalance(guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point[free] = guess
        values, slopes = at_rest(model, point)
        return values[first:] - guess, slopes.sum(axis=0)[first:, free] - np.eye(len(free))

    found = optimize.root(imbalance, point[free], jac=True, tol=1e-12)
    if (
        not np.abs(found.fun).max() <= 1e-9 * max(np.abs(found.x).max(), 1e-3)
        or np.abs(found.x).max() > 1e12
    ):
        raise ValueError(f"No equilibrium was found for the inputs {x.tolist()}. Give y as well.")
    point[free] = found.x
    return point


def linearize(model: Any, x: Any = None, y: Any = None, *, dt: float = 1.0) -> signal.dlti:
    """The linear system that relates small changes of the inputs and outputs.

    At a kink the slope is the mean of both sides', and a jump or a cusp is given none. Slow
    states are at rest too, and add their poles. ``y`` is without any baseline.

    Parameters
    ----------
    model : NARXModel or fitted regressor
    x : float, array-like of shape (inputs,), or dict by name, optional
        The inputs' levels; their training means by default. A categorical input takes a label, its
        most frequent by default, and is no input of the result.
    y : float, array-like of shape (outputs,), or dict by name, optional
        The outputs' levels; by default the equilibrium for ``x`` found from the training means.
    dt : float
        The sampling time.

    Returns
    -------
    scipy.signal.dlti
        A transfer function for one input and one output, and else a state space model. A model
        without inputs is driven by its noise.

    Examples
    --------
    >>> from metamss_torch import NARXModel
    >>> linearize(NARXModel({"y(k-1)*x1(k-1)": 0.25, "x1(k-1)": 1.0}), x=2).poles
    array([0.5])
    """
    definition = regression_model(model)._definition
    inputs, outputs = _input_levels(definition, x), len(definition.outputs)
    given = None if y is None else _levels(definition, y, definition.outputs, "y")
    point = _equilibrium(definition, inputs, given)
    rest, (values, slopes) = point[:outputs], at_rest(definition, point)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise ValueError(
            f"The model has no finite value at x={inputs.tolist()}, y={rest.tolist()}."
        )
    feedback, drive = np.split(without_states(definition, slopes), [outputs], axis=2)
    drive = drive[..., np.isin(definition.inputs, list(definition.columns))]
    if not drive.size:
        drive = np.eye(len(feedback), 1)[:, :, None] * np.eye(outputs)
    if drive.shape[1:] == (1, 1):
        system = signal.dlti([1], np.append(1, -feedback[1:]), dt=dt)
        # Set afterwards, as SciPy's constructor drops coefficients that small units make tiny.
        system.num = np.trim_zeros(drive.ravel(), "f") if drive.any() else [0.0]
        return system
    # The observer form: the first block of the state is the output, less its direct part.
    order = outputs * (len(feedback) - 1)
    A, C = np.eye(order, k=outputs), np.eye(outputs, order)
    A += feedback[1:].reshape(order, outputs) @ C
    B = (drive[1:] + feedback[1:] @ drive[0]).reshape(order, drive.shape[2])
    return signal.dlti(A, B, C, drive[0], dt=dt)
