"""The correlation tests of Billings and Voon, on one-step residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from ..equations.bridging import bridged
from ..equations.free_run import own_segments
from ..model import predicting, regression_model
from ..model.arguments import read_records
from ..model.gaps import with_inputs_filled
from ..records import rows_of
from ..records.limits import Limits
from ..terms.lags import is_whole


class Correlation(NamedTuple):
    """One test. A positive lag pairs the residual with the other signal's past."""

    name: str
    lags: np.ndarray  # (lags,)
    values: np.ndarray  # (lags,)
    band: float  # 95% of a true model's values lie within plus or minus this
    limit: float  # the wider band of the verdict, which allows for all lags of all tests
    hint: str

    @property
    def passed(self) -> bool:
        """Whether every value is within the limit."""
        return bool((np.abs(self.values) <= self.limit).all())


@dataclass(frozen=True, repr=False)
class ResidualTests:
    """Every test, and what they say together."""

    tests: list[Correlation]

    @property
    def passed(self) -> bool:
        """Whether the residuals look unpredictable."""
        return all(test.passed for test in self.tests)

    @property
    def verdict(self) -> str:
        """The result in a sentence or two."""
        if self.passed:
            return "Passed: the residuals look unpredictable from the inputs and their own past."
        hints = dict.fromkeys(test.hint for test in self.tests if not test.passed)
        return f"Failed: the residuals are partly predictable. Likely missing: {'; '.join(hints)}."

    def __repr__(self) -> str:
        lines, width = [self.verdict], max((len(test.name) for test in self.tests), default=0)
        for test in self.tests:
            worst = np.abs(test.values).argmax()
            lines.append(
                f"  {test.name:{width}}  {'pass' if test.passed else 'FAIL'}  largest "
                f"{test.values[worst]:+.3f} at lag {test.lags[worst]}, limit {test.limit:.3f}"
            )
        return "\n".join(lines)


def _pairs(e: np.ndarray, inputs: dict[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """Each test's name, its two signals, its first lag and what its failure suggests."""
    yield "e with e", e, e, 1, "output lags or noise terms"
    for name, x in inputs.items():
        yield f"e with {name}", e, x, 0, f"lags of {name}"
        yield f"e with e*{name}", e, e * x, 1, f"products of {name} with the output or noise"
        yield f"e with {name}^2", e, x**2, 0, f"even powers of {name}"
        yield f"e^2 with {name}^2", e**2, x**2, 0, f"nonlinear terms in {name}"


def _correlation(late: np.ndarray, early: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, float]:
    """Correlations at these lags, and the skewness of each if the two are unrelated."""
    standard = [np.nan_to_num((s - np.nanmean(s)) / np.nanstd(s)) for s in (late, early)]
    rows = np.isfinite(late).sum()
    products = signal.correlate(*standard, method="fft")[len(late) - 1 + lags]
    return products / rows, np.prod([np.sum(s**3) / rows for s in standard]) / np.sqrt(rows)


def residual_tests(
    model: Any, X: Any, y: Any, *, max_lag: int = 20, p_value: float = 0.01, lengths: Any = None
) -> ResidualTests:
    """Test whether a model's one-step residuals can be predicted, linearly or not.

    For an output that is measured seldom, they are the errors of ``predict`` at the measurements.

    Parameters
    ----------
    model : NARXModel or fitted regressor
    X : array-like of shape (samples, inputs) or (samples,), or None
    y : array-like of shape (samples,) or (samples, outputs)
    max_lag : int
    p_value : float
        The chance that the verdict fails a true model.
    lengths : list of int, optional

    Returns
    -------
    ResidualTests
        With ``passed``, ``verdict`` and ``tests``. Each test has its ``name``, ``lags``,
        ``values``, 95% ``band``, the verdict's ``limit``, and ``passed``.
    """
    if not (is_whole(max_lag) and max_lag >= 1 and 0 < p_value < 1):
        raise ValueError("max_lag must be a whole number from 1, and p_value between 0 and 1.")
    definition = regression_model(model)._definition
    records = read_records(definition, X, y, lengths)[0]
    rows = rows_of(own_segments(definition.equations, bridged(records, definition.output_lags)))
    if (count := int((~np.isnan(records.measured[:, rows])).sum(axis=1).min())) <= 2 * max_lag:
        raise ValueError(f"{count} usable samples are too few for lags up to {max_lag}.")
    if definition.limits.automatic:  # they guard a run, and are no part of what is being tested
        floors = {n: (definition.limits.of([n])[0, 0], np.inf) for n in definition.positive}
        definition = replace(definition, limits=Limits(floors, True))
    predicted = predicting.predict(definition, with_inputs_filled(definition, records), 1)
    residuals = records.measured - predicted.T
    # Gaps of NaN between the records keep any lag from reaching across them.
    place = rows + max_lag * np.searchsorted(np.cumsum(records.lengths), rows, side="right")
    spaced = np.full((len(records.names), place[-1] + 1), np.nan)
    spaced[:, place] = np.vstack([residuals, records.signals[len(residuals) :]])[:, rows]
    inputs = {name: spaced[records.names.index(name)] for name in records.inputs}
    inputs = {name: x - np.nanmean(x) for name, x in inputs.items() if np.isfinite(x).any()}
    cases: list[tuple[Any, ...]] = [
        (f"{output}: {name}" if len(residuals) > 1 else name, late, early, *rest)
        for output, e, own in zip(records.outputs, spaced, records.measured, strict=False)
        # A residual that is only rounding, or a constant signal, has nothing to test.
        if not np.nanstd(e) <= 1e-12 * np.nanmax(np.abs(own))
        for name, late, early, *rest in _pairs(e, inputs)
        if np.nanstd(early) > 1e-9 * np.nanmax(np.abs(early))
    ]
    tests, z = [], -special.ndtri(p_value / (2 * max(len(cases), 1) * (max_lag + 1)))
    for name, late, early, first, hint in cases:
        lags = np.arange(first, max_lag + 1)
        values, skewness = _correlation(late, early, lags)
        # Products of squares are skewed, which the Cornish-Fisher term allows for.
        error = 1 / np.sqrt(np.isfinite(late).sum())
        limit = (z + abs(skewness) * (z**2 - 1) / 6) * error
        tests.append(Correlation(name, lags, values, 1.96 * float(error), float(limit), hint))
    return ResidualTests(tests)
