"""The correlation tests of Billings and Voon, on one-step residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from ..fitting.bridging import bridged
from ..fitting.free_run import readable_segments
from ..model import regression_model
from ..model.core.definition import Definition
from ..model.running import prediction
from ..model.running.arguments import read_records
from ..model.running.gaps import with_inputs_filled
from ..model.running.hidden import in_hindsight
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.records import noise_names
from ..solvers.qr import evaluate
from ..terms import Equation
from ..terms.lags import is_whole
from .causes import likeliest_causes, that_improve_the_run

# For a residual e and an input x: the two signals, the first lag, and what a failure suggests.
KINDS: dict[str, tuple[Any, int, str]] = {
    "e with e": (lambda e, x: (e, e), 1, "output lags or noise terms"),
    "e with x": (lambda e, x: (e, x), 0, "lags of {}"),
    "e with e*x": (lambda e, x: (e, e * x), 1, "products of {} with the output or noise"),
    "e with x^2": (lambda e, x: (e, x**2), 0, "even powers of {}"),
    "e^2 with x^2": (lambda e, x: (e**2, x**2), 0, "nonlinear terms in {}"),
}
NO_CAUSE = "No term was found that would help. The noise itself may be correlated or uneven."


class Correlation(NamedTuple):
    """One test. A positive lag pairs the residual with the other signal's past."""

    name: str
    lags: np.ndarray  # (lags,)
    values: np.ndarray  # (lags,)
    band: float  # 95% of a true model's values lie within plus or minus this
    limit: float  # the wider band of the verdict, which allows for all lags of all tests
    hint: str
    output: str
    input: str | None
    kind: str

    @property
    def excess(self) -> float:
        """The largest value, as a multiple of the limit."""
        return float(np.abs(self.values).max() / self.limit)

    @property
    def passed(self) -> bool:
        """Whether every value is within the limit."""
        return self.excess <= 1

    @property
    def peak(self) -> int:
        """The place of the largest value."""
        return int(np.abs(self.values).argmax())


@dataclass(frozen=True, repr=False)
class ResidualTests:
    """Every test, and what they say together."""

    tests: list[Correlation]
    causes: dict[str, list[str]]  # of each output; none if it passed, or if nothing would help

    @property
    def passed(self) -> bool:
        """Whether the residuals look unpredictable."""
        return all(test.passed for test in self.tests)

    @property
    def verdict(self) -> str:
        """A line for each output that fails, with up to two likely causes."""
        if self.passed:
            names = ", ".join(map(repr, self.causes))
            return f"Passed: the residuals of {names} look unpredictable."
        return "\n".join(
            f"Failed for {name!r}. "
            + (f"Likely missing: {'; and '.join(causes)}." if causes else NO_CAUSE)
            for name, causes in self.causes.items()
            if not all(test.passed for test in self.tests if test.output == name)
        )

    def __repr__(self) -> str:
        lines, width = [self.verdict], max((len(test.name) for test in self.tests), default=0)
        for test in self.tests:
            lines.append(
                f"  {test.name:{width}}  {'pass' if test.passed else 'FAIL'}  largest "
                f"{test.values[test.peak]:+.3f} at lag {test.lags[test.peak]}, "
                f"limit {test.limit:.3f}"
            )
        return "\n".join(lines)


def _correlation(late: np.ndarray, early: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, float]:
    """Correlations at these lags, and the skewness of each if the two are unrelated."""
    standard = [np.nan_to_num((s - np.nanmean(s)) / np.nanstd(s)) for s in (late, early)]
    rows = np.isfinite(late).sum()
    products = signal.correlate(*standard, method="fft")[len(late) - 1 + lags]
    skewness = np.prod([np.sum(s**3) / rows for s in standard]) / np.sqrt(rows)
    return products / rows, skewness


def _residuals(model: Definition, records: Records) -> np.ndarray:
    """The one-step errors, shape (outputs, samples)."""
    if model.limits.automatic:  # they guard a run, and are no part of what is being tested
        floors = {n: (model.limits.of([n])[0, 0], np.inf) for n in model.positive}
        model = replace(model, limits=Limits(floors, True))
    return records.measured - prediction.predict(model, with_inputs_filled(model, records), 1).T


def _tests(
    residuals: dict[str, np.ndarray], inputs: dict[str, np.ndarray], max_lag: int, p_value: float
) -> list[Correlation]:
    """Every test that these series, each of shape (samples,), allow."""
    inputs = {name: x - np.nanmean(x) for name, x in inputs.items() if np.isfinite(x).any()}
    own_past, *with_input = KINDS
    each = [(own_past, None), *((kind, name) for name in inputs for kind in with_input)]
    cases = []
    for output, e in residuals.items():
        for kind, name in each:
            late, early = KINDS[kind][0](e, inputs[name] if name else None)
            if np.nanstd(early) > 1e-9 * np.nanmax(np.abs(early)):  # or else it is constant
                cases.append((output, name, kind, late, early))
    tests, z = [], -special.ndtri(p_value / (2 * max(len(cases), 1) * (max_lag + 1)))
    for output, name, kind, late, early in cases:
        _, first, hint = KINDS[kind]
        lags = np.arange(first, max_lag + 1)
        values, skewness = _correlation(late, early, lags)
        # Products of squares are skewed, which the Cornish-Fisher term allows for.
        error = 1 / float(np.sqrt(np.isfinite(late).sum()))
        limit = float(z + abs(skewness) * (z**2 - 1) / 6) * error
        numbers = kind.replace("x", name or ""), lags, values, 1.96 * error, limit
        tests.append(Correlation(*numbers, hint.format(name), output, name, kind))
    return tests


def residual_tests(
    model: Any,
    X: Any,
    y: Any,
    *,
    max_lag: int = 20,
    p_value: float = 0.01,
    lengths: Any = None,
    output: Any = None,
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
    output : name, number or list of those, optional
        The outputs to test; by default all.

    Returns
    -------
    ResidualTests
        With ``passed``, ``verdict`` and ``tests``. Each test has its ``name``, ``output``,
        ``lags``, ``values``, 95% ``band``, the verdict's ``limit``, ``passed``, and a
        ``hint`` of what its failure suggests.
    """
    if not (is_whole(max_lag) and max_lag >= 1 and 0 < p_value < 1):
        raise ValueError("max_lag must be a whole number from 1, and p_value between 0 and 1.")
    fitted = regression_model(model)
    definition, outputs = fitted._definition.driven, fitted.outputs
    numbers = definition.output_numbers(output)
    given = read_records(fitted._definition, X, y, lengths)[0]
    records, level, _ = in_hindsight(fitted._definition, given)
    gapless = bridged(records, definition.output_lags)
    rows = rows_of(readable_segments(definition.equations, gapless))
    if (count := int((~np.isnan(records.measured[:, rows])).sum(axis=1).min())) <= 2 * max_lag:
        raise ValueError(f"{count} usable samples are too few for lags up to {max_lag}.")
    place = rows + max_lag * records.number[rows]

    def spaced(values: np.ndarray) -> np.ndarray:
        """Values at the rows, with gaps of NaN that keep any lag from reaching across records."""
        result = np.full(place[-1] + 1, np.nan)
        result[place] = values
        return result

    signals = {
        n: spaced(s[rows]) for n, s in zip(outputs + records.inputs, records.signals, strict=False)
    }
    errors = (_residuals(definition, records) + level - np.roll(level, 1, axis=1))[:, rows]
    residuals = {
        outputs[number]: spaced(errors[number])
        for number in numbers
        # A residual that is only rounding has nothing to test.
        if not np.nanstd(errors[number]) <= 1e-12 * np.nanmax(np.abs(records.measured[number]))
    }
    tests = _tests(residuals, {name: signals[name] for name in given.inputs}, max_lag, p_value)
    if len(outputs) > 1:
        tests = [test._replace(name=f"{test.output}: {test.name}") for test in tests]

    def causes(number: int) -> list[str]:
        if all(test.passed for test in tests if test.output == outputs[number]):
            return []
        equation = definition.equations[number]
        terms = equation.without(definition.noise).terms
        with np.errstate(all="ignore"):
            values = [spaced(evaluate(Equation.of({t: 1.0}), records, rows)) for t in terms]
        columns = np.reshape(values, (len(terms), place[-1] + 1)).T
        noise = (definition.noise or noise_names(len(outputs), definition.names))[number]
        series = signals | {noise: residuals[outputs[number]]}
        refined = bool(fitted._statistics and fitted._statistics[number].refined)
        found = likeliest_causes(series, outputs, noise, equation.terms, columns, max_lag, refined)
        if refined:  # such a model is judged by its free run, and so is advice about it
            found = that_improve_the_run(found, definition, gapless, number)
        return [cause.words for cause in found]

    return ResidualTests(tests, {outputs[number]: causes(number) for number in numbers})
