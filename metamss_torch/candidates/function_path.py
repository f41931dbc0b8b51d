"""A greedy path by one-step error, which picks nonlinear terms and tunes their shapes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..fitting.shape_fitting import FittedEquation, OneStepFitter, ShapeTuner
from ..search.context import Context
from ..search.request import Request, term_cost
from ..solvers.regressors import Rows
from ..solvers.shortlist import Screen
from ..terms import Applied, Dictionary, Equation, Term
from ..terms.factor import Variable
from ..terms.offer import tunable

_STEPS = 8  # the most terms that are added
_CLOSE = 12  # products that are kept from each of the first two steps, though they lost
_KINDS = 6  # of function that get two steps of tuning, before the best of them is tuned fully


def _kind(term: Term) -> tuple:
    tuned = [factor.function for factor in term.functions if tunable(factor)]
    return (term.degree, *tuned) if tuned else ()


@dataclass(frozen=True, eq=False)
class FunctionPath:
    """Stepwise selection beside the linear terms of the ``leading`` variables."""

    fitter: OneStepFitter
    tuner: ShapeTuner
    request: Request
    leading: Sequence[Variable]
    context: Context

    def terms(self, shapes: Sequence[Applied]) -> list[Term]:
        """The terms with functions that the path takes from these shapes, and close products."""
        linear = [Term(), *(Term((variable,)) for variable in self.leading)]
        (best,) = self.fitter.fit([Equation.of(dict.fromkeys([*linear, *self.request.include], 0))])
        close: list[Term] = []
        for _ in range(_STEPS):
            if self.context.pause():
                break
            ranked = self._ranked(best.equation, shapes)
            close += [term for term in ranked if term.functions and term.degree > 1][:_CLOSE]
            if not self._score(step := self._grown(best, ranked)) < self._score(best):
                break
            best = self.tuner.pruned(step, lambda term: 0.0 if term.linear else self._price(term))
        if self.tuner.unknowns(best.equation):  # needless linear terms leave a scale ill determined
            best = self.tuner.pruned(best, self._price)
        found = self.tuner.simplified(best).equation.terms
        return [term for term in found if term.functions] + close[: 2 * _CLOSE]

    def _ranked(self, equation: Equation, shapes: Sequence[Applied]) -> list[Term]:
        """The candidates that promise most beside the equation, best first."""
        tuned = [factor.shape for term in equation.terms for factor in term.functions]
        pool = self._polynomials.with_functions(self.request.at_each_lag([*shapes, *tuned]))
        number, leading = pool.numbers, set(self.leading)
        partners = [number[variable] for variable in self.leading] * (self.request.degree > 1)
        functions = np.arange(pool.n_plain, len(pool.variables))
        leads = functions[[factor[:2] in leading for factor in pool.functions]]
        pairs = np.meshgrid(0, 0, functions), np.meshgrid(0, np.array(partners, np.int64), leads)
        rows = (np.reshape(grid, (3, -1)).T for grid in pairs)
        pool = replace(pool, factors=np.vstack([pool.factors, *rows]))
        device, count, pool = self.context.device, len(pool), pool.extended(equation.terms)
        screen = Screen(
            Rows.of(self.fitter.records, self.fitter.rows, device), pool, self.context.pause
        )
        coef = torch.as_tensor(equation.coef, device=device)
        gains = screen.gains(np.arange(count, len(pool)), coef)[:count]
        terms = pool.terms(gains.argsort(descending=True, stable=True)[: 16 * _CLOSE].tolist())
        return [t for t in terms if self.request.allows(t) and t not in equation.terms]

    def _grown(self, best: FittedEquation, ranked: list[Term]) -> FittedEquation:
        """The equation with one more term. A first guess says little, so several are tuned."""
        kinds = {_kind(term): term for term in ranked[::-1]}
        wider = [Equation.of(best.equation.as_dict() | {term: 0.0}) for term in kinds.values()]
        hopeful = sorted(self.fitter.fit(wider), key=self._score)[:_KINDS]
        held = (factor.shape for term in best.equation.terms for factor in term.functions)
        newest = replace(self.tuner, fixed={*self.tuner.fixed, *held})
        stepped = min((newest.tuned(fit, 2) for fit in hopeful), key=self._score, default=best)
        return self.tuner.tuned(stepped)

    def _price(self, term: Term) -> float:
        return term_cost(term, self.request)

    def _score(self, fitted: FittedEquation) -> float:
        cost = sum(map(self._price, fitted.equation.terms))
        return float(self.tuner.evidence * np.log(fitted.error) + cost)

    @cached_property
    def _polynomials(self) -> Dictionary:
        """The rivals of a function: every variable, and the leading ones' products to cubes."""
        names = self.fitter.records.names
        lags = {
            name: sorted(lag for signal, lag in self.leading if signal == name) for name in names
        }
        products = Dictionary.full(names, lags, min(self.request.degree, 3))
        linear = Dictionary.full(names, self.request.lags, 1)
        linear = replace(linear, factors=np.pad(linear.factors, ((0, 0), (2, 0))))
        return linear.extended(products.terms(np.flatnonzero(~products.linear)))
