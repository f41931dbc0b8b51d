"""One search as its passes see it: less any levels, and with states among its inputs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..candidates.filters import shortlisted
from ..candidates.functions import leading
from ..candidates.screening import NEAR
from ..fitting.states import with_states
from ..records import Records
from ..search.context import Context
from ..search.outcome import Outcome, Search
from ..search.request import Request, term_cost
from ..terms import Term
from ..terms.state import States, state_names, states_in
from .coupled import StateModel


class View(NamedTuple):
    """A search, and the records that its next pass is given."""

    search: Search
    seen: Records
    states: States = ()  # that are among the inputs of those

    @property
    def request(self) -> Request:
        """The first output's request. All agree on the states."""
        return self.search.requests[0]

    def wants(self, kind: str) -> bool:
        """Whether states are on offer, and this may be made of them."""
        return bool(self.request.states) and kind in self.request.state_kinds

    @property
    def picks(self) -> bool:
        """Whether a pilot picks among automatic states."""
        return bool(self.request.states) and self.request.automatic_states

    @property
    def fed_back(self) -> bool:
        """Whether an equation may read an output."""
        return any(self.request.lags[output] for output in self.seen.outputs)

    @property
    def named(self) -> set[str]:
        """The states that the user's own terms read."""
        terms = (term for own in self.search.requests for term in own.include + own.exclude)
        read = {name for term in terms for name, _ in term.variables}
        return read & {state.name for state in self.request.states}

    @property
    def cost(self) -> float:
        """The cost of one linear term."""
        return term_cost(Term(), replace(self.request.reading(self.request.states), include=()))

    def winner(self, outcome: Outcome) -> StateModel:
        """The best model without its noise terms, and the states that it reads."""
        model = tuple(equation.without(self.seen.noise) for equation in outcome.models[0])
        return StateModel(model, states_in(model, outcome.states))

    def repeats(self, outcome: Outcome) -> bool:
        """Whether to search again: a state that suited the pilot may call for terms to mend it."""
        exact = outcome.log_noise is not None
        return bool(self.winner(outcome).states) and (self.fed_back or exact)

    def with_low_pass(self, context: Context) -> View:
        """The view with the best low-pass states on offer."""
        states = shortlisted(self.seen, self.search.requests, self.named, context)
        return View(self.search, with_states(self.seen, states), states)

    def without_quick_states(self) -> View:
        """The view without automatic states whose work feedback can do."""
        slow = tuple(state for state in self.states if state.time_constant > NEAR)
        return (
            self._replace(states=slow) if self.request.automatic_states and self.fed_back else self
        )

    def without_states(self) -> View:
        """The view with only the measured inputs."""
        added = set(self.seen.inputs) - set(self.search.records.inputs)
        return View(self.search, self.seen.without_inputs(added))

    def for_a_pilot(self, context: Context) -> View:
        """The view of a small search, which knows nothing of the plant."""
        records, requests = self.search
        pairs = zip(records.outputs, requests, strict=True)
        narrow = [self._narrowed(output, request, context) for output, request in pairs]
        return View(Search(records, narrow), self.seen.knowing(None), self.states)

    def _narrowed(self, output: str, request: Request, context: Context) -> Request:
        """A pilot's request: few lags, degree 2 at most and no functions, unless included."""
        # Feedback can imitate a state, or hide a wrong start, so a pilot that picks them has none.
        records = self.search.records
        plain = request.without(records.noise + records.outputs * self.picks)
        kept = {variable for term in request.include for variable in term.variables}
        kept |= {*leading(records.focus(output), plain, context)}
        lags = {name: [k for k in own if (name, k) in kept] for name, own in request.lags.items()}
        degree = max([min(request.degree, 2), *(term.degree for term in request.include)])
        functions = request.functions if any(term.functions for term in request.include) else {}
        return replace(request, lags=lags, degree=degree, functions=functions)

    def renumbered(self, outcome: Outcome) -> Outcome:
        """The outcome with the winner's states named first, quickest first, so folds compare."""
        if self.named:
            return outcome
        used, signals = states_in(outcome.models[0], outcome.states), self.search.records.names
        states = sorted(
            outcome.states, key=lambda s: (s not in used, signals.index(s.input), s.time_constant)
        )
        new = state_names([state.input for state in states], signals)
        names = {state.name: name for state, name in zip(states, new, strict=True)}
        models = [tuple(equation.renamed(names) for equation in model) for model in outcome.models]
        return outcome._replace(models=models, states=tuple(s.named(names[s.name]) for s in states))
