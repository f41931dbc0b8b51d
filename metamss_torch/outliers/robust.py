"""A quick sparse polynomial for one output, which bad readings do not bend."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from ..fitting.evidence import term_costs
from ..records import Records
from ..solvers.gram import gram_of
from ..solvers.least_squares import greedy_fit
from ..solvers.regressors import Rows
from ..terms import Dictionary
from .suspects import Suspects, interpolated

NEAR = 4  # lags that are always offered
LEAST_ROWS = 8
CERTAIN = 1000.0  # half ranges: no doubt about the model excuses a reading so far out
EXPLAINED = 4.0  # a deviation counts as explained once it shrinks by this factor
_GROSS = 8.0  # standard deviations
MATTERS = 0.15  # half ranges of the output: a smaller error does no harm, and may be the model's
_VARIABLES, _PAIRED = 400, 9  # the most that are offered at all, and in products
_ROWS, _TERMS, _ERROR_RATE = 2048, 24, 1e-3
_TRIMMED, _REFITS = 3.0, 4  # standard deviations
_GAP = 1.4  # a larger ratio of one sorted error to the one before is a gap
_TAIL = 0.98  # a model that errs in bursts is judged by this quantile, and not by the median


class Polynomial(NamedTuple):
    """Terms as the factors' signals and lags, shape (terms, degree, 2), and their coefficients."""

    coef: np.ndarray
    factors: np.ndarray
    deviance: float  # with the terms' costs

    def lags(self, signal: int) -> np.ndarray:
        """The lags at which it reads a signal."""
        return np.unique(self.factors[self.factors[..., 0] == signal, 1])


class RobustFit(NamedTuple):
    """A fit, and how far it errs on readings that nothing is wrong with."""

    model: Polynomial
    noise: float  # as a standard deviation

    @property
    def gross_noise(self) -> float:
        """The deviation that the model's noise cannot explain."""
        return _GROSS * self.noise

    @property
    def gross(self) -> float:
        """The deviation that the model's noise cannot explain, and that would do harm."""
        return max(self.gross_noise, MATTERS)


@functools.lru_cache(maxsize=16)
def _candidates(lags: tuple[tuple[int, ...], ...]) -> tuple[Dictionary, np.ndarray]:
    """Each lagged signal, its square and cube, and products of the nearest; and their costs."""
    pairs = sorted(
        ((s, k) for s, listed in enumerate(lags) for k in listed), key=lambda v: v[1] or 1.5
    )
    variables = np.array([(-1, 0), *pairs[:_VARIABLES]])
    rows = [(0, 0, i) for i in range(len(variables))]
    powers = range(1, min(len(variables), _VARIABLES // 4))
    rows += [(0, i, i) for i in powers] + [(i, i, i) for i in powers]
    rows += [(0, *pair) for pair in itertools.combinations(powers[:_PAIRED], 2)]
    dictionary = Dictionary(tuple(map(str, range(len(lags)))), variables, np.array(rows))
    cost = np.append(term_costs(dictionary, _ERROR_RATE), 0.0)
    cost[0] = 0
    return dictionary, cost


def deviation(residual: np.ndarray) -> float:
    """The standard deviation of a normal residual, from its median size."""
    sizes = np.abs(residual[~np.isnan(residual)])
    middle = len(sizes) // 2
    return 1.4826 * float(np.partition(sizes, middle)[middle]) if len(sizes) else 0


@dataclass(frozen=True, eq=False)
class SuspectRegression:
    """An output and the inputs. Arrays of signals have shape (1 + inputs, samples)."""

    records: Records  # as they stand
    suspects: Sequence[Suspects]
    dictionary: Dictionary
    cost: np.ndarray

    @classmethod
    def of(
        cls, records: Records, suspects: Sequence[Suspects], lags: Mapping[str, Sequence[int]]
    ) -> SuspectRegression:
        """Offer the nearest lags, and those of a search as far as the records can afford them."""
        most, each = int(np.quantile(records.age, 1 / 3)), []
        for signal, name in enumerate(records.names):
            listed = {*range(signal == 0, NEAR + 1), *lags.get(name, ())[:_VARIABLES]}
            each.append(tuple(sorted(lag for lag in listed if lag <= most)))
        past = np.array([(0, lag) for lag in (0, *each[0][:NEAR])])
        if 4 * np.diff(records.segments(past)).sum() < (~np.isnan(records.measured)).sum():
            each[0], most = (), min(most, 8 * NEAR)  # a sparse output has only the inputs' past
            each[1:] = [tuple(sorted({*near, *range(most + 1)})) for near in each[1:]]
        return cls(records, suspects, *_candidates(tuple(each)))

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """The signals in their suspects' units."""
        return np.array([suspect.values for suspect in self.suspects])

    @functools.cached_property
    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """With a past before each record: each place's sample, and each sample's place."""
        depth, number = self.dictionary.max_lag, self.records.number
        places = np.arange(len(number)) + depth * (number + 1)
        return np.searchsorted(places, np.arange(places[-1] + 1)), places

    def bridged(self, marked: Sequence[np.ndarray | bool]) -> np.ndarray:
        """The signals with lines across their gaps and some samples of each."""
        return np.array([*map(interpolated, self.measured, marked)])

    def padded(self, signals: np.ndarray) -> np.ndarray:
        """The signals with a past, in which each rests at its first unsuspected value."""
        padded = self.cleaned.take(self.layout[0], 1)
        padded[:, self.layout[1]] = signals
        return padded

    @functools.cached_property
    def cleaned(self) -> np.ndarray:
        """The signals without any reading that looks odd."""
        return self.bridged([suspect.odd for suspect in self.suspects])

    @functools.cached_property
    def gapless(self) -> np.ndarray:
        """The signals with all their readings."""
        return self.bridged([False] * len(self.suspects))

    @property
    def unstarted(self) -> np.ndarray:
        """The output's zeros at a record's start, which are a simulation's initial state."""
        begun = np.cumsum(self.records.measured[0] != 0)
        first = np.arange(len(begun)) - self.records.age
        return (begun == begun[first]) & (self.records.measured[0, first] == 0)

    @property
    def reach(self) -> float:
        """The size that predictions are held to."""
        return 2 * float(np.abs(self.cleaned[0]).max())

    def with_feedback(self, longest: int) -> SuspectRegression:
        """The same without the terms that read the output at a longer lag."""
        signal, lag = self.dictionary.variables[self.dictionary.factors].transpose(2, 0, 1)
        kept = ~((signal == 0) & (lag > longest)).any(axis=1)
        return replace(
            self, dictionary=self.dictionary.take(kept), cost=self.cost[np.append(kept, True)]
        )

    def lags(self, signal: int) -> np.ndarray:
        """The lags of a signal that are on offer."""
        return self.dictionary.variables[self.dictionary.variables[:, 0] == signal, 1]

    def rows(self, lost: np.ndarray | bool = False) -> np.ndarray:
        """The rows with a measured output whose nearest lags read no gap and no ``lost`` sample."""
        lost = lost | np.isnan(self.measured)
        usable = (self.records.age >= min(self.dictionary.max_lag, NEAR)) & ~lost[0]
        near = self.dictionary.variables[1:]
        near = near[(near[:, 1] <= NEAR) & lost.any(axis=1)[near[:, 0]]]
        strict = usable.copy()
        for signal, lag in near.tolist():
            strict[lag:] &= ~lost[signal, : len(strict) - lag]
        return np.flatnonzero(strict if 4 * strict.sum() > usable.sum() else usable)

    def fit(
        self,
        signals: np.ndarray,
        rows: np.ndarray,
        also: np.ndarray | None = None,
        most: int = _TERMS,
    ) -> Polynomial:
        """Forward selection on a spread of these rows, and on all that are ``also`` wanted."""
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _ROWS)).astype(int)]
        if also is not None:
            rows = np.union1d(rows, also[:_ROWS])
        gram = gram_of([Rows(self.padded(signals), self.layout[1][rows], self.dictionary)])
        cost, cap = torch.from_numpy(self.cost[None]), max(min(most, len(rows) // 8), 1)
        fit = greedy_fit(gram, cost, np.array([[1], [cap], [cap]]))
        terms, coef, sse = (part.numpy()[0] for part in fit)
        terms, coef = terms[terms < gram.n_candidates], coef[terms < gram.n_candidates]
        deviance = len(rows) * np.log(sse * float(gram.energy) + 1e-12) + self.cost[terms].sum()
        factors = self.dictionary.variables[self.dictionary.factors[terms]]
        return Polynomial(coef, factors, deviance)

    def residual(self, model: Polynomial, signals: np.ndarray) -> np.ndarray:
        """The measured output less its prediction from these signals, shape (samples,)."""
        padded, depth = self.padded(signals), self.dictionary.max_lag
        total = np.zeros(padded.shape[1] - depth)
        for product, factors in zip(model.coef, model.factors.tolist(), strict=True):
            for signal, lag in factors:
                if signal >= 0:
                    product = product * padded[signal, depth - lag :][: len(total)]
            total += product
        return self.measured[0] - total[self.layout[1] - depth]

    def robust_fit(self) -> RobustFit | None:
        """A fit without the suspects and then, if they dominate, without large residuals."""
        lost = np.array([suspect.odd | suspect.repeats for suspect in self.suspects])
        if len(rows := self.rows(lost)) < LEAST_ROWS:
            return None
        kept = np.ones(len(rows), bool)
        for _ in range(_REFITS):
            model = self.fit(self.cleaned, rows[kept])
            if (begun := self.records.age[rows] >= model.factors[..., 1].max()).mean() > 0.5:
                rows, kept = rows[begun], kept[begun]  # the others read an assumed past
            sizes = np.abs(self.residual(model, self.cleaned)[rows])
            noise = max(deviation(sizes), self.suspects[0].resolution / 2, 1e-9)
            large = kept & (sizes > _TRIMMED * noise)
            if (
                3 * sizes[large] @ sizes[large] < sizes[kept] @ sizes[kept]
                or kept.sum() < 2 * LEAST_ROWS
            ):
                break
            kept = sizes <= _TRIMMED * noise
        # A misfit's errors thin out gradually. Those beyond a gap are more suspects.
        ordered = np.sort(sizes)
        gaps = ordered[1:] > _GAP * ordered[:-1].clip(min=2 * noise)
        ordered = ordered[: gaps.argmax() + 1] if gaps.any() else ordered
        tail = ordered[int(_TAIL * (len(ordered) - 1))] / special.ndtri((1 + _TAIL) / 2)
        return RobustFit(model, max(noise, tail))
