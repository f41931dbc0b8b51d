"""Reading what the user knows of the plant: ``bounds``, ``gains``, ``stable`` and ``steady``."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..model.core.definition import Definition
from ..model.running.arguments import read_inputs, read_outputs
from ..records import Records
from ..records.categories import indicators_in
from ..records.knowledge import Knowledge, Range
from ..records.limits import UNLIMITED, ranges_of, read_range
from ..records.table import on_host
from ..terms import Equation, Term
from .parameters import one_of, read_limits
from .training import digest

MAX_STEADY = 1000
_SLOWEST = 2  # times the samples: a longer time constant cannot be told from an integrator


def read_knowledge(estimator: Any, steady: Any, records: Records) -> Knowledge | None:
    """The knowledge of the plant in the estimator's arguments and the steady points, if any."""
    stable = one_of("stable", estimator.stable, (True, False))
    bounds, gains = _bounds(estimator.bounds, records), _gains(estimator.gains, records)
    points = {} if steady is None else _steady(steady, records)
    if points and estimator.baseline is not None:
        raise ValueError(
            "steady gives the outputs' levels, but with a baseline those are not known. Leave out "
            "one of the two, or give gains instead."
        )
    if not (bounds or gains or stable or points):
        return None
    given = read_limits(estimator.limits, records, automatic=False).ranges
    knowledge = Knowledge(bounds, gains, stable, points, {}, _SLOWEST * len(records.age), given)
    ranges = {
        name: tuple(np.clip(pair, *given.get(name, UNLIMITED)).tolist())
        for name, pair in ranges_of(records.knowing(knowledge)).items()
        if name in records.inputs
    }
    return replace(knowledge, ranges=ranges)


def _by_output(name: str, given: Any, outputs: Sequence[str]) -> dict[str, Mapping[Any, Any]]:
    if given is None:
        return {}
    example = "{'y(k-1)': (0, 1)}" if name == "bounds" else "{'x1': (0, None)}"
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} must be a dict such as {example}; got {given!r}.")
    if not all(isinstance(value, Mapping) for value in given.values()):
        if len(outputs) > 1:
            raise ValueError(
                f"With several outputs, {name} is a dict of dicts by output, such as "
                f"{{{outputs[0]!r}: {example}}}; got {given!r}."
            )
        given = {outputs[0]: given}
    if unknown := [key for key in given if key not in outputs]:
        raise ValueError(f"{name} names {unknown}, but the outputs are {list(outputs)}.")
    return {output: ranges for output, ranges in given.items() if ranges}


def _range(name: str, key: Any, given: Any) -> Range:
    """A pair in increasing order, or a number or an equal pair that fixes the value."""
    sides = on_host(given)[0]
    sides = sides.tolist() if hasattr(sides, "tolist") else sides
    pair = sides if isinstance(sides, list | tuple) else (sides, sides)
    numbers = len(pair) == 2 and all(isinstance(s, Real) and not isinstance(s, bool) for s in pair)
    if numbers and pair[0] == pair[1] and math.isfinite(pair[0]):
        return float(pair[0]), float(pair[0])
    try:
        return read_range(str(key), given)
    except ValueError:
        raise ValueError(
            f"{name}[{str(key)!r}] must be a finite number, or a pair (lowest, highest) in "
            f"increasing order with None for an open side; got {given!r}."
        ) from None


def _bounds(given: Any, records: Records) -> dict[str, dict[Term, Range]]:
    result: dict[str, dict[Term, Range]] = {}
    for output, ranges in _by_output("bounds", given, records.outputs).items():
        result[output] = {Term.parse(t): _range("bounds", t, pair) for t, pair in ranges.items()}
        if len(result[output]) < len(ranges):
            raise ValueError(f"bounds gives a term of {output!r} twice: {list(ranges)}.")
        for term in result[output]:
            if any(name in records.noise for name, _ in term.variables):
                raise ValueError(f"bounds lists {term}, but a noise term cannot be bounded.")
    return result


def _gains(given: Any, records: Records) -> dict[str, dict[str, Range]]:
    names = [name for name in records.inputs if name not in indicators_in(records.categories)]
    result = {}
    for output, ranges in _by_output("gains", given, records.outputs).items():
        if unknown := [name for name in ranges if name not in names]:
            raise ValueError(f"gains names {unknown}, but the numeric inputs are {names}.")
        pairs = {name: _range("gains", name, pair) for name, pair in ranges.items()}
        if pairs := {name: pair for name, pair in pairs.items() if pair != UNLIMITED}:
            result[output] = pairs
    return result


def _steady(given: Any, records: Records) -> dict[str, np.ndarray]:
    """Each signal's value at each point."""
    if not (isinstance(given, list | tuple) and len(given) == 2):
        raise ValueError("steady must be a pair (X, y), with a row in each for every point.")
    nothing = tuple(Equation.of({}) for _ in records.outputs)
    signals = Definition(nothing, records.outputs, records.inputs, categories=records.categories)
    try:
        X, y = _rows(given[0], list(signals.columns)), _rows(given[1], records.outputs)
        outputs = read_outputs(signals, y, "y").values
        if X is None and records.inputs:
            raise ValueError("X is None.")
        inputs = read_inputs(signals, X, len(outputs)).values
    except (TypeError, ValueError) as error:
        raise ValueError(f"In steady: {error}") from None
    if not 0 < len(outputs) <= MAX_STEADY:
        raise ValueError(f"steady has {len(outputs):,} points, and takes 1 to {MAX_STEADY:,}.")
    if (lacking := np.isnan(inputs).any(axis=1) | np.isnan(outputs).all(axis=1)).any():
        raise ValueError(f"Row {lacking.argmax()} of steady lacks an input, or every output.")
    return dict(zip(signals.names, np.hstack([outputs, inputs]).T.copy(), strict=True))


def _rows(given: Any, names: Sequence[str]) -> Any:
    """A dict by name, or one point as a number or a row, as a table."""
    if not isinstance(given, Mapping) and hasattr(given, "keys") and given.ndim == 1:
        given = dict(given.items()) if {*given.keys()} >= {*names} else given
    if isinstance(given, Mapping):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"the dict lacks {missing}.")
        columns = (np.array(on_host(given[name])[0], object) for name in names)
        return np.column_stack(np.broadcast_arrays(*columns))
    if given is None or hasattr(given, "keys"):
        return given
    rows = np.array(on_host(given)[0], object, ndmin=1)
    return rows[None] if rows.ndim == 1 and len(names) > 1 else rows


def knowledge_identity(knowledge: Knowledge | None) -> dict[str, Any]:
    """The knowledge that a checkpoint must agree on. Older files imply that there was none."""
    if knowledge is None:
        return {}
    identity = {
        name: sorted(
            f"{y}: {key} {pair}" for y, ranges in each.items() for key, pair in ranges.items()
        )
        for name, each in (("bounds", knowledge.bounds), ("gains", knowledge.gains))
    }
    steady = knowledge.steady and digest(np.array([*knowledge.steady.values()]))[:12]
    every = identity | {"stable": knowledge.stable, "steady": steady}
    return {name: value for name, value in every.items() if value}
