"""The search of one setting, with any states and baseline.

A small pilot search finds the low-pass states and the levels, and the full search takes them as
given. A state's own equation may also be grown.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..engine.population import Model
from ..fitting.breaches import unmet_message
from ..fitting.compliance import complying, with_copies
from ..fitting.states import with_states
from ..model.core.definition import Definition
from ..records import Records
from ..search.candidates import KnowledgeUnmet
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request, term_cost
from ..terms import Term
from ..terms.state import States, state_names, states_in
from ..tuning.filters import may_grow, ranked_states, shortlisted
from ..tuning.functions import leading, screen_functions
from ..tuning.screening import NEAR
from .coupled import StateModel
from .levelling import as_seen_by, roughly_levelled
from .time_constants import TimeConstantTuner, merge_states

_SEEDS = 2  # states that an equation is grown from


class Searcher(Protocol):
    """The steps of a search that differ between measured outputs and labels."""

    @property
    def baseline(self) -> str | None:
        """The kind of level that the outputs have."""

    def search(self, records: Records, requests: Sequence[Request], method: Method) -> Outcome:
        """The models of one setting, with any states among the records' inputs."""

    def defined(self, model: Model, records: Records, states: States) -> Definition:
        """The full definition of a model's equations and states, given these records."""

    def tunes(self, method: Method) -> bool:
        """Whether this method moves the time constants on offer."""

    def tuner(self, records: Records, seen: Records, method: Method) -> TimeConstantTuner:
        """A tuner of time constants. ``seen`` are the records as the search saw them."""

    def grown(
        self, seen: Records, seeds: States, request: Request, method: Method
    ) -> list[StateModel]:
        """The model that each state leads to once its equation may have more terms."""

    def deviances(self, models: Sequence[Definition], records: Records) -> np.ndarray:
        """Twice the negative log of each model's likelihood, but for a constant; (models,)."""


@dataclass(frozen=True, eq=False)
class Passes:
    """The whole search of one setting on some records."""

    task: Searcher
    records: Records
    requests: Sequence[Request]
    method: Method

    def outcome(self) -> Outcome:
        """Search with each kind of state that the requests allow, and return the best outcome."""
        requests, kinds = self.requests, self.requests[0].state_kinds
        if not (requests[0].states or self.task.baseline):
            return self._searched(self.records, requests, (), self.method)
        seen, found = roughly_levelled(self.records, self.task.baseline), []
        if "low-pass" in kinds or not requests[0].states:
            outcome, seen = self._with_low_pass(seen)
            # A state can stand in for plain feedback, and fits as well as that.
            rival = "none" in kinds and self._fit(outcome).states
            found = [self._best([self._staged(0.8, seen, requests), outcome]) if rival else outcome]
        if "grown" in kinds and all(outcome.log_noise is None for outcome in found):
            found += self._grown(seen)
        return self._best(found) if found else self._staged(1, seen, requests)

    def _with_low_pass(self, seen: Records) -> tuple[Outcome, Records]:
        """The search with low-pass states, and the records less the levels that it took."""
        requests, baseline, outputs = self.requests, self.task.baseline, seen.outputs
        states = shortlisted(seen, requests, self._named, self.method)
        seen, fed_back = with_states(seen, states), any(requests[0].lags[y] for y in outputs)
        if baseline or self.task.tunes(self.method):
            # Without feedback or a level, least squares is already the best fit of a free run.
            rough = self._picks and not baseline
            narrowed = [*map(self._narrowed, outputs, requests)]
            pilot = self._staged(0.2, seen.knowing(None), narrowed, states, rough)
            seen, states = self._improved(pilot, seen)
        if requests[0].automatic_states and fed_back:  # which now does what the quick ones did
            states = tuple(state for state in states if state.time_constant > NEAR)
        outcome = self._staged(0.5, seen, requests, states)
        # A state that suited the pilot may be a little off, and calls for terms that mend it.
        if self._tunable(outcome) and (fed_back or outcome.log_noise is not None):
            seen, states = self._improved(outcome, seen)
            outcome = self._staged(0.7, seen, requests, states)
        seen = seen.without_inputs(set(seen.inputs) - set(self.records.inputs))
        return outcome if self._named else _renumbered(outcome, self.records), seen

    def _tunable(self, outcome: Outcome) -> bool:
        return bool(self._fit(outcome).states) and self.task.tunes(self.method)

    @property
    def _picks(self) -> bool:
        """Whether the pilot picks among automatic states."""
        return bool(self.requests[0].states) and self.requests[0].automatic_states

    def _narrowed(self, output: str, request: Request) -> Request:
        """The pilot's request: few lags, degree 2 at most and no functions, unless included."""
        # Feedback can imitate a state, or hide a wrong start, so a pilot that picks them has none.
        plain = request.without(self.records.noise + self.records.outputs * self._picks)
        kept = {variable for term in request.include for variable in term.variables}
        kept |= {*leading(self.records.focus(output), plain, self.method)}
        lags = {
            name: [k for k in allowed if (name, k) in kept]
            for name, allowed in request.lags.items()
        }
        degree = max([min(request.degree, 2), *(term.degree for term in request.include)])
        functions = request.functions if any(term.functions for term in request.include) else {}
        return replace(request, lags=lags, degree=degree, functions=functions)

    def _improved(self, outcome: Outcome, seen: Records) -> tuple[Records, States]:
        """The winner's states, tuned and merged; and the records with those, less its levels."""
        fit, records = self._fit(outcome), self.records
        if fit.states and self.task.tunes(self.method):
            tune = self.task.tuner(records, seen.knowing(None), self.method)
            fit = merge_states(tune([fit])[0], tune, self._cost, self._named)
        return as_seen_by(self.task.defined(fit.model, records, fit.states), records), fit.states

    def _grown(self, seen: Records) -> list[Outcome]:
        request, method = self.requests[0], self.method
        if not (request.states and may_grow(seen, method)):
            return []
        method.runner.progress.enter("growing a state", 1)
        best = (ranked_states(seen, request.states, method) or request.states)[:_SEEDS]
        seeds = tuple(state.named(*state_names([state.input], seen.names)) for state in best)
        blank = Outcome([], [], (True,), n_candidates=request.count, grown=True)
        return [
            blank._replace(models=[held], histories=[(np.exp(loss / 2),)], states=states)
            for model, states, loss in self.task.grown(seen, seeds, request, method)
            if (held := complying(model, with_states(seen, states), states, finished=True))
        ]

    def _best(self, outcomes: Sequence[Outcome]) -> Outcome:
        """The likeliest outcome after a charge for its terms, or the first of equals."""
        if len(outcomes) == 1:
            return outcomes[0]
        fits = [*map(self._fit, outcomes)]
        models = [self.task.defined(fit.model, self.records, fit.states) for fit in fits]
        charges = [self._cost * fit.size for fit in fits]
        return outcomes[int(np.argmin(self.task.deviances(models, self.records) + charges))]

    def _staged(
        self,
        until: float,
        seen: Records,
        requests: Sequence[Request],
        states: States = (),
        rough: bool = False,
    ) -> Outcome:
        """Run one of several searches, whose progress ends at the share ``until``."""
        self.method.runner.progress.enter("searching", until)
        method = replace(self.method, refine=False) if rough else self.method
        return method.together([functools.partial(self._searched, seen, requests, states)], 1)[0]

    def _searched(
        self, seen: Records, requests: Sequence[Request], states: States, method: Method
    ) -> Outcome:
        requests = screen_functions(seen, [request.reading(states) for request in requests], method)
        outcome = self.task.search(with_copies(seen, states), requests, method)
        models = [complying(model, seen, states, finished=True) for model in outcome.models]
        if not (held := [model for model in models if model]):
            raise KnowledgeUnmet(unmet_message(outcome.models[0], seen, states))
        return outcome._replace(models=held, n_candidates=requests[0].count, states=states)

    def _fit(self, outcome: Outcome) -> StateModel:
        model = tuple(equation.without(self.records.noise) for equation in outcome.models[0])
        return StateModel(model, states_in(model, outcome.states))

    @property
    def _named(self) -> set[str]:
        """The states that the user's own terms read."""
        terms = (term for request in self.requests for term in request.include + request.exclude)
        read = {name for term in terms for name, _ in term.variables}
        return read & {state.name for state in self.requests[0].states}

    @property
    def _cost(self) -> float:
        """The cost of one linear term."""
        request = self.requests[0]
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
