"""Screening which terms with functions join an output's candidates, at which scales and knots.

Each function of each variable is offered alone. Its products are far too many, so a greedy path
picks among them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..fitting.shapes import spreads_of
from ..records import Records
from ..records.runs import count_rows, thinned
from ..search.context import Context
from ..search.outcome import Search
from ..search.request import Request, variables_of
from ..terms import Applied, Term
from ..terms.factor import Variable
from ..terms.functions import FUNCTIONS
from ..terms.offer import tunable
from .function_path import Path, picked
from .screening import Lagged, screen_lags

_ROWS = 2048
_LEADING, _NEAREST = 10, 3  # variables whose products are screened; so many are the shortest lags


def screen_functions(searches: Sequence[Search], context: Context) -> list[list[Request]]:
    """Each search's requests, with the terms that their functions make."""
    every = {
        (i, o): _path(records.focus(records.outputs[o]), request)
        for i, (records, requests) in enumerate(searches)
        for o, request in enumerate(requests)
        if request.functions
    }
    rows = {key: count_rows(path.segments) for key, path in every.items()}
    paths = {key: p for key, p in every.items() if p.request.n_functions and rows[key] >= 16}
    variables = leading([(path.records, path.request) for path in paths.values()], context)
    for (key, path), own in zip([*paths.items()], variables, strict=True):
        paths[key] = replace(path, leading=own[: rows[key] // 4])
    terms = picked(paths, context)
    # One smooth function beats the first of the hinges that together would beat it.
    smooth = (k for k in terms if any("scale" in tunable(f) for t in terms[k] for f in t.functions))
    hinged = {
        key: replace(paths[key], shapes=hinges) for key in smooth if (hinges := _hinges(paths[key]))
    }
    for key, more in picked(hinged, context).items():
        terms[key] += more
    found = [[*requests] for _, requests in searches]
    for (i, o), path in every.items():
        found[i][o] = _offering(found[i][o], path.shapes, terms.get((i, o), []))
    return found


def _path(records: Records, request: Request) -> Path:
    """The path for one output, on enough rows to tune on, and as yet without leading variables."""
    spreads, each = spreads_of(records, request.functions), request.functions.items()
    shapes = [f for name, functions in each for f in spreads[name].starts(name, functions)]
    count = len(request.at_each_lag(shapes))
    request = replace(request, n_functions=count).without(records.noise)
    every = variables_of(records.names, [request.lags])
    depth = int(every[:, 1].max())
    records, rows = records.excerpt(thinned(records.segments(every), _ROWS), depth)
    rules = request.rules(records.effective_rows(rows), spreads)
    segments = records.lengths.cumsum()[:, None] - (records.lengths[:, None] - depth) * [1, 0]
    return Path(records, segments, depth, request, rules, [], shapes)


def _hinges(path: Path) -> list[Applied]:
    return [shape for shape in path.shapes if FUNCTIONS[shape.function].shift == "knots"]


def _offering(request: Request, shapes: Sequence[Applied], terms: list[Term]) -> Request:
    """The request with the picked terms, and with every function of theirs or on offer alone."""
    factors = request.at_each_lag([*shapes, *(f.shape for term in terms for f in term.functions)])
    offered = [Term((factor,)) for factor in factors] + terms
    offered += [
        Term((f[:2], f)) for f in factors if FUNCTIONS[f.function].odd_power and not f.difference
    ]
    applied = tuple(filter(request.allows, dict.fromkeys(offered)))
    return replace(request, n_functions=len(request.at_each_lag(shapes)), applied=applied)


def leading(each: Sequence[tuple[Records, Request]], context: Context) -> list[list[Variable]]:
    """Each search's few leading variables: those that a polynomial needs, then the nearest."""
    many = {
        i: Lagged(x, r.lags, r.degree) for i, (x, r) in enumerate(each) if r.n_variables > _LEADING
    }
    ranked, found = dict(zip(many, screen_lags([*many.values()], context), strict=True)), []
    for i, (_, request) in enumerate(each):
        every = [(name, lag) for name, lags in request.lags.items() for lag in lags]
        every.sort(key=lambda variable: variable[1])
        found.append([*dict.fromkeys(ranked.get(i, [])[: _LEADING - _NEAREST] + every)][:_LEADING])
    return found
