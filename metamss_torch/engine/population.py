"""Equations with named terms, packed as the kernels read them."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from .. import kernels
from ..devices.memory import CPU
from ..records import Records
from ..records.limits import Limits
from ..terms import Equation, Term

Model = tuple[Equation, ...]

# A run that strays this many times past the largest measured output has diverged.
DIVERGED = 1e6


@functools.lru_cache(maxsize=1024)
def _factors(terms: tuple[Term, ...], names: tuple[str, ...]) -> np.ndarray:
    """Each factor's signal and lag, shape (2, terms, degree)."""
    row, degree = {name: i for i, name in enumerate(names)}, max([1, *(t.degree for t in terms)])
    table = [
        [(row[n], lag) for n, lag in t.factors] + [(-1, 0)] * (degree - t.degree) for t in terms
    ]
    return np.array(table, np.int64).reshape(len(terms), degree, 2).transpose(2, 0, 1)


def population_of(
    models: Sequence[Sequence[Equation]], names: Sequence[str], device: torch.device = CPU
) -> kernels.Population:
    """Models, each one equation an output, as a population."""
    tables = [_factors(equation.terms, tuple(names)) for model in models for equation in model]
    width, degree = (max(1, *(table.shape[axis] for table in tables)) for axis in (1, 2))
    coef, factors = (
        np.zeros((len(tables), width)),
        np.zeros((2, len(tables), width, degree), np.int64),
    )
    factors[0] = -1
    for i, equation in enumerate(equation for model in models for equation in model):
        coef[i, : len(equation)] = equation.coef
        factors[:, i, : len(equation), : tables[i].shape[2]] = tables[i]
    parts = (part.reshape(len(models), -1, *part.shape[1:]) for part in (coef, *factors))
    return kernels.Population(*(torch.as_tensor(part, device=device) for part in parts))


def limits_of(model: Sequence[Equation], records: Records, offered: Limits) -> Limits:
    """The limits that a model takes: all of a user's, and automatic ones where they are needed.

    Only nonlinear feedback can run away in a stable-looking model, and a linear one may follow a
    trend. So automatic limits go to such a model's outputs, and the inputs in its products.
    """
    if not offered.automatic:
        return offered
    terms = [term for equation in model for term in equation.without(records.noise).terms]
    multiplied = {name for term in terms if term.degree > 1 for name, _ in term.factors}
    if multiplied.isdisjoint(records.outputs):
        return Limits()
    held = multiplied.union(records.outputs)
    return replace(offered, ranges={n: own for n, own in offered.ranges.items() if n in held})
