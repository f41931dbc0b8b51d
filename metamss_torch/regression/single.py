"""One output's equation from its records: the search, with offsets and noise terms handled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engine.fixed import with_noise_terms
from ..engine.free_run import own_segments
from ..engine.noise import extended_least_squares, innovations
from ..records import Records, rows_of
from ..search import centring
from ..search.candidates import Candidates, DependentInclude, Request
from ..search.method import Method
from ..terms import Equation
from .judge import Entry, Judge
from .selection import Selection, Selector, ranked_by_free_run, select_as_published

_NOISE_ROUNDS = 2


def select_equation(records: Records, request: Request, method: Method) -> Selection:
    """Select the equation of the records' only output, also about the signals' means."""
    plain = _select(records, request, method)
    offsets = centring.offsets(records, request)
    if method.published or not offsets:
        return plain
    try:
        centred = _select(records.centred(offsets), centring.with_constant(request), method)
    except DependentInclude:  # the included terms make a constant already
        return plain
    entries = [
        entry._replace(equation=equation, cost=entry.cost + centring.CONSTANT_COST)
        for entry in centred.entries
        if (equation := centring.restored(entry.equation, offsets, records.outputs[0], request))
    ]
    if not entries:
        return plain
    winner, loser = plain, replace(centred, entries=entries)
    if not _first_is_better(winner, loser, records):
        winner, loser = loser, winner
    return replace(winner, entries=winner.entries + loser.entries)


def _first_is_better(first: Selection, second: Selection, records: Records) -> bool:
    entries = [first.best, second.best]
    segments = own_segments([entry.equation for entry in entries], records)
    if first.by_one_step and second.by_one_step:
        rows = len(rows_of(segments))
        floor = 1e-26 * np.nansum(np.square(records.measured))
        errors = [np.square(innovations(e.equation, records, segments)).sum() for e in entries]
        scores = rows * np.log(np.fmax(errors, floor)) + [entry.cost for entry in entries]
        return bool(scores[0] <= scores[1] + 1e-2)
    judge = Judge.of(records, segments)
    evidence = max(judge.evidence((entry.equation,))[0] for entry in entries)
    return ranked_by_free_run(entries, judge, evidence)[0] is entries[0]


def _select(records: Records, request: Request, method: Method) -> Selection:
    if records.noise:
        return _select_with_noise(records, request, method)
    candidates = method.candidates(records, request)
    if method.published:
        return select_as_published(candidates, method.runner, request.error_rate)
    return Selector(candidates, method.runner).select(method.refine)


def _select_with_noise(records: Records, request: Request, method: Method) -> Selection:
    """Estimate the noise from a model without it, then search with it as one more signal."""
    plain = request.without(records.noise)
    forced = [term for term in request.include if term not in plain.include]
    if request.max_terms:
        plain = replace(plain, max_terms=max(request.max_terms - len(forced), 1))
    process = Selector(method.candidates(records, plain), method.runner)
    residual = innovations(process.leader().equation, records, process.candidates.segments)
    candidates = method.candidates(records.with_noise(records.noise, residual), request)
    for _ in range(_NOISE_ROUNDS):
        leader = Selector(candidates, method.runner).leader().equation
        _, records = extended_least_squares(leader.terms, candidates.records, candidates.segments)
        candidates = method.candidates(records, request)
    if method.published:
        selection: Selection | None = select_as_published(
            candidates, method.runner, request.error_rate
        )
    else:
        selection = Selector(candidates, method.runner).by_one_step()
    if selection is not None:
        return replace(selection, entries=[_extended(e, candidates) for e in selection.entries])
    # Noise is zero in a free run, so that search is blind to it. Its terms are added afterwards.
    selection = process.by_free_run(method.refine)
    found = [t for t in leader.terms if any(name in records.noise for name, _ in t.factors)]
    entries = []
    for entry in selection.entries:
        terms = list(dict.fromkeys(forced + found * (entry is selection.best)))
        own = entry.equation if len(forced) != request.max_terms else Equation.of({})
        terms = terms[: request.max_terms - len(own)] if request.max_terms else terms
        entries.append(entry._replace(equation=with_noise_terms(own, terms, records).sorted()))
    return replace(selection, entries=entries)


def _extended(entry: Entry, candidates: Candidates) -> Entry:
    records, equation = candidates.records, entry.equation
    if set(records.noise).isdisjoint(equation.signals):
        return entry
    equation, _ = extended_least_squares(equation.terms, records, candidates.segments)
    return entry._replace(equation=equation)
