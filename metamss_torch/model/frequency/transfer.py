"""A single model's linearisation, as matrices of polynomials in the lag operator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.definition import Definition
from ..plant.local import operating_points
from ..plant.state_space import MAX_STATES, held_slopes


class Poles(NamedTuple):
    """Poles in the z-plane, one of each conjugate pair, and how each shows in the outputs."""

    values: np.ndarray  # (poles,), complex
    shapes: np.ndarray  # (poles, outputs), complex
    drives: np.ndarray  # (poles, inputs), complex: a residue is a shape times a drive


@dataclass(frozen=True, eq=False)
class Transfer:
    """Small changes about a rest. The solved signals are the outputs, and then the states."""

    model: Definition
    point: np.ndarray  # the outputs, inputs and states at that rest
    lags: np.ndarray  # (lags,): those that have a slope
    feedback: np.ndarray  # (lags, solved, solved)
    drive: np.ndarray  # (lags, solved, inputs)

    @classmethod
    def of(cls, model: Definition, point: np.ndarray, inputs: np.ndarray) -> Transfer:
        """The linearisation at a point, given the ``inputs`` there before any limit."""
        slopes = held_slopes(model, point, inputs)
        given = np.isin(model.outputs + model.drives, model.inputs)
        slopes = slopes[lags := np.flatnonzero(slopes.any(axis=(1, 2)))]
        return cls(model, point, lags, slopes[..., ~given], slopes[..., given])

    def _at(self, polynomial: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.tensordot(z[:, None] ** -self.lags, polynomial, 1)

    def answer(self, frequencies: np.ndarray, forcing: np.ndarray | None = None) -> np.ndarray:
        """The solved signals' answer to each input, shape (frequencies, solved, inputs).

        Or else it is to some ``forcing`` that is added to their equations, of the same shape. It
        is NaN at a pole.
        """
        z, units = np.exp(2j * np.pi * frequencies), np.eye(self.feedback.shape[1])
        matrix = units - self._at(self.feedback, z)
        matrix[singular := np.linalg.det(matrix) == 0] = units
        result = np.linalg.solve(matrix, self._at(self.drive, z) if forcing is None else forcing)
        result[singular] = np.nan
        return result

    @cached_property
    def stride(self) -> int:
        """The greatest common divisor of the lags that are fed back."""
        return int(np.gcd.reduce(self.lags[self.feedback.any(axis=(1, 2))])) or 1

    @cached_property
    def poles(self) -> Poles:
        """The poles, without the images that a `stride` gives each at higher frequencies."""
        size, outputs, stride = self.feedback.shape[1], len(self.model.outputs), self.stride
        steps = self.lags[fed := self.feedback.any(axis=(1, 2))] // stride
        if (order := size * steps.max(initial=1)) > MAX_STATES:
            raise ValueError(f"The model's order of {order:,} is past the limit of {MAX_STATES:,}.")
        companion = np.eye(order, k=-size)
        companion[:size].reshape(size, -1, size)[:, steps - 1] = self.feedback[fed].swapaxes(0, 1)
        powers, left, right = linalg.eig(companion, left=True)
        kept = (powers != 0) & (powers.imag >= 0)
        left, right, values = left.T[kept].conj(), right.T[kept], powers[kept] ** (1 / stride)
        with np.errstate(all="ignore"):  # a repeated pole, or a long delay, has no finite residue
            drives = (left[:, None, :size] @ self._at(self.drive, values))[:, 0]
            drives *= (values / stride / (left * right).sum(axis=1))[:, None]
        return Poles(values, right[:, :outputs], drives)


def transfers_of(model: Definition, inputs: np.ndarray) -> tuple[list[Transfer], np.ndarray | None]:
    """The linearisation of each member that has an equilibrium, and those members' weights."""
    members, points = model.members or (model,), operating_points(model, inputs)
    kept = [i for i, point in enumerate(points) if not np.isnan(point).any()]
    weights = None if model.weights is None else model.weights[kept]
    return [Transfer.of(members[i], points[i], inputs) for i in kept], weights
