"""From records to the settings that a search compares: screen long lags, then grow the degree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..alerts import warn
from ..records import Records
from ..search.method import Method
from ..search.request import Request
from ..search.sharing import variables_of
from ..terms import Equation
from ..terms.factor import Variable
from .screening import CANDIDATES, screen

# How many lags of each signal, from its dead time on, and the degree.
_WINDOWS = ((4, 1), (10, 2), (5, 2), (2, 3), (3, 3), (4, 3), (7, 3))
# The setting with functions takes the first of these lag counts that gives few enough variables.
_FUNCTION_LAGS, _FUNCTION_VARIABLES = (4, 2, 1), 24
_LINEAR_LAGS = 10  # in the setting that knows no dead times


class Setting(NamedTuple):
    """Lagged signals, the most of them in a term, and whether functions of them are offered."""

    variables: frozenset[Variable]
    degree: int
    functions: bool = False

    @property
    def candidates(self) -> int:
        """How many polynomial terms it offers."""
        return math.comb(len(self.variables) + self.degree, self.degree)

    def lags(self, names: Iterable[str]) -> dict[str, list[int]]:
        """The lags of each of these signals."""
        return {name: sorted(k for n, k in self.variables if n == name) for name in names}

    def request(self, widest: Request, records: Records) -> Request:
        """One output's request, narrowed to this setting."""
        lags = {**widest.lags, **self.lags(records.outputs + records.inputs)}
        functions = widest.functions if self.functions else {}
        return replace(widest, lags=lags, degree=self.degree, functions=functions)


def settings_for(
    records: Records, widest: Sequence[Request], method: Method, fixed: Collection[str]
) -> list[Setting]:
    """Settings within each output's ``widest`` request, largest first.

    The ``fixed`` signals keep all their lags in each, as do the factors of included terms.
    """
    names = [name for name in records.outputs + records.inputs if name not in fixed]
    allowed, highest = {name: widest[0].lags[name] for name in names}, widest[0].degree
    forced = [term for request in widest for term in request.include]
    always = {f for term in forced for f in term.variables if f[0] not in records.noise}
    always |= {(name, lag) for name in fixed for lag in widest[0].lags[name]}
    lowest = max([1, *(term.degree for term in forced)])

    applies = any(term.functions for term in forced)

    def setting(variables: Iterable[Variable], degree: int) -> Setting:
        own = {(name, lag) for name, lag in variables if lag in allowed[name]}
        return Setting(frozenset(own | always), min(max(degree, lowest), highest), applies)

    def affordable(options: Iterable[Sequence[Variable]], degree: int) -> list[Setting]:
        fitting = (s for own in options if (s := setting(own, degree)).candidates <= CANDIDATES)
        return list(itertools.islice(fitting, 1))

    ranks = [screen(records.focus(output), allowed, highest, method) for output in records.outputs]
    matter = list(dict.fromkeys(v for row in itertools.zip_longest(*ranks) for v in row if v))
    relevant = [n for n in names if n in records.outputs or any(n == name for name, _ in matter)]
    for name in [n for n in names if n not in relevant]:
        if 2 * _rows(records, [setting(_window([name], {}, 1), 1)]) < _rows(records, []):
            warn(f"{name!r} is left out: its gaps would cost most rows, and it shows no effect.")
            names.remove(name)
    if relevant == [name for name in names if name in records.outputs]:
        relevant = names  # a slow plant's inputs may show in no single step
    dead = {n: min((k for name, k in matter if name == n), default=0) for n in records.inputs}
    found = []
    for order in (_LINEAR_LAGS, max((lag for _, lag in matter), default=0)):
        found += affordable((_window(own, {}, order) for own in (names, relevant)), 1)
    for order, degree in _WINDOWS:
        found += affordable((_window(own, dead, order) for own in (names, relevant)), degree)
    # Only these two can hold lags that lie far apart.
    neighbours = [(name, lag + step) for name, lag in matter for step in (-1, 1)]
    for own, degree in ((matter + _window(relevant, dead, 1), highest), (matter + neighbours, 2)):
        found += affordable((own[:n] for n in range(len(own), 0, -1)), degree)
    if widest[0].functions:
        windows = (_window(own, dead, n) for n in _FUNCTION_LAGS for own in (names, relevant))
        options = (setting(own, 2)._replace(functions=True) for own in windows)
        found += [own for own in options if len(own.variables) <= _FUNCTION_VARIABLES][:1]
    found = _with_enough_rows(records, setting(_window(names, {}, 1), 1), found)
    return sorted(found, key=lambda setting: -setting.candidates)


def _window(names: Sequence[str], dead: Mapping[str, int], order: int) -> list[Variable]:
    """So many lags of each signal from its dead time on, and the one before."""
    firsts = [max(dead.get(name, 0), 1) for name in names]
    return [(n, k) for n, f in zip(names, firsts, strict=True) for k in range(f - 1, f + order)]


def _rows(records: Records, settings: Sequence[Setting]) -> int:
    """How many rows all these settings can be fitted on."""
    variables = variables_of(records.names, [own.lags(records.names) for own in settings])
    return int(np.diff(records.segments(variables)).sum())


def _with_enough_rows(records: Records, least: Setting, settings: list[Setting]) -> list[Setting]:
    """The distinct settings whose lags together leave half the rows that the ``least`` does."""
    kept: list[Setting] = []
    rows = _rows(records, [least])
    for setting in sorted(dict.fromkeys(settings), key=lambda setting: len(setting.variables)):
        if setting.variables and _rows(records, [*kept, setting]) >= max(rows / 2, min(rows, 8), 1):
            kept.append(setting)
    return kept or [least]


def covering(
    settings: Sequence[Setting], model: Sequence[Equation], noise: Sequence[str]
) -> Setting:
    """The smallest of the settings that offers a model's terms, or else just what those need."""
    terms = [term for equation in model for term in equation.terms]
    variables = frozenset(f for term in terms for f in term.variables if f[0] not in noise)
    degree = max([1, *(term.degree for term in terms)])
    needs = Setting(variables, degree, any(term.functions for term in terms))
    offering = [
        s
        for s in settings
        if variables <= s.variables and degree <= s.degree and needs.functions <= s.functions
    ]
    return min(offering, key=lambda s: (s.functions, s.candidates), default=needs)
