"""Tuning the scales and knots inside the functions of many searches' equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special

from ..records import Records, rows_of
from ..records.limits import Limits
from ..solvers.problem import Problem
from ..solvers.ragged import stacked
from ..solvers.refinement import EXACT, ROUGHLY, linearised, refined
from ..solvers.shooting import Batch, Shooting
from ..solvers.tuned import Tuned
from ..terms import Applied, Equation, Term
from ..terms.offer import Functions, tunable, untuned
from .shapes import Spread

_STEPS = 8  # the most in one tuning
_SETTLED = 0.5  # a likelihood ratio statistic
_LANES = 8  # pieces that fill a CPU's vector
_LEVEL = 1e-3  # of the test that keeps a tuned number from giving way to a plainer one


class Fit(NamedTuple):
    """One search's equation, with its coefficients fitted."""

    search: int
    equation: Equation
    error: float = np.inf  # over the variance
    starts: np.ndarray | None = None  # (pieces, 1, lags), unless they are as measured
    fixed: Collection[Applied] = ()  # shapes that are not tuned for now

    def reshaped(self, changes: Mapping[Applied, Applied]) -> Fit:
        """The fit with some applied functions (shapes) replaced, at all their lags."""
        equation = self.equation.with_functions(lambda f: changes.get(f.shape, f).at(f.lag))
        return self._replace(equation=equation)


class Rules(NamedTuple):
    """What holds for one search's shapes."""

    evidence: float  # the number of independent samples behind an error
    spreads: Mapping[str, Spread]
    functions: Functions
    written: Collection[Applied]  # shapes that the user wrote, which stay
    allows: Callable[[Term], bool]


@dataclass(frozen=True, eq=False)
class ShapeTuner:
    """Refines equations with their scales and shifts, and makes those plainer where it can."""

    shooting: Shooting
    rules: Mapping[int, Rules]  # by the search
    stop: Callable[[], bool]
    trust: torch.Tensor | None = None

    @classmethod
    def by_one_step(
        cls,
        each: Sequence[tuple[Records, np.ndarray, int]],
        rules: Sequence[Rules],
        device: torch.device,
        stop: Callable[[], bool],
    ) -> ShapeTuner:
        """A tuner by the one-step error on each search's records, segments and longest lag."""
        problems = [_one_step(*own) for own in each]
        return cls(Shooting.of(problems, _LANES, device, 0), dict(enumerate(rules)), stop)

    @cached_property
    def _tolerances(self) -> torch.Tensor:
        """For each search, a gain in the log of its error that has no statistical weight."""
        evidence = np.ones(len(self.shooting.problems))
        evidence[[*self.rules]] = [rules.evidence for rules in self.rules.values()]
        return self.shooting.rows.new_tensor((_SETTLED / evidence).clip(max=ROUGHLY[1]))

    def unknowns(self, fit: Fit) -> list[tuple[Applied, str]]:
        """The numbers to tune, as pairs of a shape and ``"scale"`` or ``"shift"``."""
        shapes = dict.fromkeys(f.shape for term in fit.equation.terms for f in term.functions)
        fixed = {*fit.fixed, *self.rules[fit.search].written}
        return [(shape, what) for shape in shapes if shape not in fixed for what in tunable(shape)]

    def energy(self, fit: Fit) -> float:
        """A fit's sum of squared errors, with the weights of its records."""
        problem = self.shooting.problems[fit.search]
        weight = problem.records.total_weight(rows_of(problem.segments))
        return fit.error * problem.variance[0] * weight

    def fitted(self, fits: Sequence[Fit]) -> list[Fit]:
        """The fits with their coefficients refined."""
        return self._refined(fits, _STEPS, False)

    def tuned(self, fits: Sequence[Fit], steps: int = _STEPS) -> list[Fit]:
        """The fits with their scales and shifts refined too. Those that have none stay."""
        return self._some(fits, self.unknowns, lambda some: self._refined(some, steps, True))

    def pruned(self, fits: Sequence[Fit], cost: Callable[[int, Term], float]) -> list[Fit]:
        """Drop each term that is not worth its search's cost, once shapes are tuned without it."""
        best = dict(enumerate(fits))
        going = {i: fit for i, fit in best.items() if fit.error < np.inf}
        while going := {i: fit for i, fit in going.items() if len(fit.equation) > 1}:
            smaller, prices, margins = {}, {}, self._margins([*going.values()])
            for (i, fit), margin in zip(going.items(), margins, strict=True):
                terms = fit.equation.as_dict()
                costs = np.array([cost(fit.search, term) for term in terms])
                if (margin < 4 * costs).any():  # the linearisation is only a guide
                    weakest = np.argmin(np.where(costs > 0, margin / costs.clip(min=1e-9), np.inf))
                    del terms[fit.equation.terms[weakest]]
                    smaller[i] = fit._replace(equation=Equation.of(terms))
                    prices[i] = costs[weakest]
            steps = zip(smaller, self._refitted([*smaller.values()]), strict=True)
            going = {i: step for i, step in steps if self._loss(step, best[i]) < prices[i]}
            best |= going
        return [*best.values()]

    def simplified(self, fits: Sequence[Fit]) -> list[Fit]:
        """Where the data allow, let shapes share their numbers, or have a shift of zero."""

        def options(rules: Rules, shape: Applied, shapes: list[Applied]) -> list[Applied]:
            near = abs(shape.shift) < rules.spreads[shape.name].deviation
            alike = [
                s for s in shapes if untuned(s) == untuned(shape) and s.scale * shape.scale > 0
            ]
            return alike + [shape._replace(shift=0.0)] * (near and "shift" in tunable(shape))

        return self._replaced(fits, options)

    def as_written(self, fits: Sequence[Fit]) -> list[Fit]:
        """Where the data allow, take a power of ten as a scale: radians give ``sin(y(k-1))``."""
        return self._replaced(
            fits, lambda rules, s, _: rules.spreads[s.name].as_written(s, rules.functions[s.name])
        )

    def rounded(self, fit: Fit) -> Equation:
        """A fit's equation with its tuned numbers short enough to read."""
        spreads = self.rules[fit.search].spreads
        return fit.reshaped({s: spreads[s.name].rounded(s) for s in self._shapes(fit)}).equation

    def _refitted(self, fits: Sequence[Fit]) -> list[Fit]:
        return self._some(self.tuned(fits), lambda fit: not self.unknowns(fit), self.fitted)

    @staticmethod
    def _some(
        fits: Sequence[Fit], wanted: Callable[[Fit], Any], work: Callable[[list[Fit]], list[Fit]]
    ) -> list[Fit]:
        """The fits, with work done on those that are wanted."""
        some = {i: fit for i, fit in enumerate(fits) if wanted(fit)}
        done = dict(zip(some, work([*some.values()]), strict=True))
        return [done.get(i, fit) for i, fit in enumerate(fits)]

    def _shapes(self, fit: Fit) -> list[Applied]:
        return [*dict.fromkeys(shape for shape, _ in self.unknowns(fit))]

    def _replaced(
        self, fits: Sequence[Fit], options: Callable[[Rules, Applied, list[Applied]], list[Applied]]
    ) -> list[Fit]:
        """Replace each shape in turn by its best option, unless a test rejects that."""
        best, shapes = [*fits], [*map(self._shapes, fits)]
        for turn in range(max(map(len, shapes), default=0)):
            owners, rivals = [], []
            for i, fit in enumerate(best):
                rules = self.rules[fit.search]
                for shape in shapes[i][turn : turn + 1]:
                    others = (o for o in options(rules, shape, self._shapes(fit)) if o != shape)
                    for rival in (fit.reshaped({shape: option}) for option in others):
                        if all(rules.allows(t) for t in rival.equation.terms if t.functions):
                            owners.append(i)
                            rivals.append(rival)
            steps = sorted(zip(owners, self.fitted(rivals), strict=True), key=lambda p: p[1].error)
            for i, step in dict(steps[::-1]).items():
                if self._loss(step, best[i]) < special.chdtri(1, _LEVEL):
                    best[i] = step
        return best

    def _loss(self, worse: Fit, better: Fit) -> float:
        return self.rules[worse.search].evidence * (math.log(worse.error) - math.log(better.error))

    def _batch(self, fits: Sequence[Fit]) -> Batch:
        batch = self.shooting.batch([(fit.equation,) for fit in fits], [f.search for f in fits])
        starts = [fit.starts for fit in fits if fit.starts is not None]
        return batch._replace(starts=batch.coef.new_tensor(np.array(starts))) if starts else batch

    def _columns(self, fits: Sequence[Fit], batch: Batch) -> Tuned | None:
        """The fits' unknowns as columns of a refinement, if there are any."""
        each, shape = [*map(self.unknowns, fits)], batch.lag.shape[2:]
        if not any(each):
            return None
        moves = np.zeros((len(fits), max(map(len, each)), *shape, 2))
        bounds = np.full((len(fits), *shape, 2, 2), [-np.inf, np.inf])
        for agent, (fit, unknowns) in enumerate(zip(fits, each, strict=True)):
            places = [
                (j, d, factor.shape)
                for j, term in enumerate(fit.equation.terms)
                for d, factor in enumerate(term.factors)
                if isinstance(factor, Applied)
            ]
            for number, (tuned, what) in enumerate(unknowns):
                unit, ends = self.rules[fit.search].spreads[tuned.name].freedom(tuned, what)
                at = *np.array([p[:2] for p in places if p[2] == tuned]).T, int(what == "shift")
                moves[agent, number][at], bounds[agent][at] = unit, ends
        pairs = stacked([np.argwhere(own.any(axis=(2, 3))) for own in moves], -1)
        return Tuned(*(torch.as_tensor(p, device=batch.lag.device) for p in (moves, bounds, pairs)))

    def _refined(self, fits: Sequence[Fit], steps: int, tunes: bool) -> list[Fit]:
        if not fits:
            return []
        batch = self._batch(fits)
        tuned = self._columns(fits, batch) if tunes else None
        effort = steps, self._tolerances, self.stop
        batch, errors = refined(self.shooting, batch, self.trust, *effort, tuned=tuned)
        parts = batch.coef[:, 0], batch.functions[:, 0, ..., 1:3], errors[:, 0], batch.starts
        found, results = [], (part.cpu().numpy() for part in parts)
        for fit, coef, numbers, error, starts in zip(fits, *results, strict=True):
            terms = fit.equation.terms
            moved = {
                factor.shape: factor._replace(scale=scale, shift=shift)
                for term, own in zip(terms if tunes else (), numbers.tolist(), strict=False)
                for factor, (scale, shift) in zip(term.factors, own, strict=False)
                if isinstance(factor, Applied)
            }
            equation, error = Equation(terms, coef[: len(terms)]), np.fmin(error, np.inf) + EXACT
            fit = fit._replace(equation=equation, error=error, starts=starts)
            found.append(fit.reshaped(moved) if moved else fit)
        return found

    def _margins(self, fits: Sequence[Fit]) -> list[np.ndarray]:
        """Each term's squared t-statistic, with the scales and shifts free to make up for it."""
        batch, margins = self._batch(fits), []
        given = batch.columns, torch.ones_like(batch.coef[..., 0]), self.trust
        equations = linearised(self.shooting, batch, self._columns(fits, batch), *given)
        for fit, products in zip(fits, equations.products.nan_to_num().cpu().numpy(), strict=True):
            size, problem = len(fit.equation), self.shooting.problems[fit.search]
            own = products[(slice(size + len(self.unknowns(fit))),) * 2]
            lengths = np.sqrt(own.diagonal().clip(min=1e-300))
            values, vectors = np.linalg.eigh(own / lengths / lengths[:, None])
            spread = np.square(vectors[:size]) @ (1 / values.clip(min=1e-16))
            gains = np.square(fit.equation.coef * lengths[:size]) / spread
            error = fit.error * problem.rows * problem.variance[0]
            margins.append(gains * self.rules[fit.search].evidence / error)
        return margins


def _one_step(records: Records, segments: np.ndarray, depth: int) -> Problem:
    """The problem whose free run is the one-step prediction, since all signals are its inputs."""
    signals = np.vstack([records.measured, records.signals])
    target = "_".join((*records.names, "target"))  # longer than any name, so it is none of them
    plain = Records(signals, records.lengths, (target,), records.names, weight=records.weight)
    return Problem(plain, segments, depth, Limits())
