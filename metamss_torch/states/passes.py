"""The passes that a population of settings goes through, with any states and baseline.

A small pilot search finds the low-pass states and the levels, and the full search takes them as
given. A state's own equation may also be grown. Each pass takes all the searches that need it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..candidates.filters import may_grow, ranked_states, shortlisted
from ..candidates.functions import leading, screen_functions
from ..candidates.gathering import KnowledgeUnmet
from ..candidates.screening import NEAR
from ..fitting.breaches import unmet_message
from ..fitting.compliance import complying, with_copies
from ..fitting.states import with_states
from ..model.core.definition import Definition
from ..records import Records
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..search.request import Request, term_cost
from ..solvers.population import Model
from ..terms import Term
from ..terms.state import States, state_names, states_in
from .coupled import StateModel
from .growing import Seed
from .levelling import as_seen_by, roughly_levelled
from .time_constants import TimeConstantTuner, tune_and_merge

_SEEDS = 2  # states that an equation is grown from
Searches = Mapping[Place, Search]


class Searcher(Protocol):
    """The steps of a search that differ between measured outputs and labels."""

    @property
    def baseline(self) -> str | None:
        """The kind of level that the outputs have."""

    def search(self, searches: Searches, context: Context) -> dict[Place, Outcome]:
        """The models of each setting, with any states among the records' inputs."""

    def defined(self, model: Model, records: Records, states: States) -> Definition:
        """The full definition of a model's equations and states, given these records."""

    def tunes(self, context: Context) -> bool:
        """Whether the time constants on offer are moved."""

    def tuner(
        self,
        fits: Mapping[Place, StateModel],
        searches: Searches,
        seen: Mapping[Place, Records],
        context: Context,
    ) -> TimeConstantTuner:
        """A tuner of these models' time constants, given the records as their searches saw them."""

    def grown(self, seeds: Sequence[Seed], context: Context) -> list[StateModel | None]:
        """The model that each state leads to once its equation may have more terms."""

    def deviances(self, models: Sequence[Definition], records: Records) -> np.ndarray:
        """Twice the negative log of each model's likelihood, but for a constant; (models,)."""


class _View(NamedTuple):
    """Records as a pass sees them: less any levels, and with these states among their inputs."""

    records: Records
    states: States = ()


def search_settings(task: Searcher, searches: Searches, context: Context) -> dict[Place, Outcome]:
    """The best outcome of each search, with each kind of state that its requests allow."""
    kinds = {
        place: requests[0].state_kinds if requests[0].states else ()
        for place, (_, requests) in searches.items()
    }
    views = {
        p: _View(roughly_levelled(records, task.baseline)) for p, (records, _) in searches.items()
    }
    low_pass = [place for place in searches if "low-pass" in kinds[place]]
    for place in low_pass:
        states = shortlisted(
            views[place].records, searches[place].requests, _named(searches[place]), context
        )
        views[place] = _View(with_states(views[place].records, states), states)
    first = [place for place in searches if place in low_pass or not kinds[place]]
    hidden = first if task.baseline else low_pass * task.tunes(context)
    views |= _piloted(
        task, searches, {place: views[place] for place in hidden}, context.until(0.1 * bool(hidden))
    )
    for place in low_pass:
        if searches[place].requests[0].automatic_states and _fed_back(searches[place]):
            # Feedback now does what the quick states did.
            slow = tuple(state for state in views[place].states if state.time_constant > NEAR)
            views[place] = views[place]._replace(states=slow)

    found = _pass(
        task,
        searches,
        {place: views[place] for place in first},
        context.until(0.7 if any(kinds.values()) else 1),
    )
    again = {
        p: own for p, own in found.items() if task.tunes(context) and _repeats(own, searches[p])
    }
    views |= _improved(task, searches, again, views, context)
    found |= _pass(task, searches, {place: views[place] for place in again}, context.until(0.8))
    for place in {*low_pass} & found.keys():
        records, seen = searches[place].records, views[place].records
        views[place] = _View(seen.without_inputs(set(seen.inputs) - set(records.inputs)))
        found[place] = (
            found[place] if _named(searches[place]) else _renumbered(found[place], records)
        )

    # A state can stand in for plain feedback, and fits as well as that.
    doubted = [
        p for p, own in found.items() if "none" in kinds[p] and _winner(own, searches[p]).states
    ]
    for place, plain in _pass(
        task, searches, {p: views[p] for p in doubted}, context.until(0.85)
    ).items():
        found[place] = _likeliest(task, searches[place], [plain, found[place]])

    inexact = [
        p
        for p in searches
        if "grown" in kinds[p] and (p not in found or found[p].log_noise is None)
    ]
    for place, grown in _grown(
        task, searches, {p: views[p] for p in inexact if not p.failures}, context
    ).items():
        found[place] = _likeliest(
            task, searches[place], [*filter(None, [found.get(place)]), *grown]
        )
    left = {
        place: view for place, view in views.items() if place not in found and not place.failures
    }
    found |= _pass(task, searches, left, context.until(1))
    return {place: found[place] for place in searches if not place.failures}


def _pass(
    task: Searcher, searches: Searches, views: Mapping[Place, _View], context: Context
) -> dict[Place, Outcome]:
    """Screen functions and search, for those that have a view; keep the models that comply."""
    if any(searches[place].requests[0].functions for place in views):
        context.progress.enter("screening functions", 0.15)
    screened, found = {}, {}
    for place, (seen, states) in views.items():
        if not place.failures:
            requests = [request.reading(states) for request in searches[place].requests]
            screened[place] = Search(
                with_copies(seen, states), screen_functions(seen, requests, context)
            )
    for place, outcome in (task.search(screened, context) if screened else {}).items():
        (seen, states), count = views[place], screened[place].requests[0].count
        if held := [
            *filter(None, (complying(m, seen, states, finished=True) for m in outcome.models))
        ]:
            found[place] = outcome._replace(models=held, n_candidates=count, states=states)
        else:
            place.failures.append(KnowledgeUnmet(unmet_message(outcome.models[0], seen, states)))
    return found


def _piloted(
    task: Searcher, searches: Searches, views: Mapping[Place, _View], context: Context
) -> dict[Place, _View]:
    """Each view, `_improved` by a small search that knows nothing of the plant."""
    narrow, picks = {}, False
    for place in views:
        records, requests = searches[place]
        own = _picks(requests[0])
        pairs, picks = zip(records.outputs, requests, strict=True), picks or own
        narrow[place] = Search(
            records, [_narrowed(records, y, request, own, context) for y, request in pairs]
        )
    # Without feedback or a level, least squares is already the best fit of a free run.
    rough = replace(context, refine=False) if picks and not task.baseline else context
    blind = {
        place: view._replace(records=view.records.knowing(None)) for place, view in views.items()
    }
    return _improved(task, searches, _pass(task, narrow, blind, rough), views, context)


def _picks(request: Request) -> bool:
    """Whether the pilot picks among automatic states."""
    return bool(request.states) and request.automatic_states


def _narrowed(
    records: Records, output: str, request: Request, picks: bool, context: Context
) -> Request:
    """A pilot's request: few lags, degree 2 at most and no functions, unless included."""
    # Feedback can imitate a state, or hide a wrong start, so a pilot that picks them has none.
    plain = request.without(records.noise + records.outputs * picks)
    kept = {variable for term in request.include for variable in term.variables}
    kept |= {*leading(records.focus(output), plain, context)}
    lags = {
        name: [k for k in allowed if (name, k) in kept] for name, allowed in request.lags.items()
    }
    degree = max([min(request.degree, 2), *(term.degree for term in request.include)])
    functions = request.functions if any(term.functions for term in request.include) else {}
    return replace(request, lags=lags, degree=degree, functions=functions)


def _improved(
    task: Searcher,
    searches: Searches,
    found: Mapping[Place, Outcome],
    views: Mapping[Place, _View],
    context: Context,
) -> dict[Place, _View]:
    """New views, with each winner's states tuned and merged, and with the levels that it leaves."""
    fits = {place: _winner(outcome, searches[place]) for place, outcome in found.items()}
    if slow := {place: fit for place, fit in fits.items() if fit.states and task.tunes(context)}:
        tune = task.tuner(
            slow, searches, {p: views[p].records.knowing(None) for p in slow}, context
        )
        costs, kept = ({place: of(searches[place]) for place in slow} for of in (_cost, _named))
        fits |= tune_and_merge(slow, tune, costs, kept)  # type: ignore[arg-type]
    each = ((place, fit, searches[place].records) for place, fit in fits.items())
    return {
        p: _View(as_seen_by(task.defined(fit.model, r, fit.states), r), fit.states)
        for p, fit, r in each
    }


def _grown(
    task: Searcher, searches: Searches, views: Mapping[Place, _View], context: Context
) -> dict[Place, list[Outcome]]:
    """The outcomes that each search's best states lead to, once their equations are searched."""
    places, seeds, found = [], [], dict[Place, list[Outcome]]()
    for place, (seen, _) in views.items():
        request = searches[place].requests[0]
        best = (
            (ranked_states(seen, request.states, context) or request.states)
            if may_grow(seen, context)
            else ()
        )
        for state in best[:_SEEDS]:
            places.append(place)
            seeds.append(Seed(state.named(*state_names([state.input], seen.names)), seen, request))
    if seeds:
        context.progress.enter("growing a state", 1)
    for place, (_, seen, request), fit in zip(
        places, seeds, task.grown(seeds, context), strict=True
    ):
        if fit and (
            held := complying(fit.model, with_states(seen, fit.states), fit.states, finished=True)
        ):
            outcome = Outcome(
                [held], [(np.exp(fit.loss / 2),)], (True,), n_candidates=request.count
            )
            found.setdefault(place, []).append(outcome._replace(states=fit.states, grown=True))
    return found


def _likeliest(task: Searcher, search: Search, outcomes: Sequence[Outcome]) -> Outcome:
    """The likeliest outcome after a charge for its terms, or the first of equals."""
    if len(outcomes) == 1:
        return outcomes[0]
    fits = [_winner(outcome, search) for outcome in outcomes]
    models = [task.defined(fit.model, search.records, fit.states) for fit in fits]
    charges = [_cost(search) * fit.size for fit in fits]
    return outcomes[int(np.argmin(task.deviances(models, search.records) + charges))]


def _winner(outcome: Outcome, search: Search) -> StateModel:
    """The best model without its noise terms, and the states that it reads."""
    model = tuple(equation.without(search.records.noise) for equation in outcome.models[0])
    return StateModel(model, states_in(model, outcome.states))


def _repeats(outcome: Outcome, search: Search) -> bool:
    """Whether to search again: a state that suited the pilot may call for terms that mend it."""
    exact = outcome.log_noise is not None
    return bool(_winner(outcome, search).states) and (_fed_back(search) or exact)


def _fed_back(search: Search) -> bool:
    return any(search.requests[0].lags[output] for output in search.records.outputs)


def _named(search: Search) -> set[str]:
    """The states that the user's own terms read."""
    terms = (term for request in search.requests for term in request.include + request.exclude)
    read = {name for term in terms for name, _ in term.variables}
    return read & {state.name for state in search.requests[0].states}


def _cost(search: Search) -> float:
    """The cost of one linear term."""
    request = search.requests[0]
    return term_cost(Term(), replace(request.reading(request.states), include=()))


def _renumbered(outcome: Outcome, records: Records) -> Outcome:
    """The outcome with the winner's states named first, quickest first, so that folds compare."""
    used = states_in(outcome.models[0], outcome.states)
    states = sorted(
        outcome.states, key=lambda s: (s not in used, records.names.index(s.input), s.time_constant)
    )
    new = state_names([state.input for state in states], records.names)
    names = {state.name: name for state, name in zip(states, new, strict=True)}
    models = [tuple(equation.renamed(names) for equation in model) for model in outcome.models]
    return outcome._replace(models=models, states=tuple(s.named(names[s.name]) for s in states))
