"""Screening of lags: a greedy search over long lags finds the variables that matter.

A full dictionary over every lag of every signal would be far too large. So the search starts with
each variable and its square, and with the products of the nearest few. It then offers the products
of what it has chosen with every other variable.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fitting.evidence import term_costs
from ..records import Records
from ..records.runs import count_rows, thinned
from ..search.context import Context
from ..search.request import variables_of
from ..solvers.least_squares import greedy_fit
from ..solvers.ragged import stacked
from ..solvers.regressors import Rows
from ..solvers.shortlist import ADDED, Listing, shortlists
from ..terms import Dictionary
from ..terms.factor import Variable

CANDIDATES = 700  # the most in a setting, and of each degree in the first pass here
MOST_SCREENED_ROWS, _TERMS = 4096, 16  # that are read, and chosen
NEAR, _DISTANT = 10, 3  # a term with a longer lag costs so many times as much
_ERROR_RATE = 0.01


def standardised(records: Records) -> Records:
    """The records about their means and of unit spread, with gaps bridged by straight lines."""
    signals, samples = records.signals - records.levels()[:, None], np.arange(records.lengths.sum())
    for row in signals:
        gaps = np.isnan(row)
        row[gaps] = 0 if gaps.all() else np.interp(samples[gaps], samples[~gaps], row[~gaps])
        row -= np.median(row) * (np.ptp(row) == 0)  # a constant leaves rounding behind
        row /= np.abs(row).max() or 1
        row /= row.std() or 1
    return replace(records, signals=signals)


class Lagged(NamedTuple):
    """Records, the lags of each signal that an output may read, and the highest degree."""

    records: Records
    lags: Mapping[str, Sequence[int]]
    degree: int


def screen_lags(each: Iterable[Lagged], context: Context) -> list[list[Variable]]:
    """For each search, the variables that best predict its first output one step ahead."""
    every = [*map(_first_offer, each)]
    offers = {i: rows for i, rows in enumerate(every) if rows}
    chosen = _greedy(offers, context)
    if not context.stop():
        nonlinear = (i for i in offers if chosen[i].shape[1] > 1)
        chosen |= _greedy({i: _second_offer(offers[i], chosen[i]) for i in nonlinear}, context)
    found: list[list[Variable]] = [[] for _ in every]
    for i, factors in chosen.items():
        named = offers[i].dictionary.products(factors)
        found[i] += dict.fromkeys(factor[:2] for term in named for factor in term)
    return found


def screen_outputs(each: Iterable[Lagged], context: Context) -> list[list[Variable]]:
    """`screen_lags` for records of any count of outputs, whose variables then take turns."""
    counts = []

    def alone() -> Iterator[Lagged]:  # one at a time, since each holds a copy of the signals
        for own in each:
            counts.append(len(own.records.outputs))
            yield from (own._replace(records=own.records.focus(y)) for y in own.records.outputs)

    ranks = iter(screen_lags(alone(), context))
    turns = (itertools.zip_longest(*itertools.islice(ranks, count)) for count in counts)
    return [list(dict.fromkeys(v for turn in own for v in turn if v)) for own in turns]


def _first_offer(own: Lagged) -> Rows | None:
    """Each variable, its square and the nearest few's products; unless nothing can be screened."""
    (records, _, degree), variables = own, variables_of(own.records.names, [own.lags])
    segments = records.segments(np.array([(-1, variables[:, 1].max())]))
    if count_rows(segments) < 8 or len(variables) == 1:
        return None
    every = np.arange(len(variables))
    nearest = every[np.argsort(variables[:, 1], kind="stable")]
    offered = [_padded(np.repeat(every[:, None], n, 1), degree) for n in (1, 2)[:degree]]
    offered += [_padded(_products(nearest, n), degree) for n in range(2, degree + 1)]
    dictionary = Dictionary(records.names, variables, _distinct(np.vstack(offered)))
    some = thinned(segments, MOST_SCREENED_ROWS)
    return Rows.of(*standardised(records).excerpt(some, dictionary.max_lag), dictionary)


def _second_offer(rows: Rows, chosen: np.ndarray) -> Rows:
    """The chosen terms, (terms, degree), and every variable times those and times their factors."""
    every, degree = np.arange(len(rows.dictionary.variables)), chosen.shape[1]
    singles = _padded(np.append(0, np.unique(chosen))[:, None], degree)
    stems = np.vstack([singles, chosen[chosen[:, 0] == 0]])
    grown = np.repeat(stems, len(every), 0)
    grown[:, 0] = np.tile(every, len(stems))
    factors = _distinct(np.vstack([chosen, np.sort(grown)]))
    return rows._replace(dictionary=replace(rows.dictionary, factors=factors))


def _distinct(factors: np.ndarray) -> np.ndarray:
    factors = factors[np.lexsort(factors.T[::-1])]
    return factors[np.diff(factors, axis=0, prepend=-1).any(axis=1)]


def _padded(factors: np.ndarray, degree: int) -> np.ndarray:
    return np.pad(factors, ((0, 0), (degree - factors.shape[1], 0)))


def _products(variables: np.ndarray, degree: int) -> np.ndarray:
    """The products of this degree of as many of the first variables as is affordable."""
    count = len(variables)
    while math.comb(count + degree - 1, degree) > CANDIDATES:
        count = min(count - 1, CANDIDATES)
    return np.array([*itertools.combinations_with_replacement(np.sort(variables[:count]), degree)])


def _greedy(offers: Mapping[int, Rows], context: Context) -> dict[int, np.ndarray]:
    """The significant terms of each forward path from the constant, in order; (terms, degree)."""
    listings, chosen = {i: _listing(rows) for i, rows in offers.items()}, {}
    sizes = {
        i: 3 * min(len(own.cost), len(own.start()) + ADDED) ** 2 for i, own in listings.items()
    }
    for group in context.fitting_memory(sizes):
        each = [listings[i] for i in group]
        lists, gram = shortlists(each, context.device, context.pause)
        assert gram is not None
        cost = stacked([np.append(o.cost[own], 0.0) for o, own in zip(each, lists, strict=True)])
        limits = [(1, min(2 * o.cap, max(len(o.rows.samples) - 2, 1)), o.cap) for o in each]
        paths = greedy_fit(gram, gram.rhs.new_tensor(cost), np.array(limits).T.copy())[0]
        for i, own, path in zip(group, lists, paths.cpu().numpy(), strict=True):
            chosen[i] = offers[i].dictionary.factors[own[path[path < len(own)]]]
    return chosen


def _listing(rows: Rows) -> Listing:
    dictionary, cost = rows.dictionary, term_costs(rows.dictionary, _ERROR_RATE)
    near = dictionary.lag.max(axis=1) <= NEAR
    cost[0] = 0
    cost[~near] *= _DISTANT
    first = dictionary.linear & near if len(dictionary) > CANDIDATES else None
    return Listing(rows, cost, 1, min(_TERMS, len(rows.samples) // 3), first)
