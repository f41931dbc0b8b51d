"""The terms that are on offer to a growing state's equation, and to its output's."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

from ..candidates.screening import NEAR
from ..fitting.shapes import spreads_of
from ..records import Records
from ..search.request import Request, term_cost
from ..terms import Applied, Term
from ..terms.functions import FUNCTIONS
from ..terms.state import State

Costs = dict[Term, float]

_ORDER = 3  # the lags of a state
_SIGNALS, _NEAREST = 4, 2  # that are in products and functions, and the lags of each there


def pools_for(seen: Records, seed: State, request: Request) -> tuple[Costs, Costs]:
    """The terms on offer to the state and to the output. ``seen`` has the state as an input."""
    request = request.reading((seed,))
    request = replace(request, lags={**request.lags, seed.name: range(1, _ORDER + 1)})
    # The output reads the state a sample late, which the state's own lags make up for.
    lags = sorted({max(lag - 1, 0) for lag in request.lags[seed.input]})[: _ORDER + 1] or [0]
    state_lags = {seed.name: request.lags[seed.name], seed.input: lags}
    free = replace(request, lags=state_lags, include=(), exclude=(), intercept=True)
    names = dict.fromkeys([seed.name, *seen.outputs, seed.input, *request.lags])
    return _pool(seen, free, [*state_lags]), _pool(
        seen, request, [n for n in names if request.lags[n]]
    )


def _pool(seen: Records, request: Request, names: Sequence[str]) -> Costs:
    """The signals' nearest lags, and products and functions of the first few signals."""
    first, shapes = names[:_SIGNALS], dict[tuple[str, str], Applied]()
    for name, spread in spreads_of(seen, [n for n in first if n in request.functions]).items():
        # One shape of each function will do, as a state's own scale and offset are free.
        for shape in spread.starts(name, request.functions[name]):
            function = FUNCTIONS[shape.function]
            if not (shape.difference or function.positive or function.shift == "knots"):
                shapes.setdefault((name, shape.function), shape.at(request.lags[name][0]))
    near = [(name, lag) for name in first for lag in request.lags[name][:_NEAREST]]
    terms = [Term(), *(Term(((name, lag),)) for name in names for lag in request.lags[name][:NEAR])]
    terms += map(Term, itertools.combinations_with_replacement(near, 2))
    terms += [Term((shape,)) for shape in shapes.values()]
    request = replace(request, n_functions=len(shapes))
    return {t: term_cost(t, request) for t in (*request.include, *filter(request.allows, terms))}
