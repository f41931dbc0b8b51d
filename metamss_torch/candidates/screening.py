"""Screening of lags: a greedy search over long lags finds the variables that matter.

A full dictionary over every lag of every signal would be far too large. So the search starts with
each variable and its square, and with the products of the nearest few. It then offers the products
of what it has chosen with every other variable.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..fitting.evidence import term_costs
from ..records import Records, rows_of
from ..records.runs import count_rows, thinned
from ..search.context import Context
from ..search.request import variables_of
from ..solvers.gram import gram_of
from ..solvers.least_squares import greedy_fit
from ..solvers.regressors import Rows
from ..solvers.shortlist import shortlist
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


def screen_lags(
    records: Records, lags: Mapping[str, Sequence[int]], degree: int, context: Context
) -> list[Variable]:
    """The variables that help to predict the only output one step ahead, best first."""
    variables = variables_of(records.names, [lags])
    segments = records.segments(np.array([(-1, variables[:, 1].max())]))
    if count_rows(segments) < 8 or len(variables) == 1:
        return []
    rows = Rows.of(
        standardised(records), rows_of(thinned(segments, MOST_SCREENED_ROWS)), context.device
    )
    every = np.arange(len(variables))
    nearest = every[np.argsort(variables[:, 1], kind="stable")]
    offered = [_padded(np.repeat(every[:, None], n, 1), degree) for n in (1, 2)[:degree]]
    offered += [_padded(_products(nearest, n), degree) for n in range(2, degree + 1)]
    dictionary = Dictionary(records.names, variables, np.vstack(offered))
    chosen = _greedy(rows, dictionary, context)
    if degree > 1 and not context.stop():
        singles = _padded(np.unique(chosen)[:, None], degree)
        stems = np.vstack(
            [_padded(np.zeros((1, 1), int), degree), singles, chosen[chosen[:, 0] == 0]]
        )
        grown = np.repeat(stems, len(every), 0)
        grown[:, 0] = np.tile(every, len(stems))
        dictionary = replace(dictionary, factors=np.vstack([chosen, np.sort(grown)]))
        chosen = _greedy(rows, dictionary, context)
    pairs = variables[chosen.ravel()].tolist()
    return list(dict.fromkeys((records.names[s], lag) for s, lag in pairs if s >= 0))


def _padded(factors: np.ndarray, degree: int) -> np.ndarray:
    return np.pad(factors, ((0, 0), (degree - factors.shape[1], 0)))


def _products(variables: np.ndarray, degree: int) -> np.ndarray:
    """The products of this degree of as many of the first variables as is affordable."""
    count = len(variables)
    while math.comb(count + degree - 1, degree) > CANDIDATES:
        count = min(count - 1, CANDIDATES)
    return np.array([*itertools.combinations_with_replacement(np.sort(variables[:count]), degree)])


def _greedy(rows: Rows, dictionary: Dictionary, context: Context) -> np.ndarray:
    """The significant terms of a forward path from the constant, in order; (terms, degree)."""
    factors = dictionary.factors[np.lexsort(dictionary.factors.T[::-1])]
    distinct = np.diff(factors, axis=0, prepend=-1).any(axis=1)
    dictionary, gram, stop = (
        replace(dictionary, factors=factors[distinct]),
        None,
        context.pause,
    )
    cost, cap = term_costs(dictionary, _ERROR_RATE), min(_TERMS, len(rows.samples) // 3)
    cost[0] = 0
    near = dictionary.lag.max(axis=1) <= NEAR
    cost[~near] *= _DISTANT
    if len(dictionary) > CANDIDATES:
        listed, gram = shortlist(rows, dictionary, cost, 1, cap, stop, dictionary.linear & near)
        dictionary, cost = dictionary.take(listed), cost[listed]
    gram = gram or gram_of(rows, dictionary, stop)
    costs = torch.as_tensor(np.append(cost, 0.0), device=rows.device)
    steps = min(2 * cap, max(len(rows.samples) - 2, 1))
    return dictionary.factors[greedy_fit(gram, costs, 1, steps, cap)[0].cpu().numpy()]
