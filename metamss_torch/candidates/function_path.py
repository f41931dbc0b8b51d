"""Greedy paths by one-step error, which pick nonlinear terms and tune their shapes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch

from ..fitting.shape_fitting import Fit, Rules, ShapeTuner
from ..records import Records, rows_of
from ..search.context import Context
from ..search.request import Request, term_cost
from ..solvers.qr import Triangle
from ..solvers.ragged import stacked
from ..solvers.regressors import Rows
from ..solvers.screen import Screen
from ..terms import Applied, Dictionary, Equation, Term
from ..terms.factor import Variable
from ..terms.offer import tunable

K = TypeVar("K")
_STEPS = 8  # the most terms that are added
_CLOSE = 12  # products that are kept from each of the first two steps, though they lost
_KINDS = 6  # of function that get two steps of tuning, before the best of them is tuned fully


@dataclass(frozen=True, eq=False)
class Path:
    """Where one search's terms are picked: beside the linear terms of its ``leading`` variables."""

    records: Records
    segments: np.ndarray
    depth: int  # the longest lag
    request: Request
    rules: Rules
    leading: Sequence[Variable]
    shapes: Sequence[Applied]  # on offer

    def first(self) -> Equation:
        """The least squares equation that the path begins with."""
        linear = [Term(), *(Term((variable,)) for variable in self.leading)]
        terms = [*dict.fromkeys([*linear, *self.request.include])]
        return Triangle.of(terms, self.records, rows_of(self.segments)).fit(terms)

    def offered(self, equation: Equation) -> Rows:
        """The candidates beside an equation, and then its own terms."""
        tuned = [factor.shape for term in equation.terms for factor in term.functions]
        pool = self._polynomials.with_functions(self.request.at_each_lag([*self.shapes, *tuned]))
        number, leading = pool.numbers, set(self.leading)
        partners = [number[variable] for variable in self.leading] * (self.request.degree > 1)
        functions = np.arange(pool.n_plain, len(pool.variables))
        leads = functions[[factor[:2] in leading for factor in pool.functions]]
        pairs = np.meshgrid(0, 0, functions), np.meshgrid(0, np.array(partners, np.int64), leads)
        rows = (np.reshape(grid, (3, -1)).T for grid in pairs)
        pool = replace(pool, factors=np.vstack([pool.factors, *rows])).extended(equation.terms)
        return Rows.of(self.records, rows_of(self.segments), pool)

    def score(self, error: float, terms: Sequence[Term]) -> float:
        """The evidence times the log of an error, plus the terms' costs."""
        return self.rules.evidence * np.log(error) + sum(term_cost(t, self.request) for t in terms)

    @cached_property
    def _polynomials(self) -> Dictionary:
        """The rivals of a function: every variable, and the leading ones' products to cubes."""
        names = self.records.names
        lags = {
            name: sorted(lag for signal, lag in self.leading if signal == name) for name in names
        }
        products = Dictionary.full(names, lags, min(self.request.degree, 3))
        linear = Dictionary.full(names, self.request.lags, 1)
        linear = replace(linear, factors=np.pad(linear.factors, ((0, 0), (2, 0))))
        return linear.extended(products.terms(np.flatnonzero(~products.linear)))


def picked(paths: Mapping[K, Path], context: Context) -> dict[K, list[Term]]:
    """The terms with functions that each path takes, and the products that came close."""
    sizes = {key: 3 * len(p.shapes) * p.records.signals.shape[1] for key, p in paths.items()}
    found: dict[K, list[Term]] = {}
    for group in context.fitting_memory(sizes):
        found |= zip(group, _followed([paths[key] for key in group], context), strict=True)
    return found


def _followed(paths: Sequence[Path], context: Context) -> list[list[Term]]:
    problems, rules = [(p.records, p.segments, p.depth) for p in paths], [p.rules for p in paths]
    tuner = ShapeTuner.by_one_step(problems, rules, context.device, context.pause)

    def price(search: int, term: Term) -> float:
        return term_cost(term, paths[search].request)

    def score(fit: Fit) -> float:
        return paths[fit.search].score(fit.error, fit.equation.terms)

    going = tuner.fitted([Fit(i, path.first()) for i, path in enumerate(paths)])
    best, close = dict(enumerate(going)), [list[Term]() for _ in paths]
    for _ in range(_STEPS):
        if not going or context.pause():
            break
        wider: list[Fit] = []
        for fit, ranked in zip(going, _ranked(paths, going, context), strict=True):
            close[fit.search] += [t for t in ranked if t.functions and t.degree > 1][:_CLOSE]
            wider += _hopeful(paths[fit.search], fit, ranked, tuner.energy(fit))
        # A first guess at a scale says little, so several kinds are tuned.
        hopeful = sorted(tuner.tuned(tuner.fitted(wider), 2), key=score)
        steps = tuner.tuned([*{f.search: f._replace(fixed=()) for f in hopeful[::-1]}.values()])
        steps = [step for step in steps if score(step) < score(best[step.search])]
        going = tuner.pruned(
            steps, lambda search, term: 0.0 if term.linear else price(search, term)
        )
        best |= {fit.search: fit for fit in going}
    # Needless linear terms leave a scale ill determined.
    best |= {f.search: f for f in tuner.pruned([*filter(tuner.unknowns, best.values())], price)}
    found = []
    for fit, products in zip(tuner.simplified([*best.values()]), close, strict=True):
        terms = [term for term in fit.equation.terms if term.functions] + products[: 2 * _CLOSE]
        every = fit._replace(equation=Equation.of(dict.fromkeys(terms, 0.0)))
        found.append([*tuner.rounded(every).terms])
    return found


def _ranked(
    paths: Sequence[Path], fits: Sequence[Fit], context: Context
) -> list[dict[Term, float]]:
    """The candidates that promise most beside each fit, best first, with their gains."""
    each, found = [paths[fit.search].offered(fit.equation) for fit in fits], []
    own = [
        np.arange(len(r.dictionary))[-len(f.equation) :] for r, f in zip(each, fits, strict=True)
    ]
    models = stacked(own, -1), stacked([fit.equation.coef for fit in fits])
    screen = Screen(each, context.device, context.pause)
    gains = screen.gains(*(torch.as_tensor(part, device=context.device) for part in models))
    for fit, rows, gain in zip(fits, each, gains.cpu().numpy(), strict=True):
        order = np.argsort(-gain[: len(rows.dictionary) - len(fit.equation)], kind="stable")
        ranked = zip(rows.dictionary.terms(order[: 16 * _CLOSE]), gain[order], strict=False)
        allows, held = paths[fit.search].request.allows, set(fit.equation.terms)
        found.append({term: g for term, g in ranked if allows(term) and term not in held})
    return found


def _hopeful(path: Path, fit: Fit, ranked: dict[Term, float], energy: float) -> list[Fit]:
    """The fit with one more term, for the best term of each of the best few kinds."""

    def kind(term: Term) -> tuple:
        tuned = [factor.function for factor in term.functions if tunable(factor)]
        return (term.degree, *tuned) if tuned else ()

    kinds = {kind(term): term for term in reversed(ranked)}.values()
    terms = sorted(kinds, key=lambda t: path.score(max(1 - ranked[t] / energy, 1e-12), [t]))
    held = {factor.shape for term in fit.equation.terms for factor in term.functions}
    wider = (Equation.of(fit.equation.as_dict() | {term: 0.0}) for term in terms[:_KINDS])
    return [fit._replace(equation=equation, fixed=held) for equation in wider]
