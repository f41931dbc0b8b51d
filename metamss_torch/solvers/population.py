"""Equations with named terms, packed as the kernels read them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..devices.memory import CPU
from ..records import Records
from ..records.limits import UNLIMITED, Limits
from ..terms import Applied, Equation, Term
from ..terms.factor import Factor
from ..terms.functions import FUNCTIONS
from .ragged import padded

Model = tuple[Equation, ...]

# A run that strays this many times past the largest measured output has diverged.
DIVERGED = 1e6
_NUMBERS = {name: number for number, name in enumerate(FUNCTIONS, 1)}


def function_numbers(factor: Factor) -> tuple[float, ...]:
    """A factor's function number, scale, shift and difference, as in `kernels.Population`."""
    if not isinstance(factor, Applied):
        return 0, 0, 0, 0
    return _NUMBERS[factor.function], factor.scale, factor.shift, factor.difference


@functools.lru_cache(maxsize=1024)
def _factors(terms: tuple[Term, ...], names: tuple[str, ...]) -> tuple[np.ndarray, Any]:
    """Each factor's signal and lag, (2, terms, degree), and any functions, (terms, degree, 4)."""
    row, degree = {name: i for i, name in enumerate(names)}, max([1, *(t.degree for t in terms)])
    table = [
        [(row[f[0]], f[1]) for f in t.factors] + [(-1, 0)] * (degree - t.degree) for t in terms
    ]
    functions = np.zeros((len(terms), degree, 4)) if any(t.functions for t in terms) else None
    for i, term in enumerate(terms):
        if functions is not None and term.functions:
            functions[i, : term.degree] = [*map(function_numbers, term.factors)]
    return np.array(table, np.int64).reshape(len(terms), degree, 2).transpose(2, 0, 1), functions


def term_table(term: Term, names: Sequence[str]) -> np.ndarray:
    """Each factor's signal, lag and function as a population lists them, shape (degree, 6)."""
    rows = [(names.index(f[0]), f[1], *function_numbers(f)) for f in term.factors]
    return np.array(rows, np.float64).reshape(-1, 6)


def population_of(
    models: Sequence[Sequence[Equation]], names: Sequence[str], device: torch.device = CPU
) -> kernels.Population:
    """Pack models, each with one equation for each output, into a `kernels.Population`."""
    return population_across(models, [tuple(names)] * len(models), device)


def population_across(
    models: Sequence[Sequence[Equation]], names: Sequence[tuple[str, ...]], device: torch.device
) -> kernels.Population:
    """`population_of`, for models that each have their own ``names`` of the signals."""
    equations = [equation for model in models for equation in model]
    each = (_factors(e.terms, own) for model, own in zip(models, names, strict=True) for e in model)
    tables, applied = zip(*each, strict=True)
    width, degree = (max(1, *(table.shape[axis] for table in tables)) for axis in (1, 2))
    coef = np.zeros((len(tables), width))
    factors = np.zeros((2, len(tables), width, degree), np.int64)
    functions = np.zeros(
        (len(tables), width, degree * any(table is not None for table in applied), 4)
    )
    factors[0] = -1
    for i, equation in enumerate(equations):
        coef[i, : len(equation)] = equation.coef
        factors[:, i, : len(equation), : tables[i].shape[2]] = tables[i]
        if applied[i] is not None:
            functions[i, : len(equation), : tables[i].shape[2]] = applied[i]
    *parts, last = (
        torch.as_tensor(part.reshape(len(models), len(models[0]), *part.shape[1:]), device=device)
        for part in (coef, *factors, functions)
    )
    return kernels.Population(*parts, functions=last)  # type: ignore[misc]


class TermTable(NamedTuple):
    """Each search's terms by number, as the kernels read them. The constant stands for padding."""

    signal: Tensor  # (searches, terms, degree)
    lag: Tensor  # likewise
    functions: Tensor  # (searches, terms, degree or 0, 4)

    @classmethod
    def of(
        cls, terms: Sequence[Sequence[Term]], names: Sequence[tuple[str, ...]], device: torch.device
    ) -> "TermTable":
        """The table of each search's terms, given the names of its signals."""
        lists = [(Equation(tuple(own), np.zeros(len(own))),) for own in terms]
        _, signal, lag, *_, functions, _ = population_across(lists, names, device)
        return cls(signal[:, 0], lag[:, 0], functions[:, 0])  # type: ignore[index]

    def padded(self, count: int) -> "TermTable":
        """The table with constants after the terms, up to a count."""
        fills = zip(self, (-1, 0, 0), strict=True)
        return TermTable(*(padded(part, (count, *part.shape[2:]), fill) for part, fill in fills))

    def population(self, terms: Tensor, coef: Tensor, search: Tensor) -> kernels.Population:
        """The agents with these terms and coefficients, both of shape (agents, outputs, terms)."""
        places = (terms + search[:, None, None] * self.lag.shape[1]).flatten()
        signal, lag, functions = (
            part.flatten(0, 1).index_select(0, places).unflatten(0, terms.shape) for part in self
        )
        return kernels.Population(coef, signal, lag, functions=functions, search=search)


def limits_of(model: Sequence[Equation], records: Records, offered: Limits) -> Limits:
    """The limits that a model takes: all of a user's, and automatic ones where they are needed.

    Only nonlinear feedback can run away in a stable-looking model, and a linear one may follow a
    trend. So automatic limits go to such a model's outputs, and the inputs in its nonlinear terms.
    A signal under a logarithm is also kept above zero, and no model makes a flow negative.
    """
    if not offered.automatic:
        return offered
    terms = [term for equation in model for term in equation.without(records.noise).terms]
    nonlinear = {name for term in terms if not term.linear for name, _ in term.variables}
    held = set() if nonlinear.isdisjoint(records.outputs) else nonlinear.union(records.outputs)
    ranges = {name: pair for name, pair in offered.ranges.items() if name in held}
    for name in {f.name for term in terms for f in term.functions if f.needs_a_positive_signal}:
        if name in offered.floors:
            low, high = ranges.get(name, UNLIMITED)
            ranges[name] = max(low, offered.floors[name]), high
    for name in offered.never_negative.intersection(records.outputs):
        low, high = ranges.get(name, UNLIMITED)
        ranges[name] = max(low, 0.0), high
    in_order = {name: ranges[name] for name in sorted(ranges, key=records.names.index)}
    return Limits(in_order, bool(ranges))
