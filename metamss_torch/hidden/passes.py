"""The search of one setting, with any states and baseline.

A small search finds the low-pass states and the levels, and the full one takes them as given.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..engine.population import Model
from ..equations.states import with_states
from ..model.definition import Definition
from ..records import Records
from ..search.method import Method
from ..search.outcome import Outcome
from ..search.request import Request, term_cost
from ..terms import Term
from ..terms.state import States, state_names, states_in
from ..tuning.filters import ranked_states, shortlisted
from ..tuning.functions import leading, screened
from .coupled import Fit
from .levelling import as_seen_by, roughly_levelled
from .time_constants import Tuner, merged

_SEEDS = int(os.environ.get("SEEDS", 2))  # states that an equation is grown from


class Searcher(Protocol):
    """What differs between measured outputs and labels."""

    @property
    def baseline(self) -> str | None:
        """The kind of level that the outputs have."""

    def search(self, records: Records, requests: Sequence[Request], method: Method) -> Outcome:
        """The models of one setting, with any states among the records' inputs."""

    def defined(self, model: Model, records: Records, states: States) -> Definition:
        """A model as these records make it."""

    def tuner(self, records: Records, seen: Records, method: Method) -> Tuner | None:
        """What tunes time constants. ``seen`` are the records as the search saw them."""

    def grown(self, seen: Records, seeds: States, request: Request, method: Method) -> list[Fit]:
        """The model that each state leads to once it may have more terms; none if it may not."""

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
        """The models of the best of the kinds that the requests allow."""
        request = self.requests[0]
        if not (request.states or self.task.baseline):
            return self._searched(self.records, self.requests, (), self.method)
        seen = roughly_levelled(self.records, self.task.baseline)
        if request.state_kinds == ("grown",):
            return self._best(self._grown(seen)) or self._staged(1, seen, self.requests, ())
        outcomes, seen = self._with_low_pass(seen)
        if "none" in request.state_kinds and self._fit(outcomes[0]).states:
            outcomes.insert(0, self._staged(0.9, seen, self.requests, ()))
        if "grown" in request.state_kinds and (outcomes[0].log_noise is None or len(outcomes) > 1):
            outcomes += self._grown(
                seen.without_inputs(set(seen.inputs) - set(self.records.inputs))
            )
        return self._best(outcomes) or outcomes[0]

    def _with_low_pass(self, seen: Records) -> tuple[list[Outcome], Records]:
        states = shortlisted(seen, self.requests, self._named, self.method)
        seen = with_states(seen, states)
        narrowed = [*map(self._narrowed, seen.outputs, self.requests)]
        seen, states = self._improved(self._staged(0.3, seen, narrowed, states), seen)
        outcome = self._staged(0.7, seen, self.requests, states)
        # Beside the plant's own equation, even a slightly wrong state calls for terms that mend it.
        if outcome.log_noise is not None and self._fit(outcome).states:
            seen, states = self._improved(outcome, seen)
            outcome = self._staged(0.8, seen, self.requests, states)
        return [outcome], seen

    def _improved(self, outcome: Outcome, seen: Records) -> tuple[Records, States]:
        """The winner's states, tuned and merged; and the records with those, less its levels."""
        fit, records = self._fit(outcome), self.records
        if fit.states and (tune := self.task.tuner(records, seen, self.method)):
            fit = merged(tune([fit])[0], tune, self._cost, self._named)
        fit = fit if self._named else _renumbered(fit, records)
        return as_seen_by(self.task.defined(fit.model, records, fit.states), records), fit.states

    def _grown(self, seen: Records) -> list[Outcome]:
        if len(self.requests) > 1:
            return []
        (request,), method = self.requests, self.method
        method.runner.progress.enter("growing a state", 1)
        best = (ranked_states(seen, request.states, method) or request.states)[:_SEEDS]
        seeds = tuple(s.named(*state_names([s.input], seen.names)) for s in best)
        return [
            Outcome(
                [fit.model],
                [(float(np.exp(fit.loss / 2)),)],
                (True,),
                n_candidates=request.count,
                states=fit.states,
                grown=True,
            )
            for fit in self.task.grown(seen, seeds, request, method)
        ]

    def _best(self, outcomes: Sequence[Outcome]) -> Outcome | None:
        """The likeliest, after a charge for its terms."""
        if len(outcomes) < 2:
            return next(iter(outcomes), None)
        fits = [*map(self._fit, outcomes)]
        models = [self.task.defined(fit.model, self.records, fit.states) for fit in fits]
        charges = [self._cost * fit.size for fit in fits]
        return outcomes[int(np.argmin(self.task.deviances(models, self.records) + charges))]

    def _staged(
        self, until: float, seen: Records, requests: Sequence[Request], states: States
    ) -> Outcome:
        """One of several searches, whose progress ends at this share of the whole."""
        self.method.runner.progress.enter("searching", until)
        work = functools.partial(self._searched, seen, requests, states)
        return self.method.together([work], 1)[0]

    @property
    def _named(self) -> set[str]:
        """The states that the user's own terms read."""
        terms = (term for request in self.requests for term in request.include + request.exclude)
        read = {name for term in terms for name, _ in term.variables}
        return read & {state.name for state in self.requests[0].states}

    @property
    def _cost(self) -> float:
        """That of a linear term."""
        request = self.requests[0]
        request = replace(request.reading(request.states), include=())
        return term_cost(Term(), request)

    def _searched(
        self, seen: Records, requests: Sequence[Request], states: States, method: Method
    ) -> Outcome:
        requests = screened(seen, [request.reading(states) for request in requests], method)
        outcome = self.task.search(seen, requests, method)
        return outcome._replace(n_candidates=requests[0].count, states=states)

    def _fit(self, outcome: Outcome) -> Fit:
        model = tuple(equation.without(self.records.noise) for equation in outcome.models[0])
        return Fit(model, states_in(model, outcome.states))

    def _narrowed(self, output: str, request: Request) -> Request:
        """A few lagged signals at degree 2 or less, without functions, and what is included."""
        plain = request.without(self.records.noise)
        kept = {variable for term in request.include for variable in term.variables}
        kept |= {*leading(self.records.focus(output), plain, self.method)}
        lags = {name: [k for k in own if (name, k) in kept] for name, own in request.lags.items()}
        degree = max([min(request.degree, 2), *(term.degree for term in request.include)])
        functions = request.functions if any(term.functions for term in request.include) else {}
        return replace(request, lags=lags, degree=degree, functions=functions)


def _renumbered(fit: Fit, records: Records) -> Fit:
    """With each input's states named from the quickest on, so that folds' terms compare."""
    states = sorted(fit.states, key=lambda s: (records.names.index(s.input), s.time_constant))
    new = state_names([state.input for state in states], records.names)
    names = {state.name: name for state, name in zip(states, new, strict=True)}
    model = tuple(equation.renamed(names) for equation in fit.model)
    return Fit(model, tuple(state.named(names[state.name]) for state in states))
