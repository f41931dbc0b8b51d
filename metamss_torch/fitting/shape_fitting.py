"""Tuning the scales and knots inside an equation's functions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy import special
from scipy.linalg import lapack

from .. import kernels
from ..kernels import Regressors
from ..records import Records
from ..solvers.qr import DEPENDENT_SHARE, evaluate
from ..solvers.refinement import EXACT
from ..terms import Applied, Equation, Term
from ..terms.offer import Functions, tunable, untuned
from .shapes import Spread

_NUDGE = 1e-3  # of a finite difference, in standard deviations or as a share of a scale
_DAMPINGS, _STEPS = (1e-10, 1e-4, 0.1), 8
_COLUMNS = 64  # of terms, that a fitter keeps
_SETTLED = 0.5  # a likelihood ratio statistic
_LEVEL = 1e-3  # of the test that keeps a tuned number from giving way to a plainer one


def reshaped(equation: Equation, changes: Mapping[Applied, Applied]) -> Equation:
    """The equation with some applied functions (shapes) replaced, at all their lags."""
    return equation.with_functions(
        lambda f: shape.at(f.lag) if (shape := changes.get(f.shape)) else f
    )


class FittedEquation(NamedTuple):
    """An equation with its coefficients fitted, and whatever else the caller keeps with it."""

    equation: Equation
    error: float
    result: Any = None


class CoefficientFitter(Protocol):
    """A way of fitting coefficients, which sets the error that scales and shifts are tuned on."""

    def fit(self, equations: Sequence[Equation], near: FittedEquation) -> list[FittedEquation]:
        """Fit equations that lie near a fitted one."""

    def linearise(self, wider: Equation, at: FittedEquation) -> np.ndarray:
        """A matrix with the inner products of an equation's sensitivities, then its residual."""


class OneStepFitter:
    """Least squares on some rows of the records' first output, on the host."""

    def __init__(self, records: Records, rows: np.ndarray) -> None:
        self.records, self.rows = records, rows
        self._roots = 1.0 if records.weight is None else np.sqrt(records.weight[rows])
        self._target = Term(((records.outputs[0], 0),))
        # Few terms change from one step to the next.
        self._column = functools.lru_cache(maxsize=_COLUMNS)(self._formed)

    def _formed(self, term: Term) -> np.ndarray:
        return self._roots * evaluate(Equation((term,), np.ones(1)), self.records, self.rows)

    def _factor(self, terms: Sequence[Term]) -> np.ndarray:
        """The R factor of some terms and then the target."""
        columns = np.array([*map(self._column, terms), self._column(self._target)])
        each, rows = np.arange(len(columns))[:, None], np.arange(len(self.rows))
        parts = map(torch.from_numpy, (columns, each, 0 * each, rows))
        return kernels.triangle(
            Regressors(*parts), torch.from_numpy(np.zeros((len(columns),) * 2))
        ).numpy()

    def fit(
        self, equations: Sequence[Equation], near: FittedEquation | None = None
    ) -> list[FittedEquation]:
        place = {t: i for i, t in enumerate(dict.fromkeys(t for e in equations for t in e.terms))}
        factor = self._factor([*place]) if equations else np.zeros((1, 1))
        rounding = EXACT * factor[:, -1] @ factor[:, -1] + 1e-300

        def fitted(terms: tuple[Term, ...]) -> FittedEquation:
            own = np.triu(
                lapack.dgeqrf(factor[:, [*map(place.__getitem__, terms), -1]])[0][: len(terms) + 1]
            )
            sound = np.abs(own.diagonal()) > DEPENDENT_SHARE * np.sqrt(np.square(own).sum(axis=0))
            if (lost := np.append(sound[:-1], False).argmin()) < len(terms):
                return fitted(terms[:lost] + terms[lost + 1 :])
            coef = lapack.dtrtrs(own[:-1, :-1], own[:-1, -1])[0] if terms else np.empty(0)
            return FittedEquation(Equation(terms, coef), float(own[-1, -1] ** 2 + rounding))

        return [fitted(equation.terms) for equation in equations]

    def linearise(self, wider: Equation, at: FittedEquation) -> np.ndarray:
        factor = self._factor(wider.terms)
        factor[:, -1] -= factor[:, :-1] @ wider.coef
        return factor


@dataclass(frozen=True)
class ShapeTuner:
    """Levenberg-Marquardt on scales and shifts, with the coefficients refitted at each step."""

    fitter: CoefficientFitter
    evidence: float  # the number of independent samples behind an error
    spreads: Mapping[str, Spread]
    fixed: Collection[Applied]  # shapes that the user wrote
    allows: Callable[[Term], bool]

    def unknowns(self, equation: Equation) -> list[tuple[Applied, str]]:
        """The numbers to tune, as pairs of a shape and ``"scale"`` or ``"shift"``."""
        shapes = dict.fromkeys(f.shape for term in equation.terms for f in term.functions)
        return [
            (shape, what) for shape in shapes if shape not in self.fixed for what in tunable(shape)
        ]

    def tuned(self, best: FittedEquation, steps: int = _STEPS) -> FittedEquation:
        """Tune the scales and shifts until a step gains nothing of statistical weight."""
        for _ in range(steps):
            if not (self.unknowns(best.equation) and 0 < best.error < np.inf):
                break
            step = min([best, *self._allowed(best, self._steps(best))], key=lambda fit: fit.error)
            settled, best = self._loss(best, step) < _SETTLED, step
            if settled:
                break
        return best

    def pruned(self, best: FittedEquation, cost: Callable[[Term], float]) -> FittedEquation:
        """Drop each term that is not worth its cost once the shapes have been tuned without it."""
        while len(terms := best.equation.terms) > 1:
            if (local := self._linearised(best)) is None:
                break
            _, values, right, lengths = local
            spread = np.square(right.T / values.clip(min=1e-9)).sum(axis=1)
            gains = np.square(best.equation.coef * lengths[: len(terms)]) / spread[: len(terms)]
            margin = gains * self.evidence / best.error
            costs = np.array([cost(term) for term in terms])
            if not (margin < 4 * costs).any():  # the linearisation is only a guide
                break
            weakest = int(np.argmin(np.where(costs > 0, margin / costs.clip(min=1e-9), np.inf)))
            smaller = Equation.of(
                {t: c for t, c in best.equation.as_dict().items() if t != terms[weakest]}
            )
            step = self.tuned(self.fitter.fit([smaller], best)[0])
            if not self._loss(step, best) < costs[weakest]:
                break
            best = step
        return best

    def simplified(self, best: FittedEquation) -> FittedEquation:
        """Where the data allow, let shapes share their numbers, or have a shift of zero."""

        def options(shape: Applied, shapes: list[Applied]) -> list[Applied]:
            near = abs(shape.shift) < self.spreads[shape.name].deviation
            alike = [
                s for s in shapes if untuned(s) == untuned(shape) and s.scale * shape.scale > 0
            ]
            return alike + [shape._replace(shift=0.0)] * (near and "shift" in tunable(shape))

        return self._replaced(best, options)

    def as_written(self, best: FittedEquation, functions: Functions) -> FittedEquation:
        """Where the data allow, take a power of ten as a scale: radians give ``sin(y(k-1))``."""
        return self._replaced(
            best, lambda s, _: self.spreads[s.name].as_written(s, functions[s.name])
        )

    def _replaced(
        self, best: FittedEquation, options: Callable[[Applied, list[Applied]], list[Applied]]
    ) -> FittedEquation:
        """Replace each shape in turn by its best option, unless a test rejects that."""
        for shape in dict.fromkeys(tuned for tuned, _ in self.unknowns(best.equation)):
            shapes = list(dict.fromkeys(tuned for tuned, _ in self.unknowns(best.equation)))
            others = [option for option in options(shape, shapes) if option != shape]
            fits = self._allowed(
                best, [reshaped(best.equation, {shape: option}) for option in others]
            )
            step = min(fits, key=lambda fit: fit.error, default=best)
            best = step if self._loss(step, best) < special.chdtri(1, _LEVEL) else best
        return best

    def _allowed(self, near: FittedEquation, equations: list[Equation]) -> list[FittedEquation]:
        allowed = [e for e in equations if all(self.allows(t) for t in e.terms if t.functions)]
        return self.fitter.fit(allowed, near)

    def _loss(self, worse: FittedEquation, better: FittedEquation) -> float:
        return self.evidence * math.log(max(worse.error, 1e-300) / max(better.error, 1e-300))

    def _linearised(self, now: FittedEquation) -> tuple[np.ndarray, ...] | None:
        """The SVD of the sensitivities to the coefficients and the unknowns, as unit columns.

        Returns the residual along each direction, the values, the vectors and the columns' lengths.
        """
        equation, unknowns = now.equation, self.unknowns(now.equation)
        nudged = [
            reshaped(
                equation, {shape: self.spreads[shape.name].moved(shape, what, _NUDGE)}
            ).as_dict()
            for shape, what in unknowns
        ]
        known = equation.as_dict()
        wider = Equation.of(
            known | {t: 0.0 for variant in nudged for t in variant if t not in known}
        )
        # A number's sensitivity is a finite difference of those of the terms that hold it.
        coef = [[variant.get(t, 0.0) for t in wider.terms] for variant in nudged]
        differences = np.array(coef).reshape(len(nudged), len(wider)) - wider.coef
        root, size = self.fitter.linearise(wider, now), len(equation)
        if not np.isfinite(root).all():
            return None
        columns = np.c_[root[:, :size], root[:, :-1] @ differences.T / _NUDGE]
        lengths = np.linalg.norm(columns, axis=0).clip(min=1e-300)
        left, values, right = np.linalg.svd(columns / lengths, full_matrices=False)
        return root[:, -1] @ left, values, right, lengths

    def _steps(self, now: FittedEquation) -> list[Equation]:
        """The equation after a step at each damping."""
        if (local := self._linearised(now)) is None:
            return []
        aligned, values, right, lengths = local
        equation, result = now.equation, []
        unknowns, size = self.unknowns(equation), len(equation)
        for damping in _DAMPINGS:
            step = aligned * values / (values**2 + damping) @ right / lengths
            step /= max(1.0, 2 * np.abs(step[size:]).max())  # the linearisation holds only nearby
            moved = Equation(equation.terms, equation.coef + step[:size])
            result.append(reshaped(moved, self._changes(unknowns, step[size:].tolist())))
        return result

    def _changes(
        self, unknowns: Sequence[tuple[Applied, str]], steps: Sequence[float]
    ) -> dict[Applied, Applied]:
        moved: dict[Applied, Applied] = {}
        for (shape, what), step in zip(unknowns, steps, strict=True):
            moved[shape] = self.spreads[shape.name].moved(moved.get(shape, shape), what, step)
        return {shape: self.spreads[shape.name].held(changed) for shape, changed in moved.items()}
