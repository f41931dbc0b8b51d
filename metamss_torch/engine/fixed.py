"""Coefficients for a model whose terms are already chosen."""

from collections.abc import Callable, Sequence

import numpy as np

from ..records import Records, rows_of
from ..records.records import thinned
from ..terms import Equation, Term
from .free_run import free_run_residual, own_segments
from .noise import extended_least_squares, innovations
from .output_error import Model, OutputError
from .qr import Triangle


def least_squares_model(model: Model, records: Records, segments: np.ndarray) -> Model:
    """Fit each equation by least squares, extended if it has noise terms."""
    equations = []
    for output, given in zip(records.outputs, model, strict=True):
        own, terms = records.focus(output), given.without(records.noise).terms
        triangle = Triangle.of(terms, own, rows_of(segments))
        triangle.require_independent(terms)
        equation = triangle.fit(terms)
        if len(terms) < len(given):
            own = own.with_noise(own.noise, innovations(equation, own, segments))
            equation, _ = extended_least_squares(given.terms, own, segments)
        equations.append(equation)
    return tuple(equations)


def with_noise_terms(process: Equation, terms: Sequence[Term], records: Records) -> Equation:
    """Fit noise terms to what the only output's fixed process equation leaves over."""
    if not terms:
        return process
    segments = own_segments([process, Equation.of(dict.fromkeys(terms, 0.0))], records)
    if not records.signals[-1].any():
        records = records.with_noise(records.noise, innovations(process, records, segments))
    return extended_least_squares(terms, records, segments, process)[0]


def refined_model(
    model: Model, records: Records, stop: Callable[[], bool] = lambda: False, most_rows: int = 0
) -> Model | None:
    """Fit all process coefficients to the coupled free run; ``None`` if that diverges.

    Each output is weighed by its own error, so units do not matter. Noise terms are refitted.
    With ``most_rows``, the fit is a quicker and rougher one, on pieces of the records.
    """
    segments = own_segments(model, records)
    segments = thinned(segments, most_rows) if most_rows else segments
    process = tuple(equation.without(records.noise) for equation in model)
    spread = np.linalg.norm(free_run_residual(process, records, segments), axis=1)
    if not np.isfinite(spread).all():
        return None
    floor = 1e-6 / OutputError.relative(records, segments).weights
    error = OutputError(records, segments, 1 / np.maximum(spread, floor))
    process, _ = error.refined(process, *((15, 1e-3) if most_rows else (30, 1e-4)), stop)
    equations = []
    for output, before, after in zip(records.outputs, model, process, strict=True):
        noise_terms = [term for term in before.terms if term not in after.terms]
        coef = with_noise_terms(after, noise_terms, records.focus(output)).as_dict()
        equations.append(Equation.of({term: coef[term] for term in before.terms}))
    return tuple(equations)
