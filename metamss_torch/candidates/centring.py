"""Searching about the signals' means.

Powers of a signal far from zero are nearly parallel, and what is sparse about its mean is dense
in the signal itself. Such data are searched both as given and centred.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..fitting.shapes import FAR
from ..records import Records
from ..search.request import Request
from ..terms import Applied, Equation, Term


def with_constant(request: Request) -> Request:
    """The request with the constant forced in."""
    return replace(request, include=tuple(dict.fromkeys((Term(), *request.include))))


def _about(shift: Mapping[str, float], factor: Applied) -> Applied:
    """A function of the user's signal, rewritten as a function of the centred signal."""
    offset = 0.0 if factor.difference else shift.get(factor.name, 0.0)
    return factor._replace(shift=factor.shift - offset)


def centred_request(request: Request, shift: Mapping[str, float]) -> Request:
    """The request for a centred search, whose result will have a constant anyway."""
    include, applied = (
        tuple(term.with_functions(functools.partial(_about, shift)) for term in terms)
        for terms in (request.include, request.applied)
    )
    return with_constant(replace(request, include=include, applied=applied))


def offsets(records: Records, request: Request) -> dict[str, float]:
    """The means of the signals that are far from zero; none if there is no room for a constant."""
    forced = len(with_constant(request).include)
    if not request.allows(Term()) or forced > (request.max_terms or forced):
        return {}
    if records.knowledge and records.knowledge.bounds.get(records.outputs[0]):
        return {}  # multiplying out would change the coefficients that are bounded
    levels = records.levels()
    spreads = np.sqrt(replace(records, signals=(records.signals - levels[:, None]) ** 2).levels())
    return {
        name: float(level)
        for name, level, spread in zip(records.names, levels, spreads, strict=True)
        if abs(level) > FAR * spread > 1e-13 * abs(level)
        and (name in records.outputs or len(request.lags.get(name, ())))
    }


def restored(
    equation: Equation, shift: Mapping[str, float], output: str, request: Request
) -> Equation | None:
    """A centred equation in the user's units, unless that breaks the request's constraints."""
    if not shift:
        return equation
    given = {_about(shift, f): f for t in request.applied + request.include for f in t.functions}
    equation = equation.with_functions(given.__getitem__).uncentred(shift, output).sorted()
    small = len(equation) <= (request.max_terms or len(equation))
    return equation if small and all(map(request.allows, equation.terms)) else None
