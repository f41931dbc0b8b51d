"""A model as a python-control system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...records.categories import codes_of, unseen_label_error
from ..core.consensus import consensus
from ..core.definition import Definition
from ..plant.local import linearisation
from ..plant.points import read_point
from ..plant.state_space import StateSpace

try:
    import control
except ImportError as error:
    raise ImportError("to_control needs python-control: install the 'control' extra.") from error


def _names(given: Sequence[str]) -> list[str]:
    """The names with underscores for dots, which python-control keeps for its subsystems."""
    names = [name.replace(".", "_") for name in given]
    if len(set(names)) < len(names):
        raise ValueError(
            f"python-control allows no dot in a name, and without those {names} clash."
        )
    return names


def to_control(model: Definition, x: Any) -> Any:
    """A ``StateSpace`` if the model is linear or ``x`` is given, or else a nonlinear system."""
    space, options = StateSpace(model), {"dt": model.dt or 1, "outputs": _names(model.outputs)}
    terms = model.terms + [term for state in model.states for term in state.terms]
    process = (term for term in terms if set(model.noise).isdisjoint(dict(term.variables)))
    limited = model.limits.ranges and not model.limits.automatic
    linear = all(term.linear for term in process) and not (limited or model.members)
    driven = any(name in model.columns for name in model.inputs)
    if x is not None and not driven:
        raise ValueError("A StateSpace needs a numeric input, and this model has none.")
    if x is not None or (linear and driven):
        A, B, C, D = linearisation(model, read_point(model, x))
        numeric = np.isin(model.inputs, list(model.columns))
        inputs = _names([name for name in model.inputs if name in model.columns])
        states = _names(space.labels[: len(A)])
        return control.ss(
            A, B[:, numeric], C, D[:, numeric], inputs=inputs, states=states, **options
        )
    step = _Callbacks(space)
    inputs, states = _names(list(model.columns)), _names(space.labels)
    update = step.next_state if states else None
    return control.NonlinearIOSystem(
        update, step.outputs, inputs=inputs, states=states or None, **options
    )


class _Callbacks:
    """The two functions that python-control calls."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space

    def _combined(self, values: list[float], output: int) -> float:
        model, each = self._space.model, np.array(values)[:, None]
        each[~(np.abs(each) <= model.bound[output])] = np.nan
        weights = None if model.weights is None else model.weights[:, output, None]
        return float(consensus(each, weights)[0])

    def _taken(self, state: np.ndarray, inputs: np.ndarray) -> tuple[list[float], list[float]]:
        model, inputs = self._space.model, np.atleast_1d(inputs)
        for column, value in zip(model.columns, inputs.tolist(), strict=False):
            if column in model.categories and value not in codes_of(model.categories[column]):
                raise unseen_label_error(
                    value, codes_of(model.categories[column]), f"Input {column!r}"
                )
        with np.errstate(all="ignore"):
            return self._space.step(state, inputs, np, self._combined)

    def next_state(self, time: float, state: Any, inputs: Any, parameters: Any) -> np.ndarray:
        return np.array(self._taken(state, inputs)[0])

    def outputs(self, time: float, state: Any, inputs: Any, parameters: Any) -> np.ndarray:
        return np.array(self._taken(state, inputs)[1])
