"""How well a model fits its training data, and how well its coefficients are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.evidence import effective_size
from ..engine.free_run import free_run, own_segments
from ..engine.output_error import OutputError, reduced, with_coefficients
from ..engine.qr import Triangle, evaluate
from ..records import Records, rows_of
from ..terms import Equation
from .definition import Definition
from .running import with_residuals


@dataclass(frozen=True, eq=False)
class Statistics:
    """One equation's fit. The arrays have shape (terms,), and NaN stands for unknown."""

    std_error: np.ndarray
    error_reduction: np.ndarray
    rows: int
    refined: bool
    fit: dict[str, float]  # measures of fit, by name


def free_run_rmse(model: Definition, records: Records) -> np.ndarray:
    """Each output's error after the model's own first ``max_lag`` samples, shape (outputs,)."""
    segments = own_segments(model.equations, records)
    sse = free_run([model.equations], records, segments, model.bound)[0][0]
    return np.sqrt(sse / np.diff(segments).sum())


def describe(model: Definition, records: Records, refined: Sequence[bool]) -> list[Statistics]:
    """The statistics of each equation on its training records."""
    records = records.with_noise(model.noise)
    segments, simulated = own_segments(model.equations, records), free_run_rmse(model, records)
    rows, with_noise = rows_of(segments), with_residuals(model, records)
    by_simulation = _simulation_errors(model, records, segments) if any(refined) else []
    result = []
    for own, equation in enumerate(model.equations):
        focused = with_noise.focus(model.outputs[own])
        triangle = Triangle.of(equation.terms, focused, rows)
        measured = focused.measured[0, rows]
        sse = float(np.square(measured - evaluate(equation, focused, rows)).sum())
        errors = triangle.unit_errors(equation.terms) * np.sqrt(
            sse / max(len(rows) - len(equation), 1)
        )
        if refined[own]:
            process = by_simulation[own].as_dict()
            errors = np.array(
                [process.get(t, e) for t, e in zip(equation.terms, errors, strict=True)]
            )
        spread = float(measured.std()) or np.nan
        one_step, whole = float(np.sqrt(sse / len(rows))), float(simulated[own])
        fit = {"one-step RMSE": one_step, "one-step RRSE": one_step / spread}
        fit |= {"free-run RMSE": whole, "free-run RRSE": whole / spread}
        shares = triangle.error_reduction(equation.terms)
        result.append(Statistics(errors, shares, len(rows), refined[own], fit))
    return result


def _simulation_errors(model: Definition, records: Records, segments: np.ndarray) -> list[Equation]:
    """Standard errors of refined coefficients, widened for the residual's correlation."""
    process = tuple(equation.without(model.noise) for equation in model.equations)
    columns = OutputError(records, segments, np.ones(len(process))).linearised(process)
    columns = columns.reshape(-1, len(process), columns.shape[1])
    errors = np.full(columns.shape[2] - 1, np.nan)
    if np.isfinite(columns).all():
        for own in range(len(process)):
            residual = columns[:, own, -1]
            variance = residual @ residual / effective_size(residual)
            columns[:, own] /= np.sqrt(variance) or 1.0
        factor = reduced(columns.reshape(-1, columns.shape[2]))[:-1, :-1]
        if factor.diagonal().all():
            errors = np.linalg.norm(np.linalg.inv(factor), axis=1)
    return list(with_coefficients(process, errors))
