"""What a failed model most likely lacks.

One missing term fails many correlation tests, so they cannot name it. Two steps of forward
selection on the residual can.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from ..fitting.coefficients import refined_model
from ..fitting.evidence import autocorrelation
from ..fitting.free_run import free_run, readable_segments
from ..model.core.definition import Definition
from ..records import Records
from ..terms import Equation, Term
from ..terms.factor import Variable

_PAIRED = 12  # the most of a model's lagged signals whose products are tried
_SECOND = 0.2  # another cause is named if it explains this share of what the first does
_CLEAR = 16.0  # and its squared normal statistic is above this
_WORTH = 0.05  # of the free-run RMSE: advice that gains less is not given


def _candidates(
    outputs: Sequence[str], inputs: Sequence[str], noise: str, used: Sequence[Variable], reach: int
) -> Iterator[tuple[str, tuple[Variable, ...]]]:
    """Terms to try, as their factors, each with the cause that it stands for."""
    for lag in range(1, reach + 1):
        yield "noise terms", ((noise, lag),)
    for name in (*outputs, *inputs):
        for lag in range(name in outputs, reach + 1):
            yield f"lags of {name!r}", ((name, lag),)
            for power in (2, 3):
                yield f"nonlinear terms in {name!r}", ((name, lag),) * power
    for pair in itertools.combinations(used[:_PAIRED], 2):
        yield "products", pair


class Cause(NamedTuple):
    """Something that a model may lack."""

    words: str
    term: Term | None  # or else only other coefficients


def likeliest_causes(
    series: Mapping[str, np.ndarray],
    outputs: Sequence[str],
    noise: str,
    terms: Sequence[Term],
    columns: np.ndarray,
    reach: int,
    refined: bool,
) -> list[Cause]:
    """Up to two causes that explain a residual beyond chance, the likelier first.

    ``series`` holds the signals and, as ``noise``, the residual. Each has shape (samples,), with
    NaN in its gaps. ``terms`` are the equation's, and ``columns``, shape (samples, process terms),
    has their values. Correlated noise is no fault of a ``refined`` model, so it is filtered out.
    """
    rows = np.flatnonzero(np.isfinite(series[noise]))
    read = {variable for term in terms for variable in term.variables if variable[0] != noise}
    used = sorted(read, key=lambda variable: variable[::-1])
    depth = max([reach, *(lag for _, lag in used)])
    padded = {name: np.pad(_standard(s), (depth, 0)) for name, s in series.items()}
    taps = _whitening_filter(padded[noise], reach) if refined else [1.0]

    def whitened(values: np.ndarray) -> np.ndarray:
        return signal.lfilter(taps, 1, values)

    residual = _standard(whitened(padded[noise][rows + depth]))
    fitted = [np.ones(len(rows)), *map(_standard, columns[rows].T)]
    basis = linalg.orth(np.column_stack([*map(whitened, fitted)]))
    inputs = [name for name in series if name not in (*outputs, noise)]
    cases = [
        (kind, factors)
        for kind, factors in _candidates(outputs, inputs, noise, used, reach)
        if Term(factors) not in terms and not (refined and factors[0][0] == noise)
    ]

    def unexplained(factors: Sequence[Variable]) -> np.ndarray:
        """A term's values beyond the basis, at unit length, or zero if there are none."""
        column = whitened(np.prod([padded[n][rows + depth - lag] for n, lag in factors], axis=0))
        left = column - basis @ (basis.T @ column)
        size = np.linalg.norm(left)
        return left / size if size > 1e-7 * np.linalg.norm(column) else 0 * left

    refit = Cause("coefficients that suit these data", None)
    found = {refit: float(np.square(basis.T @ residual).sum())}
    for _ in range(2):
        if gains := [float(unexplained(factors) @ residual) ** 2 for _, factors in cases]:
            kind, factors = cases[int(np.argmax(gains))]
            found[Cause(f"{kind}, such as {Term(factors)}", Term(factors))] = max(gains)
            basis = np.column_stack([basis, unexplained(factors)])
            cases = [case for case in cases if case[0] != kind]
    noise_level = (len(rows) - sum(found.values())) / len(rows)
    least = max(_SECOND * max(found.values()), (_CLEAR + columns.shape[1]) * noise_level)
    return [cause for cause in sorted(found, key=lambda c: -found[c]) if found[cause] > least][:2]


def _whitening_filter(residual: np.ndarray, order: int) -> np.ndarray:
    """The taps that take from a residual what its own past predicts, shape (order + 1,)."""
    correlation = autocorrelation(residual, order)
    column = correlation[:-1] + 1e-9 * (np.arange(order) == 0)
    return np.append(1, -linalg.solve_toeplitz(column, correlation[1:]))


def that_improve_the_run(
    causes: Sequence[Cause], model: Definition, records: Records, output: int
) -> list[Cause]:
    """The causes whose remedy, tried by a refinement, clearly lowers an output's free-run error."""
    equations = [equation.without(model.noise) for equation in model.equations]
    model, records = replace(model, noise=(), equations=tuple(equations)), records.with_noise(())

    def refitted(term: Term | None) -> Definition:
        start, added = equations.copy(), {} if term is None else {term: 0.0}
        start[output] = Equation.of(equations[output].as_dict() | added)
        found = refined_model(tuple(start), records, model.limits)
        return model.with_equations(found or start)

    def gains(before: Definition, after: Definition) -> bool:
        segments = readable_segments(after.equations, records)
        pair, limits = [before.equations, after.equations], model.limits.of(model.outputs)
        old, new = free_run(pair, records, segments, model.bound, limits=limits)[0][:, output]
        return bool(new < (1 - _WORTH) ** 2 * np.nan_to_num(old, nan=np.inf))

    best = refitted(None) if causes else model
    return [
        cause
        for cause in causes
        if (gains(model, best) if cause.term is None else gains(best, refitted(cause.term)))
    ]


def _standard(values: np.ndarray) -> np.ndarray:
    """A series with zero mean and unit variance, and zero in its gaps."""
    known = values[np.isfinite(values)]
    if not (len(known) and known.std()):
        return np.zeros(len(values))
    return np.nan_to_num((values - known.mean()) / known.std())
