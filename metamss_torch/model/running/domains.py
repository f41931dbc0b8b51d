"""Finding and reporting samples at which a term's function is undefined."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from ...records import Records
from ...solvers.qr import evaluate, lagged
from ...terms import Equation, Term
from ...terms.factor import factor_text


def domain_error_text(
    terms: Iterable[Term], records: Records, rows: np.ndarray, numbers: np.ndarray
) -> str | None:
    """Name the first function that is not finite at these rows, although its signal is.

    ``numbers``, shape (rows,), are the samples as the caller counts them.
    """
    events = []
    for factor in {f for term in terms for f in term.functions}:
        at = functools.partial(lagged, records.signals[records.names.index(factor.name)], rows)
        lost = np.isfinite(factor.argument(at)) & ~np.isfinite(factor.value_and_slope(at)[0])
        if lost.any():
            first = int(lost.argmax())
            where = f"sample {numbers[first]}, where {factor.name!r} is {at(factor.lag)[first]:.6g}"
            events.append((first, f"{factor_text(factor)} has no finite value at {where}"))
    return min(events)[1] if events else None


def check_domains(records: Records, terms: Sequence[Term]) -> None:
    """Refuse to fit terms whose functions the records leave undefined."""
    for term in (term for term in terms if term.functions):
        rows = np.flatnonzero(records.age >= term.max_lag)
        if cause := domain_error_text([term], records, rows, rows):
            raise ValueError(f"{cause}, so the term {term} cannot be fitted.")
        with np.errstate(all="ignore"):
            if (np.abs(evaluate(Equation.of({term: 1.0}), records, rows)) > 1e140).any():
                raise ValueError(
                    f"The term {term} is too large on this data for float64 to square."
                )
