"""Coefficients for a model whose terms are already chosen."""

from collections.abc import Sequence

import numpy as np
import torch

from ..records import Records, rows_of
from ..records.limits import Limits
from ..solvers.population import Model
from ..solvers.problem import Problem
from ..solvers.qr import Triangle
from ..solvers.refinement import TO_CONVERGENCE, refined
from ..solvers.shooting import Shooting
from ..terms import Equation, Term
from .free_run import readable_segments
from .noise import extended_least_squares, innovations

# Multiple shooting cuts the records into this many pieces in turn. A poor model is easy to improve
# on short ones, which also keep slow disturbances from bending it. Only whole ones show drift.
SHORT, LONG, WHOLE = 32, 8, 1


def least_squares_model(model: Model, records: Records, segments: np.ndarray) -> Model:
    """Fit each equation by least squares, extended if it has noise terms."""
    equations = []
    for output, given in zip(records.outputs, model, strict=True):
        focused, terms = records.focus(output), given.without(records.noise).terms
        triangle = Triangle.of(terms, focused, rows_of(segments))
        triangle.require_independent(terms)
        equation = triangle.fit(terms)
        if len(terms) < len(given):
            focused = focused.with_noise(focused.noise, innovations(equation, focused, segments))
            equation, _ = extended_least_squares(given.terms, focused, segments)
        equations.append(equation)
    return tuple(equations)


def with_noise_terms(process: Equation, terms: Sequence[Term], records: Records) -> Equation:
    """Add noise terms, fitted to the residual of the only output's fixed process equation."""
    if not terms:
        return process
    segments = readable_segments([process, Equation.of(dict.fromkeys(terms, 0.0))], records)
    if not records.signals[-1].any():
        records = records.with_noise(records.noise, innovations(process, records, segments))
    return extended_least_squares(terms, records, segments, process)[0]


def one_step_errors(model: Model, records: Records, segments: np.ndarray) -> np.ndarray:
    """The mean squared one-step error of each equation's process terms, shape (outputs,)."""
    residuals = [
        innovations(equation.without(records.noise), records.focus(output), segments)
        for output, equation in zip(records.outputs, model, strict=True)
    ]
    rows = rows_of(segments)
    return np.array([np.square(records.weighed(residual, rows)).mean() for residual in residuals])


def start_weight(simulated: np.ndarray, one_step: np.ndarray, records: Records) -> np.ndarray:
    """How many residuals a measured start is worth, from both relative errors, shape (outputs,).

    A sensor's noise is at most the one-step error. Where runs err by more than that, a start that
    was free to move would only soak up the model's faults. A bridged output's is an estimate.
    Beside a baseline it says nothing, and to trust it favours a false integrator.
    """
    trust = np.maximum(np.minimum(simulated, 1) / np.maximum(one_step, 1e-30), 1)
    if records.level is not None:
        return np.zeros_like(trust)
    return trust if records.bridged is None else np.where(records.bridged.any(axis=1), 1.0, trust)


def refined_model(model: Model, records: Records, limits: Limits) -> Model | None:
    """Fit all process coefficients to the coupled free run; ``None`` if that diverges.

    The starts are fitted along with them. Noise terms are refitted afterwards.
    """
    segments, depth = readable_segments(model, records), max(equation.max_lag for equation in model)
    process = tuple(equation.without(records.noise) for equation in model)
    one_step = one_step_errors(model, records, segments)
    before: tuple[Shooting, torch.Tensor] | None = None
    for count in (SHORT, LONG, WHOLE):
        shooting = Shooting.of([Problem(records, segments, depth, limits)], count)
        batch = shooting.batch([process])
        if before is not None:
            batch = batch._replace(starts=shooting.starts_from(*before, batch.search))
        trust = start_weight(
            shooting.errors(batch).numpy(), one_step / shooting.spread.numpy(), records
        )
        batch, errors = refined(shooting, batch, torch.from_numpy(trust), *TO_CONVERGENCE)
        (process,), before = batch.models([process]), (shooting, batch.starts)
    if not errors.isfinite().all():
        return None
    equations = []
    for output, given, after in zip(records.outputs, model, process, strict=True):
        noise_terms = [term for term in given.terms if term not in after.terms]
        coef = with_noise_terms(after, noise_terms, records.focus(output)).as_dict()
        equations.append(Equation.of({term: coef[term] for term in given.terms}))
    return tuple(equations)
