"""Screening which terms with functions join an output's candidates, at which scales and knots.

Each function of each variable is offered alone. Its products are far too many, so `FunctionPath`
picks among them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..fitting.shape_fitting import OneStepFitter
from ..fitting.shapes import Spread, spreads_of
from ..records import Records
from ..records.runs import thinned
from ..search.context import Context
from ..search.request import Request, variables_of
from ..terms import Applied, Term
from ..terms.factor import Variable
from ..terms.functions import FUNCTIONS
from ..terms.offer import tunable
from .function_path import FunctionPath
from .screening import screen_lags

_ROWS = 2048
_LEADING, _NEAREST = 10, 3  # variables whose products are screened; so many are the shortest lags


def screen_functions(
    records: Records, requests: Sequence[Request], context: Context
) -> list[Request]:
    """Each output's request, with the terms that its functions make."""
    return [
        _screened(records.focus(output), request, context) if request.functions else request
        for output, request in zip(records.outputs, requests, strict=True)
    ]


def _screened(records: Records, request: Request, context: Context) -> Request:
    spreads = spreads_of(records, request.functions)
    shapes = [
        f
        for name, functions in request.functions.items()
        for f in spreads[name].starts(name, functions)
    ]
    request = replace(request, n_functions=len(request.at_each_lag(shapes)))
    picked = _picked(records, request.without(records.noise), shapes, spreads, context)
    factors = request.at_each_lag([*shapes, *(f.shape for term in picked for f in term.functions)])
    offered = [Term((factor,)) for factor in factors] + picked
    offered += [
        Term((f[:2], f)) for f in factors if FUNCTIONS[f.function].odd_power and not f.difference
    ]
    return replace(request, applied=tuple(filter(request.allows, dict.fromkeys(offered))))


def _picked(
    records: Records,
    request: Request,
    shapes: list[Applied],
    spreads: dict[str, Spread],
    context: Context,
) -> list[Term]:
    """The terms of the greedy paths, on enough rows to tune on."""
    every = variables_of(records.names, [request.lags])
    records, rows = records.excerpt(thinned(records.segments(every), _ROWS), every[:, 1].max())
    if not request.n_functions or len(rows) < 16:
        return []
    variables = leading(records, request, context)[: len(rows) // 4]
    fitter = OneStepFitter(records, rows)
    tuner = request.tuner(fitter, records.effective_rows(rows), spreads)
    path = FunctionPath(fitter, tuner, request, variables, context)
    picked = path.terms(shapes)
    # One smooth function beats the first of the hinges that together would beat it.
    smooth = any("scale" in tunable(f) for term in picked for f in term.functions)
    hinges = [shape for shape in shapes if FUNCTIONS[shape.function].shift == "knots"]
    return picked + (path.terms(hinges) if smooth and hinges else [])


def leading(records: Records, request: Request, context: Context) -> list[Variable]:
    """The few leading variables: those that a polynomial needs first, then the shortest lags."""
    every = sorted(((n, k) for n, lags in request.lags.items() for k in lags), key=lambda v: v[1])
    ranked = (
        screen_lags(records, request.lags, request.degree, context) if len(every) > _LEADING else []
    )
    return list(dict.fromkeys(ranked[: _LEADING - _NEAREST] + every))[:_LEADING]
