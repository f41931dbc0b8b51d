"""Noise terms: estimating the signal that they read, and fitting them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from ..candidates.table import Candidates
from ..fitting.coefficients import with_noise_terms
from ..fitting.noise import extended_least_squares, innovations
from ..records import Records
from ..search.context import Context, Place
from ..search.request import Request
from ..solvers.population import Model
from ..terms import Equation, Term
from .predictor import search_predictors
from .proposal import Proposal

_ROUNDS = 2


def terms_in(terms: Iterable[Term], records: Records) -> tuple[Term, ...]:
    """The terms that read a noise signal."""
    return tuple(t for t in terms if any(name in records.noise for name, _ in t.variables))


def process_request(request: Request, records: Records) -> Request:
    """The request for the process terms alone, with room kept for included noise terms."""
    plain, forced = request.without(records.noise), terms_in(request.include, records)
    if request.max_terms is None:
        return plain
    return replace(plain, max_terms=max(request.max_terms - len(forced), 1))


def with_noise_estimated(
    searches: Mapping[Place, tuple[Records, Request]], context: Context
) -> dict[Place, tuple[Records, Request]]:
    """The searches, with any noise estimated as a residual and improved along with the model."""
    noisy = {
        p: (r, request) for p, (r, request) in searches.items() if request.lags.keys() & r.noise
    }
    now = {
        place: (records, process_request(request, records))
        for place, (records, request) in noisy.items()
    }
    for turn in range(1 + _ROUNDS if noisy else 0):
        found, now = search_predictors(now, context, swarms=False)[0], {}
        for place, own in found.items():
            (leader,) = own.plain.fitted(own.structures[:1])
            records = own.plain.records
            segments = own.plain.segments
            if turn:
                records = extended_least_squares(leader.terms, records, segments)[1]
            else:
                records = records.with_noise(records.noise, innovations(leader, records, segments))
            now[place] = records, noisy[place][1]
    return {
        place: now.get(place, search) for place, search in searches.items() if not place.failures
    }


def refitted_with_noise(
    equations: list[Equation], candidates: Candidates, stop: Callable[[], bool] = lambda: False
) -> list[Equation]:
    """The equations, refitted by extended least squares if they have noise terms.

    Those that would need it after a ``stop`` are left out.
    """
    records, segments = candidates.records, candidates.segments
    return [
        extended_least_squares(e.terms, records, segments)[0] if terms_in(e.terms, records) else e
        for e in equations
        if not (terms_in(e.terms, records) and stop())
    ]


def with_noise_model(
    proposal: Proposal, predictor: Proposal | None, requests: Sequence[Request], records: Records
) -> Model:
    """A model with the included noise terms, and any of a predictor's that fit.

    Only an equation that was searched for along with its noise terms has them already.
    """
    model = list(proposal.model)
    for o, (equation, request) in enumerate(zip(proposal.model, requests, strict=True)):
        if not records.noise or (terms_in(equation.terms, records) and not proposal.refined[o]):
            continue
        found = equation.terms + (predictor.model[o].terms if predictor else ())
        forced, cap = terms_in(request.include, records), request.max_terms
        process = Equation.of({}) if len(forced) == cap else equation.without(records.noise)
        terms = list(dict.fromkeys(forced + terms_in(found, records)))[: cap and cap - len(process)]
        model[o] = with_noise_terms(process, terms, records.focus(records.outputs[o])).sorted()
    return tuple(model)
