"""One output's equation from its records: the search, with offsets and noise terms handled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..engine.fixed import with_noise_terms
from ..engine.free_run import own_segments
from ..engine.noise import extended_least_squares, innovations
from ..engine.shortlist import FULL_GRAM_LIMIT
from ..records import Records, rows_of
from ..search.candidates import Candidates, Request, gather_candidates
from ..search.runner import Runner
from ..terms import Term
from ..terms.dictionary import count_candidates
from .judge import Judge
from .selection import Entry, Refine, Selection, Selector, ranked_by_free_run, select_as_published

_FAR = 2.0  # a mean this many standard deviations from zero is an offset
_CONSTANT_COST = 10.0  # centring forces the constant in; it is charged about as a linear term
_NOISE_ROUNDS = 2


@dataclass(frozen=True)
class Method:
    """How to search."""

    runner: Runner
    device: torch.device
    published: bool
    refine: Refine

    def candidates(self, records: Records, request: Request) -> Candidates:
        """The candidates for the records' first output."""
        if not self.published:
            return gather_candidates(records, request, self.device, self.runner.pause)
        count = count_candidates(request.lags, request.degree)
        if count > FULL_GRAM_LIMIT:
            raise ValueError(
                f"algorithm='published' starts each agent with half of the {count:,} candidate "
                f"terms, and takes at most {FULL_GRAM_LIMIT:,}. Lower the degree or the lags, or "
                "use algorithm='enhanced'."
            )
        return gather_candidates(records, request, self.device, whole=True)


def select_equation(records: Records, request: Request, method: Method) -> Selection:
    """Select the equation of the records' only output.

    Powers of a signal far from zero are nearly parallel, and what is sparse about its mean is
    dense in the signal itself. Such data are searched both as given and centred.
    """
    plain = _select(records, request, method)
    offsets = _offsets(records, request)
    include = tuple(dict.fromkeys((Term(), *request.include)))
    fits = len(include) <= (request.max_terms or len(include))
    if method.published or not (offsets and fits and request.allows(Term())):
        return plain
    centred = _select(records.centred(offsets), replace(request, include=include), method)
    entries = []
    for entry in centred.entries:
        equation = entry.equation.uncentred(offsets, records.outputs[0]).sorted()
        small = len(equation) <= (request.max_terms or len(equation))
        if small and all(map(request.allows, equation.terms)):
            entries.append(entry._replace(equation=equation, cost=entry.cost + _CONSTANT_COST))
    if not entries:
        return plain
    winner, loser = plain, replace(centred, entries=entries)
    if not _first_is_better(winner, loser, records):
        winner, loser = loser, winner
    return replace(winner, entries=winner.entries + loser.entries)


def _offsets(records: Records, request: Request) -> dict[str, float]:
    spreads, levels = np.nanstd(records.signals, axis=1), records.levels()
    return {
        name: float(level)
        for name, level, spread in zip(records.names, levels, spreads, strict=True)
        if abs(level) > _FAR * spread > 1e-13 * abs(level)
        and (name in records.outputs or len(request.lags.get(name, ())))
    }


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
    process = Selector(method.candidates(records, request.without(records.noise)), method.runner)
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
    best = selection.best
    wanted = dict.fromkeys([*request.include, *leader.terms])
    terms = [t for t in wanted if any(name in records.noise for name, _ in t.factors)]
    terms = terms[: (request.max_terms or len(wanted) + len(best.equation)) - len(best.equation)]
    equation = with_noise_terms(best.equation, terms, records).sorted()
    return replace(selection, entries=[best._replace(equation=equation), *selection.entries])


def _extended(entry: Entry, candidates: Candidates) -> Entry:
    records, equation = candidates.records, entry.equation
    if set(records.noise).isdisjoint(equation.signals):
        return entry
    equation, _ = extended_least_squares(equation.terms, records, candidates.segments)
    return entry._replace(equation=equation)
