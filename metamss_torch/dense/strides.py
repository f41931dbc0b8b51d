"""Records at a coarser time scale, and the way from their equations back to the user's rate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import count_rows, thinned
from ..solvers.population import Model, limits_of
from ..solvers.problem import Problem
from ..terms import Applied, Equation, Term
from ..terms.factor import Variable
from ..terms.term import term_of

MOST_STRIDED_ROWS = 8192
RIDGES = (1e-10, 1e-5, 1e-3)  # on unit columns; a larger one often makes a long model stable


@dataclass(frozen=True, eq=False)
class Strided:
    """Every so many samples of some records, about their means.

    Each input is its mean over the stride that ends there, so that a fast one does not alias.
    """

    source: Records
    stride: int
    order: int  # the longest lag, in strides
    firsts: Mapping[str, int]  # the inputs that are read, each with its shortest lag in samples

    @classmethod
    def with_lags(cls, source: Records, lags: Mapping[str, list[int]]) -> Strided:
        """The view whose `lags` these are."""
        own, read = lags[source.outputs[0]], (name for name in source.inputs if lags[name])
        return cls(source, own[0], len(own), {name: lags[name][0] for name in read})

    @property
    def lags(self) -> dict[str, range]:
        """The lags that its linear model reads, in the source's own samples."""
        span = self.stride * (self.order + 1)
        outputs = dict.fromkeys(self.source.outputs, range(self.stride, span, self.stride))
        return outputs | {name: range(first, first + span) for name, first in self.firsts.items()}

    @cached_property
    def spreads(self) -> dict[str, float]:
        """The standard deviation of each signal that is read, or 1 for a constant."""
        signals = dict(zip(self.source.names, self.source.signals, strict=True))
        return {name: float(np.nanstd(signals[name])) or 1.0 for name in self.lags}

    @cached_property
    def offsets(self) -> dict[str, float]:
        """What the strided records are less: each signal's mean, to as few digits as matter."""
        means = dict(zip(self.source.names, self.source.levels().tolist(), strict=True))
        return {n: round(means[n], 2 - math.ceil(math.log10(s))) for n, s in self.spreads.items()}

    @cached_property
    def records(self) -> Records:
        """A record for each phase of the stride, or for as many phases as give rows enough."""
        source, age, stride = self.source, self.source.age, self.stride
        count = min(math.ceil(MOST_STRIDED_ROWS * stride / len(age)), stride)
        kept = np.flatnonzero(np.isin(age % stride, np.arange(count) * stride // count))
        record = source.number[kept] * stride + age[kept] % stride
        kept = kept[record.argsort(kind="stable")]
        signals = [*source.measured[:, kept]]
        for name, first in self.firsts.items():
            lags, values = first + np.arange(stride), source.signals[source.names.index(name)]
            means = values.take(kept[:, None] - lags, mode="clip").mean(axis=1)
            signals.append(np.where(age[kept] >= lags[-1], means, np.nan))
        weight, bridged = (
            None if part is None else part[..., kept] for part in (source.weight, source.bridged)
        )
        parts = np.unique(record, return_counts=True)[1], source.outputs, tuple(self.firsts)
        return Records(np.array(signals), *parts, (), weight, bridged).centred(self.offsets)

    @cached_property
    def variables(self) -> list[Variable]:
        """Every lagged signal of the strided records, nearest first."""
        outputs, names = self.source.outputs, (*self.source.outputs, *self.firsts)
        return [(n, k) for k in range(self.order + 1) for n in names if k or n not in outputs]

    def _numbered(self, variables: list[Variable]) -> np.ndarray:
        return np.array([(self.records.names.index(name), lag) for name, lag in variables])

    @cached_property
    def segments(self) -> np.ndarray:
        """The strided rows that are fitted, shape (segments, 2). There may be none."""
        segments = self.records.segments(self._numbered(self.variables))
        return thinned(segments, MOST_STRIDED_ROWS) if count_rows(segments) else segments

    @cached_property
    def _products(self) -> np.ndarray:
        """The weighted inner products of a constant, the variables and the outputs."""
        records, rows = self.records, rows_of(self.segments)
        signal, lag = self._numbered([*self.variables, *((y, 0) for y in records.outputs)]).T
        columns = records.signals[signal[:, None], rows - lag[:, None]]
        columns = np.vstack([np.ones(len(rows)), columns])
        columns *= 1 if records.weight is None else np.sqrt(records.weight[rows])
        return columns @ columns.T

    def least_squares(self, order: int) -> list[Model]:
        """The linear models on every lag up to an order: one for each of the `RIDGES`."""
        terms = Term(), *(term_of((v,)) for v in self.variables if v[1] <= order)
        products = self._products[: len(terms)]
        lengths = np.sqrt(products.diagonal()).clip(min=1e-150)
        unit = products[:, : len(terms)] / lengths / lengths[:, None]
        targets = products[:, -len(self.source.outputs) :] / lengths[:, None]
        ridged = unit + np.multiply.outer(RIDGES, np.eye(len(terms)))
        each = np.linalg.solve(ridged, targets[None]).swapaxes(1, 2) / lengths
        return [tuple(Equation(terms, coef) for coef in own) for own in each]

    def problem(self, limits: Limits, nonlinear: bool = False) -> Problem:
        """The strided rows, with the limits that a linear or a nonlinear model would have."""
        like = Equation.of({term_of(((self.source.outputs[0], 1),) * (1 + nonlinear)): 1.0})
        ranges = limits_of([like], self.source, limits.renewed(self.source)).ranges
        moved = {
            n: (ranges[n][0] - c, ranges[n][1] - c) for n, c in self.offsets.items() if n in ranges
        }
        return Problem(self.records, self.segments, self.order, Limits(moved))

    def restored(self, model: Model) -> Model:
        """A model of the strided records, as one of the source's own signals at their own rate.

        At a stride above 1, only linear terms may read an input.
        """

        def moved(factor: Applied) -> Applied:
            return factor._replace(shift=factor.shift + self.offsets[factor.name])

        def spread_out(term: Term) -> list[Term]:
            averaged = any(name in self.firsts for name, _ in term.variables)
            each = [(n, k * self.stride + self.firsts.get(n, 0), f) for n, k, *f in term.factors]
            later = range(self.stride if averaged else 1)
            return [term_of(tuple((n, lag + k, *f) for n, lag, f in each)) for k in later]

        equations = []
        for output, equation in zip(self.source.outputs, model, strict=True):
            plain = equation.with_functions(moved).uncentred(self.offsets, output).as_dict()
            parts = ((spread_out(term), coef) for term, coef in plain.items())
            equations.append(Equation.of({t: c / len(own) for own, c in parts for t in own}))
        return tuple(equation.sorted() for equation in equations)
