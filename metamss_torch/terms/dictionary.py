"""A list of terms as integer arrays, which is how the solvers read them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .factor import Applied, Factor
from .term import Term, term_of

MAX_CANDIDATES = 1_000_000


def count_products(lags: Mapping[str, Sequence[int]], degree: int) -> int:
    """How many products of up to ``degree`` lagged signals there are."""
    return math.comb(sum(map(len, lags.values())) + degree, degree)


def count_candidates(lags: Mapping[str, Sequence[int]], degree: int) -> int:
    """Count the products of up to ``degree`` lagged signals, and raise if there are too many."""
    n_variables, count = sum(map(len, lags.values())), count_products(lags, degree)
    if count > MAX_CANDIDATES:
        raise ValueError(
            f"{n_variables:,} lagged signals at degree {degree} make {count:,} candidate terms, "
            f"and the limit is {MAX_CANDIDATES:,}. Lower the degree, list fewer lags "
            "(such as xlag=[1, 2, 5, 10]) or leave out inputs."
        )
    return count


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Terms as products of variables: signals at a lag, or functions of them.

    Attributes
    ----------
    names : tuple of str
        The signals, in the order of the data's rows.
    variables : ndarray of shape (variables, 2)
        Signal number and lag. Variable 0 is the number one, written as signal -1.
    factors : ndarray of shape (terms, degree)
        Each term's variables in increasing order, padded in front with variable 0.
    functions : tuple of Applied
        What the last so many variables apply. The lags that they read are variables too.
    """

    names: tuple[str, ...]
    variables: np.ndarray
    factors: np.ndarray
    functions: tuple[Applied, ...] = ()

    @classmethod
    def full(
        cls, names: Sequence[str], lags: Mapping[str, Sequence[int]], degree: int
    ) -> Dictionary:
        """Every product of up to ``degree`` variables, by degree, the constant first."""
        count = count_candidates(lags, degree)
        variables = [(-1, 0)] + [(i, lag) for i, n in enumerate(names) for lag in lags.get(n, ())]
        products = itertools.combinations_with_replacement(range(len(variables)), degree)
        flat = np.fromiter(itertools.chain.from_iterable(products), np.int64, count * degree)
        return cls(tuple(names), np.array(variables, np.int64), flat.reshape(count, degree))

    @classmethod
    def of(cls, names: Sequence[str], terms: Sequence[Term]) -> Dictionary:
        """A dictionary of exactly these terms, in this order."""
        row = {name: i for i, name in enumerate(names)}
        variables = sorted({(row[n], lag) for t in terms for n, lag in t.variables} | {(-1, 0)})
        empty = cls(tuple(names), np.array(variables, np.int64), np.empty((0, 1), np.int64))
        return empty.extended(terms)

    def with_functions(self, functions: Iterable[Applied]) -> Dictionary:
        """A copy with one more variable for each of these functions that is new."""
        every = tuple(dict.fromkeys([*self.functions, *functions]))
        if not (new := [(self.names.index(f.name), f.lag) for f in every[len(self.functions) :]]):
            return self
        return replace(self, variables=np.vstack([self.variables, new]), functions=every)

    def extended(self, terms: Sequence[Term]) -> Dictionary:
        """A copy with these terms appended. The lags that they read must be among its variables."""
        wider = self.with_functions(f for term in terms for f in term.functions)
        number = wider.numbers
        degree = max([self.factors.shape[1], *(term.degree for term in terms)])
        rows = [
            [0] * (degree - t.degree) + sorted(map(number.__getitem__, t.factors)) for t in terms
        ]
        factors = np.zeros((len(self) + len(terms), degree), np.int64)
        factors[: len(self), degree - self.factors.shape[1] :] = self.factors
        factors[len(self) :] = rows or 0
        return replace(wider, factors=factors)

    @property
    def n_plain(self) -> int:
        """How many variables come before the functions."""
        return len(self.variables) - len(self.functions)

    @functools.cached_property
    def named(self) -> list[Factor]:
        """Each variable after the first, as a factor."""
        plain = self.variables[1 : self.n_plain].tolist()
        return [*((self.names[signal], lag) for signal, lag in plain), *self.functions]

    @functools.cached_property
    def numbers(self) -> dict[Factor, int]:
        """Each named factor's place among the variables."""
        return {factor: i for i, factor in enumerate(self.named, 1)}

    def products(self, rows: np.ndarray) -> list[tuple[Factor, ...]]:
        """Rows of ``factors`` in a form that does not depend on the rest of the dictionary."""
        named = self.named
        return [tuple([named[i - 1] for i in row if i]) for row in rows.tolist()]

    def __len__(self) -> int:
        return len(self.factors)

    def take(self, index: np.ndarray) -> Dictionary:
        """The terms that an index or mask selects."""
        return replace(self, factors=self.factors[index])

    def terms(self, index: Iterable[int]) -> tuple[Term, ...]:
        """The terms at these positions."""
        return tuple(map(term_of, self.products(self.factors[list(index)])))

    def find(self, term: Term) -> int | None:
        """The position of a term, if it is here."""
        number = self.numbers
        padding = self.factors.shape[1] - term.degree
        if padding < 0 or any(factor not in number for factor in term.factors):
            return None
        row = [0] * padding + sorted(number[factor] for factor in term.factors)
        found = np.flatnonzero((self.factors == row).all(axis=1))
        return int(found[0]) if found.size else None

    def reads(self, names: Iterable[str]) -> np.ndarray:
        """Which terms have a factor from these signals, shape (terms,)."""
        rows = [self.names.index(name) for name in names]
        return np.isin(self.signal, rows).sum(axis=1) > 0

    @property
    def signal(self) -> np.ndarray:
        """Each factor's signal, or -1 for padding, shape (terms, degree)."""
        return self.variables[self.factors, 0]

    @property
    def lag(self) -> np.ndarray:
        """Each factor's lag, shape (terms, degree)."""
        return self.variables[self.factors, 1]

    @property
    def degrees(self) -> np.ndarray:
        """Each term's degree, shape (terms,)."""
        return np.count_nonzero(self.factors, axis=1)

    @property
    def polynomial(self) -> np.ndarray:
        """Which terms apply no function, shape (terms,)."""
        return self.factors[:, -1] < self.n_plain

    @property
    def linear(self) -> np.ndarray:
        """Which terms are the constant or one lagged signal, shape (terms,)."""
        return (self.degrees <= 1) & self.polynomial

    @property
    def max_lag(self) -> int:
        """The longest lag of any variable."""
        return int(self.variables[:, 1].max())
