"""The passes that a population of settings goes through, with any states and baseline.

A small pilot search finds the low-pass states and the levels, and the full search takes them as
given. A state's own equation may also be grown. Each pass takes all the searches that need it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..candidates.filters import may_grow, ranked_states
from ..candidates.functions import screen_functions
from ..candidates.gathering import KnowledgeUnmet
from ..fitting.breaches import unmet_message
from ..fitting.compliance import complying, with_copies
from ..fitting.states import with_states
from ..model.core.definition import Definition
from ..records import Records
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..solvers.population import Model
from ..terms.state import States, state_names
from .coupled import StateModel
from .growing import Seed
from .levelling import as_seen_by, roughly_levelled
from .time_constants import TimeConstantTuner, tune_and_merge
from .views import View, Views, for_pilots, with_low_pass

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
        views: Views,
        context: Context,
    ) -> TimeConstantTuner:
        """A tuner of these models' time constants."""

    def grown(self, seeds: Sequence[Seed], context: Context) -> list[StateModel | None]:
        """The model that each state leads to once its equation may have more terms."""

    def deviances(self, models: Sequence[Definition], records: Records) -> np.ndarray:
        """Twice the negative log of each model's likelihood, but for a constant; (models,)."""


def search_settings(task: Searcher, searches: Searches, context: Context) -> dict[Place, Outcome]:
    """The best outcome of each search, with each kind of state that its requests allow."""
    views = {
        p: View(own, roughly_levelled(own.records, task.baseline)) for p, own in searches.items()
    }

    def of(places: Iterable[Place]) -> Views:
        return {place: views[place] for place in places if not place.failures}

    low_pass = [place for place, view in views.items() if view.wants("low-pass")]
    first = [p for p, view in views.items() if p in low_pass or not view.request.states]
    views |= with_low_pass(of(low_pass), context)
    if piloted := first if task.baseline else low_pass * task.tunes(context):
        views |= _piloted(task, of(piloted), context.until(0.1))
    views |= {place: views[place].without_quick_states() for place in low_pass}
    found = _pass(task, of(first), context.until(0.7 if low_pass else 1))

    again = {p: own for p, own in found.items() if task.tunes(context) and views[p].repeats(own)}
    views |= _improved(task, again, views, context)
    found |= _pass(task, of(again), context.until(0.8))
    found |= {place: view.renumbered(found[place]) for place, view in of(low_pass).items()}
    views |= {place: views[place].without_states() for place in low_pass}

    # A state can stand in for plain feedback, and fits as well as that.
    doubted = [
        p for p in of(low_pass) if views[p].wants("none") and views[p].winner(found[p]).states
    ]
    for place, plain in _pass(task, of(doubted), context.until(0.85)).items():
        found[place] = _likeliest(task, views[place], [plain, found[place]])

    exact = [place for place, outcome in found.items() if outcome.log_noise is not None]
    growing = [place for place, view in views.items() if view.wants("grown") and place not in exact]
    for place, grown in _grown(task, of(growing), context).items():
        rivals = [found[place]] if place in found else []
        found[place] = _likeliest(task, views[place], rivals + grown)

    found |= _pass(task, of(place for place in views if place not in found), context.until(1))
    return {place: found[place] for place in of(searches)}


def _pass(task: Searcher, views: Views, context: Context) -> dict[Place, Outcome]:
    """Screen each view's functions and search it. Only models that keep to what is known stay."""
    if not views:
        return {}
    if any(view.request.functions for view in views.values()):
        context.progress.enter("screening functions", 0.15)
    given = [
        Search(seen, [own.reading(states) for own in search.requests])
        for search, seen, states in views.values()
    ]
    each, found = zip(views.items(), screen_functions(given, context), strict=True), {}
    searches = {p: Search(with_copies(view.seen, view.states), own) for (p, view), own in each}
    for place, outcome in task.search(searches, context).items():
        (_, seen, states), count = views[place], searches[place].requests[0].count
        models = [complying(model, seen, states, finished=True) for model in outcome.models]
        if held := [model for model in models if model]:
            found[place] = outcome._replace(models=held, n_candidates=count, states=states)
        else:
            place.failures.append(KnowledgeUnmet(unmet_message(outcome.models[0], seen, states)))
    return found


def _piloted(task: Searcher, views: Views, context: Context) -> Views:
    """Each view, `_improved` by a small search."""
    pilots = for_pilots(views, context)
    # Without feedback or a level, least squares is already the best fit of a free run.
    rough = any(view.picks for view in views.values()) and not task.baseline
    found = _pass(task, pilots, replace(context, refine=False) if rough else context)
    return _improved(task, found, views, context)


def _improved(
    task: Searcher, found: Mapping[Place, Outcome], views: Views, context: Context
) -> Views:
    """New views, with each winner's states tuned and merged, and less the levels that it leaves."""
    fits = {place: views[place].winner(outcome) for place, outcome in found.items()}
    if slow := {place: fit for place, fit in fits.items() if fit.states and task.tunes(context)}:
        costs, kept = {p: views[p].cost for p in slow}, {p: views[p].named for p in slow}
        fits |= tune_and_merge(slow, task.tuner(slow, views, context), costs, kept)
    improved = {}
    for place, (model, states, _) in fits.items():
        records = (search := views[place].search).records
        seen = as_seen_by(task.defined(model, records, states), records)
        improved[place] = View(search, seen, states)
    return improved


def _grown(task: Searcher, views: Views, context: Context) -> dict[Place, list[Outcome]]:
    """The outcomes that each search's best states lead to, once their equations are searched."""
    places, seeds, found = [], [], dict[Place, list[Outcome]]()
    views = {place: view for place, view in views.items() if may_grow(view.seen, context)}
    ranks = ranked_states([(view.seen, view.request.states) for view in views.values()], context)
    for (place, view), ranked in zip(views.items(), ranks, strict=True):
        for state in (ranked or view.request.states)[:_SEEDS]:
            named = state.named(*state_names([state.input], view.seen.names))
            places.append(place)
            seeds.append(Seed(named, view.seen, view.request))
    if seeds:
        context.progress.enter("growing a state", 1)
    for place, seed, fit in zip(places, seeds, task.grown(seeds, context), strict=True):
        if fit and (
            model := complying(fit.model, with_states(seed.records, fit.states), fit.states, True)
        ):
            history, count = (np.exp(fit.loss / 2),), seed.request.count
            outcome = Outcome([model], [history], (True,), n_candidates=count, grown=True)
            found.setdefault(place, []).append(outcome._replace(states=fit.states))
    return found


def _likeliest(task: Searcher, view: View, outcomes: Sequence[Outcome]) -> Outcome:
    """The likeliest outcome after a charge for its terms, or the first of equals."""
    if len(outcomes) == 1:
        return outcomes[0]
    fits, records = [*map(view.winner, outcomes)], view.search.records
    models = [task.defined(fit.model, records, fit.states) for fit in fits]
    charges = [view.cost * fit.size for fit in fits]
    return outcomes[int(np.argmin(task.deviances(models, records) + charges))]
