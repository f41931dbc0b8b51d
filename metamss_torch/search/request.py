"""What a user allows in one output's equation, and what terms cost across several such."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ..equations.evidence import function_cost
from ..equations.shape_fitting import Fitter, Tuner
from ..equations.shapes import Spread
from ..terms import Applied, Dictionary, Term
from ..terms.dictionary import count_candidates
from ..terms.factor import variables_in
from ..terms.offer import Functions, untuned

# Shares of the error rate. The first pass over a dictionary spends SCREENING. The second spends
# HEREDITY on the products of two of the first's linear terms, and OTHERS on all other candidates.
SCREENING, HEREDITY, OTHERS = 0.75, 0.6, 0.25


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

    @property
    def count(self) -> int:
        """How many terms are on offer, refusing too many."""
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
            own._replace(lag=k)
            for own in dict.fromkeys(shapes)
            for k in self.lags.get(own.name, ())
        )
        return [f for f in every if variables_in(f)[-1][1] in self.lags[f.name]]

    def tuner(self, fitter: Fitter, evidence: float, spreads: Mapping[str, Spread]) -> Tuner:
        """What tunes shapes within this request. Those in included terms stay as written."""
        written = {factor.shape for term in self.include for factor in term.functions}
        return Tuner(fitter, evidence, spreads, written, self.allows)

    def without(self, signals: Sequence[str]) -> Request:
        """The same request with these signals left out."""
        lags = {name: own for name, own in self.lags.items() if name not in signals}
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


def common_cost(requests: Sequence[Request]) -> Callable[[Sequence[Term], Request], np.ndarray]:
    """What terms that were found under one of these requests cost, as one choice among them all.

    A small dictionary asks less evidence of each term, which must not decide between settings. A
    tiny cost for its size settles ties. Costs are as in `Candidates.costs_of`.
    """
    variables = len({(name, k) for r in requests for name in r.lags for k in r.lags[name]})
    highest, rate = max(r.degree for r in requests), requests[0].error_rate
    counts = [max(math.comb(variables + d - 1, d), 1) for d in (1, *range(1, highest + 1))]
    costs = special.chdtri(1, rate / (highest * np.array(counts, dtype=float)))

    functions = max(r.n_functions * variables // max(r.n_variables, 1) for r in requests)

    def cost(terms: Sequence[Term], request: Request) -> np.ndarray:
        parents = {term.factors[0] for term in terms if term.linear and term.factors}
        by_heredity = special.chdtri(1, HEREDITY * rate / (math.comb(len(parents) + 1, 2) + 1))
        total = [1e-3 * np.log(request.count), 0.0]
        for term in (term for term in terms if term not in request.include):
            favoured = term.degree == 2 and parents.issuperset(term.factors)
            own = (
                function_cost(term, functions, variables, rate)
                if term.functions
                else costs[term.degree]
            )
            total[not term.linear] += min(own, by_heredity if favoured else np.inf)
        return np.array(total)

    return cost
