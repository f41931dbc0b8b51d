"""A model's linear behaviour near an operating point."""

from typing import Any

import numpy as np
from scipy import signal

from ..alerts import warn
from ..model import regression_model
from ..model.core.definition import Definition
from ..model.core.slopes import equilibrium, values_and_slopes, without_states
from ..model.plant.points import read_point
from ..records.table import on_host


class _Default(float):
    """A number that the caller did not give."""


_ONE = _Default(1.0)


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
    if model.categories:
        return read_point(model, given)
    return _levels(model, given, model.inputs, "x")


def linearize(model: Any, x: Any = None, y: Any = None, *, dt: float = _ONE) -> signal.dlti:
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
        The sampling time. It is 1 by default, with a warning if the model has another ``dt``.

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
    if dt is _ONE and definition.dt not in (None, 1):
        warn(
            f"The model's samples are {definition.dt:g} s apart, but linearize takes dt=1, so its "
            "times are in samples. Pass dt=model.dt, or use model.to_control()."
        )
    dt = float(dt) if dt is _ONE else dt
    inputs, outputs = _input_levels(definition, x), len(definition.outputs)
    given = None if y is None else _levels(definition, y, definition.outputs, "y")
    point = equilibrium(definition, inputs, given)
    rest, (values, slopes) = point[:outputs], values_and_slopes(definition, point)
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
