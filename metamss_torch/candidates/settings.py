"""From records to the settings that a search compares: screen long lags, then grow the degree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..records import Records
from ..records.runs import count_rows
from ..search.context import Context
from ..search.request import Request, variables_of
from ..terms.factor import Variable
from .feedback import answering_inputs
from .filters import may_grow
from .reach import reach_of
from .screening import CANDIDATES, NEAR, Lagged, screen_outputs

# Settings of so many lags of each signal from its dead time on, and of this degree.
_WINDOWS = ((2, 2), (10, 2), (2, 3), (7, 3))
# By their numbers: the linear setting of distant lags, that of just the lags that the screen chose,
# and the smallest window.
DISTANT, _SCREENED, SMALLEST = 1, 2, 3
_FUNCTION_LAGS, _FUNCTION_VARIABLES = 4, 24  # the most in the setting with functions


class Setting(NamedTuple):
    """Lagged signals, the most of them in a term, and whether functions and states are offered."""

    variables: frozenset[Variable]
    degree: int
    functions: bool = False
    states: str = ""  # the kind that is searched for, if any
    dense: str = ""  # as in `Request`

    @property
    def candidates(self) -> int:
        """The number of polynomial terms that the setting offers."""
        return math.comb(len(self.variables) + self.degree, self.degree)

    def lags(self, names: Iterable[str]) -> dict[str, list[int]]:
        """The lags of each of these signals."""
        return {name: sorted(k for n, k in self.variables if n == name) for name in names}

    def rows(self, records: Records) -> int:
        """The number of rows that the setting can be fitted on."""
        return count_rows(records.segments(variables_of(records.names, [self.lags(records.names)])))

    def request(self, widest: Request, names: Iterable[str]) -> Request:
        """One output's request, narrowed to this setting."""
        lags = {**widest.lags, **self.lags(names)}
        if self.dense:
            return replace(widest, lags=lags, states=(), dense=self.dense)
        functions = widest.functions if self.functions else {}
        read = {name for name, _ in self.variables}
        offered = (s for s in widest.states if s.input in read or not widest.automatic_states)
        states = tuple(offered) if self.states else ()
        return replace(
            widest,
            lags=lags,
            degree=self.degree,
            functions=functions,
            states=states,
            state_kinds=(self.states or "low-pass",),
        )


class Plan(NamedTuple):
    """The settings that some records suggest."""

    settings: list[Setting]
    widest: list[Request]  # for each output, all that they were drawn up within
    names: tuple[str, ...]  # of the measured signals
    answering: dict[str, str]  # inputs that lose their lag 0, and the outputs that they answer
    gappy: list[str]  # inputs that are left out
    idle: frozenset[int] = frozenset()  # the numbers of settings that are not worth a search
    deferred: frozenset[int] = frozenset()  # and of those that are not, if dense ones win by far

    @property
    def distinct(self) -> list[int]:
        """The numbers of the settings to search, which differ, in their order.

        The screen's own comes first, as the best guess for a fit that is cut short.
        """
        unwanted = self.idle | self.deferred
        numbers = (n for n in (_SCREENED, *range(len(self.settings))) if n not in unwanted)
        return [*map(self.settings.index, dict.fromkeys(self.settings[n] for n in numbers))]

    def requests(self, number: int) -> list[Request]:
        """Each output's request at one setting."""
        return [self.settings[number].request(widest, self.names) for widest in self.widest]


def draw_up_settings(
    each: Sequence[Records],
    allowed: Sequence[Request],
    max_lag: int | None,
    labels: bool,
    context: Context,
) -> list[Plan]:
    """Plan each of some records' settings, by screening within what the user allows.

    The lags of ``labels`` are given.
    """
    names, fixed = each[0].outputs + each[0].inputs, each[0].outputs if labels else ()
    answering, offers = [{} if labels else answering_inputs(records) for records in each], []
    for records, own in zip(each, answering, strict=True):
        reach, later = reach_of(records, max_lag), {*records.outputs, *own}
        last = {name: min(reach, allowed[0].lags[name][-1]) for name in names if name not in fixed}
        lags = {name: range(int(name in later), lag + 1) for name, lag in last.items()}
        offers.append(Lagged(records, lags, allowed[0].degree))
    plans = []
    for offer, matter, own in zip(offers, screen_outputs(offers, context), answering, strict=True):
        widest = [replace(request, lags={**request.lags, **offer.lags}) for request in allowed]
        settings, gappy = _settings(offer.records, widest, matter, context, fixed)
        plans.append(Plan(settings, widest, names, own, gappy))
    return plans


def _settings(
    records: Records,
    widest: Sequence[Request],
    matter: list[Variable],
    context: Context,
    fixed: Collection[str],
) -> tuple[list[Setting], list[str]]:
    """The settings within each output's ``widest`` request, and the inputs that are left out.

    The variables that ``matter`` are the screen's.
    Any records give as many, by the same recipes in the same order, and some may be alike. The
    ``fixed`` signals keep all their lags in each, as do the factors of included terms.
    """
    names = [name for name in records.outputs + records.inputs if name not in fixed]
    allowed, highest = {name: widest[0].lags[name] for name in names}, widest[0].degree
    forced = [term for request in widest for term in request.include]
    read = {variable for term in forced for variable in term.variables}
    always = {(name, lag) for name, lag in read if name in records.outputs + records.inputs}
    slow = "low-pass" * any((state.name, 1) in read for state in widest[0].states)
    always |= {(name, lag) for name in fixed for lag in widest[0].lags[name]}
    lowest, applies = max([1, *(t.degree for t in forced)]), any(t.functions for t in forced)

    def setting(variables: Iterable[Variable], degree: int) -> Setting:
        offered = {(name, lag) for name, lag in variables if lag in allowed[name]}
        return Setting(
            frozenset(offered | always), min(max(degree, lowest), highest), applies, slow
        )

    needed = {*records.outputs, *(records.knowledge.driving if records.knowledge else ())}
    relevant = [n for n in names if n in needed or any(n == name for name, _ in matter)]
    gappy = [
        name
        for name in names
        if name not in relevant
        and 2 * setting(_window([name], {}, 1), 1).rows(records) < setting([], 1).rows(records)
    ]
    names = [name for name in names if name not in gappy]
    if relevant == [name for name in names if name in records.outputs]:
        relevant = names  # a slow plant's inputs may show in no single step
    dead = {n: min((k for name, k in matter if name == n), default=0) for n in records.inputs}
    least = setting(_window(names, {}, 1), 1)
    enough = max(least.rows(records) / 2, min(least.rows(records), 8))

    def first(options: Iterable[Sequence[Variable]], degree: int) -> Setting:
        """The first option that is affordable, and leaves half of the rows."""
        settings = (setting(variables, degree) for variables in options)
        affordable = (s for s in settings if s.variables and s.candidates <= CANDIDATES)
        return next((s for s in affordable if s.rows(records) >= enough), least)

    def window(order: int, degree: int, delays: Mapping[str, int]) -> Setting:
        """The setting with all affordable lags up to an order, of all or the relevant signals."""
        options = itertools.product(range(order, 0, -1), (names, relevant))
        return first((_window(some, delays, count) for count, some in options), degree)

    scattered = _window(relevant, dead, 1) + matter
    settings = [
        window(NEAR, 1, {}),
        # Only these two can hold lags that lie far apart.
        window(max([NEAR, *(lag for _, lag in matter)]), 1, {}),
        first((scattered[:n] for n in range(len(scattered), 0, -1)), highest),  # _SCREENED
        *(window(order, degree, dead) for order, degree in _WINDOWS),
    ]
    if widest[0].functions:
        order = min(_FUNCTION_LAGS, _FUNCTION_VARIABLES // max(len(relevant), 1) - 1)
        settings.append(window(max(order, 1), 2, dead)._replace(functions=True))
    if widest[0].states:
        # Without feedback, a model cannot run away.
        near = window(2, 3, dead)
        inputs = frozenset(v for v in near.variables if v[0] not in records.outputs or v in always)
        settings.append(near._replace(variables=inputs, states="low-pass"))
        settings.append(window(5, 2, dead)._replace(states="low-pass"))
        if widest[0].automatic_states and may_grow(records, context):
            settings.append(window(4, 2, dead)._replace(states="grown", functions=True))
    return settings, gappy


def _window(names: Sequence[str], dead: Mapping[str, int], order: int) -> list[Variable]:
    """Each signal at ``order`` lags from its dead time on, and at the lag before."""
    firsts = [max(dead.get(name, 0), 1) for name in names]
    return [(n, k) for n, f in zip(names, firsts, strict=True) for k in range(f - 1, f + order)]
