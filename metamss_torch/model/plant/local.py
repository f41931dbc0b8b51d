"""A model near one operating point: its linearisation, and why it may have no rest there."""

from __future__ import annotations

import numpy as np

from ..core.definition import Definition
from ..core.slopes import equilibrium
from .points import point_text
from .rest import default_signals, has_linear_feedback, longest_time_constant, rest_of
from .state_space import StateSpace


def _point(member: Definition, inputs: np.ndarray) -> np.ndarray:
    """A member's signals at a stable rest, or else at an unstable one; NaN if it has neither."""
    if not np.isnan(point := rest_of(member, inputs[None]).signals[0]).any():
        return point
    default = default_signals(member, inputs)
    if has_linear_feedback(member):  # so the slopes are the same for any outputs
        return default
    try:
        return equilibrium(member, default[len(member.outputs) :][: len(inputs)], None)
    except ValueError:
        return point


def operating_points(model: Definition, inputs: np.ndarray) -> list[np.ndarray]:
    """Each member's signals at its equilibrium for one row of inputs; NaN for the few with none."""
    points = [_point(member, inputs) for member in model.members or (model,)]
    if 2 * sum(np.isnan(point).any() for point in points) >= len(points):
        raise ValueError(f"The model has no equilibrium at {point_text(model, inputs)}.")
    return points


def linearisation(model: Definition, inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The state-space matrices A, B, C and D at the equilibrium for one row of inputs."""
    matrices = StateSpace(model).linearised(operating_points(model, inputs), inputs)
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError(f"The model has no finite slope at {point_text(model, inputs)}.")
    return matrices


def why_no_steady_state(model: Definition, inputs: np.ndarray) -> str:
    """What a model does in place of settling, as words that follow "it"."""
    try:
        pole = StateSpace(model).poles(linearisation(model, inputs)[0])[0]
    except (ValueError, IndexError):
        return "has no equilibrium there"
    longest = longest_time_constant(model)
    rate = np.log(np.abs(pole)) * longest
    if rate < -1:
        return "does not settle"
    if (turn := abs(np.angle(pole))) * longest > 1:
        ending = "that grows" if rate > 1 else "that does not die out"
        return f"has an oscillation {ending}, with a period of {2 * np.pi / turn:.3g} samples"
    if rate > 1:
        return f"is unstable, with a pole at {abs(pole):.6g}"
    if abs(pole) > 1 - 1e-6:
        return "integrates"
    return f"integrates, or is too slow for its {model.samples:,} training samples to show a rest"
