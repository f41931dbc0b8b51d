"""One search as its passes see it: less any levels, and with states among its inputs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..candidates.filters import shortlisted
from ..candidates.functions import leading
from ..candidates.screening import NEAR
from ..fitting.states import with_states
from ..records import Records
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..search.request import Request, term_cost
from ..terms import Term
from ..terms.factor import Variable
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


Views = dict[Place, View]


def with_low_pass(views: Views, context: Context) -> Views:
    """Each view with the best low-pass states on offer."""
    offers = [(view.seen, view.request.states) for view in views.values()]
    best = shortlisted(offers, [view.named for view in views.values()], context)
    each = zip(views.items(), best, strict=True)
    return {p: View(view.search, with_states(view.seen, own), own) for (p, view), own in each}


def for_pilots(views: Views, context: Context) -> Views:
    """Each view for a small search, which knows nothing of the plant."""
    # Feedback can imitate a state, or hide a wrong start, so a pilot that picks them has none.
    plain = [
        (records.focus(output), request.without(records.noise + records.outputs * view.picks))
        for view in views.values()
        for records, requests in [view.search]
        for output, request in zip(records.outputs, requests, strict=True)
    ]
    variables, pilots = iter(leading(plain, context)), {}
    for place, ((records, requests), seen, states) in views.items():
        narrow = [_narrowed(request, next(variables)) for request in requests]
        pilots[place] = View(Search(records, narrow), seen.knowing(None), states)
    return pilots


def _narrowed(request: Request, variables: list[Variable]) -> Request:
    """A pilot's request: these variables, degree 2 at most and no functions, unless included."""
    kept = {*variables, *(variable for term in request.include for variable in term.variables)}
    lags = {name: [k for k in own if (name, k) in kept] for name, own in request.lags.items()}
    degree = max([min(request.degree, 2), *(term.degree for term in request.include)])
    functions = request.functions if any(term.functions for term in request.include) else {}
    return replace(request, lags=lags, degree=degree, functions=functions)
