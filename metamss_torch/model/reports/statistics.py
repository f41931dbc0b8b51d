"""How well a model fits its training data, and how well its coefficients are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ...fitting.evidence import independent_share
from ...fitting.free_run import free_run, readable_segments
from ...fitting.spectra import NoiseFloor
from ...records import Records, rows_of
from ...records.runs import count_rows, thinned
from ...records.sparse import as_measured
from ...solvers.problem import MOST_ROWS, Problem, affordable
from ...solvers.qr import Triangle, evaluate
from ...solvers.refinement import refined as refined_batch
from ...solvers.shooting import Shooting
from ...terms import Equation
from ..core.definition import Definition
from ..running.past import with_residuals
from ..running.population import consensus_run

# With more terms, each one's worth comes from a linearisation, as refits grow with their cube.
MOST_REFITTED = 64


@dataclass(frozen=True, eq=False)
class Statistics:
    """One equation's fit. The arrays have shape (terms,), and NaN stands for unknown."""

    std_error: np.ndarray
    error_reduction: np.ndarray
    rows: int
    refined: bool
    fit: dict[str, float]  # measures of fit, by name


class Validation(NamedTuple):
    """The error of a model's search on blocks of the training data that it was not given."""

    error: Any  # a number, or one for each of several measured outputs
    horizon: int | None = None  # how far ahead it predicted there; None for a free run


def free_run_rmse(model: Definition, records: Records) -> np.ndarray:
    """Each output's error after the model's own first ``max_lag`` samples, shape (outputs,)."""
    segments = readable_segments(model.equations, records)
    limits = model.limits.of(model.outputs)
    sse = free_run([model.equations], records, segments, model.bound, limits=limits)[0][0]
    return np.sqrt(sse / count_rows(segments))


def noise_floor_of(model: Definition, seen: Records) -> NoiseFloor | None:
    """A model's noise floor on the records as `Definition.driven` reads them, if it can ring."""
    order = len(model.outputs) * max(model.output_lags, default=0)
    driven, segments = model.driven, readable_segments(model.equations, seen)
    if (order < 2 and not any(state.grown for state in model.states)) or count_rows(segments) < 8:
        return None
    segments, run = thinned(segments, MOST_ROWS), None
    if model.reads(model.inputs):
        run = consensus_run(driven, seen.with_noise(model.noise), segments)
        if np.isnan(run[:, rows_of(segments)]).any():
            return None
    return NoiseFloor.of(as_measured(seen), run, segments)


def fit_statistics(
    model: Definition, records: Records, refined: Sequence[bool]
) -> list[Statistics]:
    """The statistics of each equation on its training records."""
    records = records.with_noise(model.noise).knowing(None)
    every, simulated = readable_segments(model.equations, records), free_run_rmse(model, records)
    segments, share = affordable(every, len(model.terms))
    rows, with_noise = rows_of(segments), with_residuals(model, records)
    by_simulation = _simulation_errors(model, records, segments) if any(refined) else []
    result = []
    for output, equation in enumerate(model.equations):
        focused = with_noise.focus(model.outputs[output])
        triangle = Triangle.of(equation.terms, focused, rows)
        measured = focused.measured[0, rows]
        weight = np.ones(len(rows)) if records.weight is None else records.weight[rows]
        sse = float(weight @ np.square(measured - evaluate(equation, focused, rows)))
        errors = triangle.unit_errors() * np.sqrt(sse / max(len(rows) - len(equation), 1))
        if refined[output]:
            process = by_simulation[output].as_dict()
            errors = np.array(
                [process.get(t, e) for t, e in zip(equation.terms, errors, strict=True)]
            )
        spread = float(measured.std()) or np.nan
        one_step, whole = float(np.sqrt(sse / weight.sum())), float(simulated[output])
        fit = {"one-step RMSE": one_step, "one-step RRSE": one_step / spread}
        fit |= {"free-run RMSE": whole, "free-run RRSE": whole / spread}
        shares, count = triangle.error_reduction(), count_rows(every)
        if focused.bridged is not None:  # one step would only be compared with estimates
            fit = {name: value for name, value in fit.items() if name.startswith("free")}
            shares, count = np.empty(0), int((~focused.bridged[0, rows_of(every)]).sum())
        result.append(Statistics(errors * np.sqrt(share), shares, count, refined[output], fit))
    return result


def _simulation_errors(model: Definition, records: Records, segments: np.ndarray) -> list[Equation]:
    """Standard errors of refined coefficients, widened for the residual's correlation."""
    process = tuple(equation.without(model.noise) for equation in model.equations)
    shooting = Shooting.of([Problem(records, segments, model.max_lag, model.limits)])
    batch, trust = shooting.batch([process]), torch.ones_like(shooting.spread)
    started, _ = refined_batch(shooting, batch._replace(free=batch.free & False), trust, 3)
    batch = batch._replace(starts=started.starts)
    errors, residuals = np.full(sum(map(len, process)), np.nan), shooting.residuals(batch)[0]
    if np.isfinite(residuals).all():
        known = ~np.isnan(as_measured(records)[:, rows_of(segments)])
        each = zip(residuals, known, strict=True)
        spreads = np.array(
            [r @ r / max(k.sum() * independent_share(r, k), 1) or 1.0 for r, k in each]
        )
        weights = torch.from_numpy(1 / spreads)[None]
        products = shooting.linearised(batch, batch.columns, weights, trust).products
        lengths = products[0].diagonal()[:-1].sqrt()
        factor, failed = torch.linalg.cholesky_ex(
            products[0, :-1, :-1] / lengths / lengths[:, None]
        )
        if not failed:
            errors = (torch.cholesky_inverse(factor).diagonal().sqrt() / lengths).numpy()
    parts = np.split(errors, np.cumsum([len(equation) for equation in process])[:-1])
    return [Equation(e.terms, part) for e, part in zip(process, parts, strict=True)]
