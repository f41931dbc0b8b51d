"""Choosing terms for coefficients that are fitted to the simulation error.

Near a refined model the free run is linear in every candidate's coefficient, with the
sensitivities as regressors. Adding, dropping and swapping terms is then a small least squares
problem. Its answers hold only nearby, so they are damped, and checked by real simulation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from ..engine.output_error import OutputError, reduced
from ..engine.stepwise import Stepwise
from ..records.records import thinned
from ..search.candidates import Candidates
from ..terms import Equation, Term
from .judge import Judge
from .simulator import MOST_ROWS

_POOL = 96  # candidates linearised together, beside the model's own terms
_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
_MOVES = 8  # in a row, on one linearisation
_ROUNDS = 25
_BOLDNESS = 2  # terms are charged this much less on the way than in the final choice
_PROGRESS = 5e-3  # a round that lowers the score by less is not worth another


@dataclass(frozen=True, eq=False)
class Reshaper:
    """A local search over structures, each scored at its own refined coefficients."""

    whole: OutputError
    judge: Judge
    costs: dict[Term, float]  # every candidate; 0 if it is forced
    cap: int
    stop: Callable[[], bool]

    @classmethod
    def of(cls, candidates: Candidates, stop: Callable[[], bool]) -> Reshaper:
        """Prepare the search over these candidates."""
        records, space = candidates.records, candidates.space
        terms = candidates.dictionary.terms(range(space.n))
        costs = dict(zip(terms, space.cost[:-1].tolist(), strict=True))
        whole = OutputError.relative(records, candidates.segments)
        return cls(
            whole,
            Judge.of(records, thinned(candidates.segments, MOST_ROWS)),
            costs,
            space.cap,
            stop,
        )

    def cost(self, equation: Equation) -> float:
        """The summed cost of an equation's terms."""
        return sum(self.costs[term] for term in equation.terms)

    def improved(self, equation: Equation) -> list[Equation]:
        """The best equation reached from this one, then those on the way and smaller ones."""
        if not len(equation):
            return [equation]
        path = self._climbed(self._refined(equation, 10))
        (best,), _ = self.whole.refined((path[-1],), stop=self.stop)
        return [best, *path, *self._thinned(best)]

    def _refined(self, equation: Equation, iterations: int) -> Equation:
        return self.judge.error.refined((equation,), iterations, 1e-3, self.stop)[0][0]

    def _evidence(self, equation: Equation) -> float:
        rows = np.diff(self.judge.error.segments).sum()
        return float(min(_BOLDNESS * self.judge.evidence((equation,))[0], rows))

    def _scores(self, equations: list[Equation], evidence: float) -> np.ndarray:
        penalties = [self.cost(equation) / evidence for equation in equations]
        return self.judge.scores([(equation,) for equation in equations], penalties)

    def _climbed(self, equation: Equation) -> list[Equation]:
        """This equation, and then each clearly better one that stepping on from it gives."""
        path, pool, fresh = [equation], None, False
        while len(path) <= _ROUNDS and not self.stop():
            if pool is None:
                pool, fresh = self._screened(path[-1]), True
            better = self._step(path[-1], pool)
            if better is not None:
                path.append(better)
                fresh = len(pool) == len(self.costs)
            elif fresh:
                break
            else:
                pool = None
        return path

    def _step(self, equation: Equation, pool: list[Term]) -> Equation | None:
        """A clearly better equation nearby, if there is one."""
        evidence, terms = self._evidence(equation), list(dict.fromkeys([*equation.terms, *pool]))
        price = np.array([self.costs[term] for term in terms]) / evidence
        trials = [
            Equation(tuple(terms[i] for i in chosen), coef)
            for local in self._linearised(equation, terms)
            for chosen, coef in local.improving(price, self.cap, _MOVES)
        ]
        if not trials:
            return None
        order = np.argsort(self._scores(trials, evidence), kind="stable")
        finalists = [self._refined(trials[i], 3) for i in order[:2]]
        now, *then = self._scores([equation, *finalists], evidence)
        return finalists[int(np.argmin(then))] if min(then) < now - _PROGRESS else None

    def _thinned(self, equation: Equation) -> list[Equation]:
        """The best equation of each smaller size that dropping terms gives, for the front."""
        terms = list(equation.terms)
        free = np.array([self.costs[term] > 0 for term in terms])
        trials = [
            Equation(tuple(terms[i] for i in chosen), coef)
            for local in self._linearised(equation, terms)[1::2]
            for chosen, coef in local.shrinking(free)
        ]
        errors = self.judge.log_errors([(trial,) for trial in trials]) if trials else np.empty(0)
        return list(
            {len(trials[i]): trials[i] for i in np.argsort(-errors, kind="stable")}.values()
        )

    def _linearised(self, equation: Equation, terms: list[Term]) -> list[Stepwise]:
        """The local least squares problem at each damping. ``terms`` start with the equation's."""
        factor = reduced(self.judge.error.linearised((equation,), [terms]))
        if not np.isfinite(factor).all():
            return []
        return [Stepwise.damped(factor, equation.coef, damping) for damping in _DAMPINGS]

    def _screened(self, equation: Equation) -> list[Term]:
        """The candidates that would, each alone, lower the simulation error most."""
        terms, size = list(self.costs), len(equation)
        if len(terms) <= _POOL + size:
            return terms
        gains = []
        for first in range(0, len(terms), _POOL):
            wanted = [*equation.terms, *terms[first : first + _POOL]]
            columns = self.judge.error.linearised((equation,), [wanted])
            tall, others = torch.from_numpy(columns), columns[:, size:-1]
            if first == 0:
                basis = torch.linalg.qr(torch.cat([tall[:, :size], tall[:, -1:]], 1)).Q
            along = basis.T @ tall[:, size:-1]
            energy = torch.from_numpy(np.einsum("ij,ij->j", others, others))
            room = energy * (1 + 1e-12) - along[:-1].square().sum(0)
            gains.append((along[-1].square() / room).nan_to_num(0.0).numpy())
        merit = np.concatenate(gains) / np.maximum(list(self.costs.values()), 1)
        return [terms[i] for i in np.argsort(-merit, kind="stable")[:_POOL]]
