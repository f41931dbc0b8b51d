"""Noise terms: the residuals that they read, and extended least squares."""

from collections.abc import Sequence

import numpy as np

from ..records import Records, rows_of
from ..solvers.population import DIVERGED
from ..solvers.qr import Triangle, evaluate
from ..terms import Equation, Term
from .free_run import free_run

_ITERATIONS = 30


def innovations(
    equation: Equation, records: Records, segments: np.ndarray, bound: float | None = None
) -> np.ndarray:
    """One-step residuals of the only output, shape (samples,); zero outside the segments.

    With noise terms a residual depends on earlier ones. That is a free run in which the noise
    is the simulated signal, so the kernels do it. It is NaN from where it diverges.
    """
    (output,), rows = records.outputs, rows_of(segments)
    result = np.zeros(records.signals.shape[1])
    if set(records.noise).isdisjoint(equation.signals):
        result[rows] = records.measured[0, rows] - evaluate(equation, records, rows)
        return result
    signals = np.vstack([result, records.signals[:-1]])
    turned = Records(signals, records.lengths, records.noise, records.names[:-1])
    residual = Equation((Term(((output, 0),)), *equation.terms), np.append(1, -equation.coef))
    if bound is None:
        bound = DIVERGED * np.nanmax(np.abs(records.measured))
    trace = free_run([(residual,)], turned, segments, np.array([bound]), trace=True)[1]
    result[rows] = trace[0, 0, rows]
    return result


def extended_least_squares(
    terms: Sequence[Term], records: Records, segments: np.ndarray, fixed: Equation | None = None
) -> tuple[Equation, Records]:
    """Fit terms and residuals in turn until they agree, starting from the records' noise.

    The ``fixed`` part of the equation keeps its coefficients. Returns the whole equation, and
    the records with its residuals as their noise.
    """
    rows, known = rows_of(segments), fixed.as_dict() if fixed else {}
    best: tuple[Equation, Records] | None = None
    least = before = np.inf
    for _ in range(_ITERATIONS):
        triangle = Triangle.of([*known, *terms], records, rows).given(known)
        if len(fitted := triangle.fit(terms)) < len(terms):
            break
        equation = Equation.of(known | fitted.as_dict())
        residual = innovations(equation, records, segments)
        error = np.square(records.weighed(residual, rows)).sum()
        if not np.isfinite(error):
            break
        records = records.with_noise(records.noise, residual)
        # The iteration need not converge, so a clearly worse step never replaces the best one.
        if error < 1.001 * least:
            best, least = (equation, records), min(least, error)
        if abs(before - error) <= 1e-8 * error:
            break
        before = error
    if best is not None:
        return best
    process = [t for t in terms if set(records.noise).isdisjoint(n for n, _ in t.variables)]
    fitted = Triangle.of([*known, *process], records, rows).given(known).fit(process)
    return Equation.of(known | dict.fromkeys(terms, 0.0) | fitted.as_dict()), records
