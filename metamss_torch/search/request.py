"""What a user allows in one output's equation, and what its terms cost."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ..fitting.evidence import function_cost
from ..fitting.shape_fitting import Rules
from ..fitting.shapes import Spread
from ..terms import Applied, Dictionary, Term
from ..terms.dictionary import count_candidates
from ..terms.factor import variables_in
from ..terms.offer import Functions, untuned
from ..terms.state import States

# Shares of the error rate. The first pass over a dictionary spends SCREENING. The second spends
# HEREDITY on the products of two of the first's linear terms, and OTHERS on all other candidates.
SCREENING, HEREDITY, OTHERS = 0.75, 0.6, 0.25


def variables_of(names: Sequence[str], each: Iterable[Mapping[str, Sequence[int]]]) -> np.ndarray:
    """The constant, then every (signal, lag) in any of these lags by name; (variables, 2)."""
    pairs = {(names.index(name), lag) for lags in each for name in lags for lag in lags[name]}
    return np.array([(-1, 0), *sorted(pairs)])


@dataclass(frozen=True)
class Request:
    """What a user allows in one output's equation."""

    lags: Mapping[str, Sequence[int]]
    degree: int
    intercept: bool
    include: tuple[Term, ...]
    exclude: tuple[Term, ...]
    max_terms: int | None
    error_rate: float
    functions: Functions = field(default_factory=dict)
    # What screening makes of those: how many functions of a lagged signal it had, and its terms.
    n_functions: int = 0
    applied: tuple[Term, ...] = ()
    states: States = ()  # on offer, and not yet among the signals
    automatic_states: bool = False  # the user did not list them
    # What may be made of them: "low-pass" copies, one that is "grown", or "none" if that is better.
    state_kinds: tuple[str, ...] = ("low-pass",)
    dense: str = ""  # if every linear lag is kept: "plain", "selected", "bounded" or "ridge"

    @property
    def count(self) -> int:
        """The number of candidate terms. It raises an error if there are too many."""
        return count_candidates(self.lags, self.degree) + len(self.applied)

    @property
    def n_variables(self) -> int:
        """How many lagged signals there are."""
        return sum(map(len, self.lags.values()))

    def function_cost(self, term: Term) -> float:
        """What a term that applies a function costs."""
        return function_cost(term, self.n_functions, self.n_variables, self.error_rate)

    def objection(self, term: Term) -> str | None:
        """Why the lags, degree, functions and intercept do not make this term, if they do not."""
        for name, lag in term.variables:
            if name not in self.lags:
                return f"{name!r} is not among the signals {list(self.lags)}"
            if lag not in self.lags[name]:
                return f"lag {lag} of {name!r} is not among its lags"
        for name, _, function, *_ in term.functions:
            if function not in self.functions.get(name, ()):
                return f"functions does not list {function!r} for {name!r}"
        if term.degree > self.degree:
            return f"its degree is above {self.degree}"
        return None if term.factors or self.intercept else "intercept is False"

    def allows(self, term: Term) -> bool:
        """Whether a term may be a candidate. To exclude ``tanh(y(k-1))`` bars every scale of it."""
        excluded = self.exclude and {term, term.with_functions(untuned)} & set(self.exclude)
        return term in self.include or not (self.objection(term) or excluded)

    def at_each_lag(self, shapes: Iterable[Applied]) -> list[Applied]:
        """These functions of signals, at every lag that is allowed."""
        every = (
            shape.at(k) for shape in dict.fromkeys(shapes) for k in self.lags.get(shape.name, ())
        )
        return [f for f in every if variables_in(f)[-1][1] in self.lags[f.name]]

    def rules(self, evidence: float, spreads: Mapping[str, Spread]) -> Rules:
        """The rules for tuning scales and knots within this request. Included terms stay."""
        written = {factor.shape for term in self.include for factor in term.functions}
        return Rules(evidence, spreads, self.functions, written, self.allows)

    def reading(self, states: States) -> Request:
        """The request with these states among its signals. They take their inputs' functions."""
        lags = {**self.lags, **{state.name: [1] for state in states}}
        more = {s.name: self.functions[s.input] for s in states if s.input in self.functions}
        return replace(self, lags=lags, functions={**self.functions, **more}, states=())

    def without(self, signals: Sequence[str]) -> Request:
        """A copy of the request with these signals left out."""
        lags = {name: signal_lags for name, signal_lags in self.lags.items() if name not in signals}
        include, applied = (
            tuple(term for term in terms if all(name in lags for name, _ in term.variables))
            for terms in (self.include, self.applied)
        )
        return replace(self, lags=lags, include=include, applied=applied)

    def dictionary(self, names: Sequence[str]) -> Dictionary:
        """The candidates, with the forced ones first."""
        full = Dictionary.full(names, self.lags, self.degree)
        if applied := [*self.applied, *(term for term in self.include if term.functions)]:
            full = full.extended(list(dict.fromkeys(applied)))
        free = np.ones(len(full), dtype=bool)
        free[0] = self.intercept
        forced = [full.find(term) for term in self.include]
        free[[i for i in (*forced, *map(full.find, self.exclude)) if i is not None]] = False
        return full.take(np.concatenate([np.array(forced, dtype=np.int64), np.flatnonzero(free)]))


def term_cost(term: Term, request: Request) -> float:
    """What a term costs under a request, before there is a dictionary to count."""
    if term in request.include:
        return 0.0
    if term.functions:
        return request.function_cost(term)
    degree = max(term.degree, 1)
    count = math.comb(request.n_variables + degree - 1, degree)
    return float(special.chdtri(1, request.error_rate / (request.degree * count)))
