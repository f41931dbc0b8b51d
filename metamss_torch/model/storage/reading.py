"""From a file of any version to a model's parts, each of them checked."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...files import PathLike, decoding
from ...fitting.spectra import NoiseFloor
from ...records.categories import Categories, Label
from ...records.dates import KINDS, Clock
from ...records.limits import Limits, read_range
from ...terms import Equation, Term
from ...terms.state import State
from ..core.definition import Baseline, Definition, Prior
from ..core.intervals import LEVELS, Bands
from ..reports.statistics import Statistics, Validation
from ..running.gaps import Tail
from .entries import read_array, read_number, read_numbers, typed
from .knowledge import read_knowledge, read_memory
from .parts import ADDED_IN_2, FORMAT, EnsembleParts, Parts


def read(path: PathLike) -> Parts | EnsembleParts:
    """A saved model's or ensemble's parts, checked as a model built by hand would be."""
    content = FORMAT.read(path)
    with decoding(path):
        return decoded(content)


def decoded(content: dict[str, Any]) -> Parts | EnsembleParts:
    """The parts in a file's JSON content. Content that makes no sense raises an error."""
    if content["version"] == 1:
        return _parts(dict.fromkeys(ADDED_IN_2) | content)
    if "members" not in content:
        return _parts(content)
    members = [_parts(entry) for entry in typed(content["members"], list)]
    definitions, weights = [member.definition for member in members], None
    if content["version"] > 2 and members:
        weights = read_array(content["weights"], len(members), len(definitions[0].outputs))
    model = Definition.joined(definitions, weights)
    return EnsembleParts(members, weights, *_tail_and_bands(content, model))


def _parts(content: dict[str, Any]) -> Parts:
    outputs, inputs, noise = (
        tuple(typed(content[k], list)) for k in ("outputs", "inputs", "noise")
    )
    model = Definition(
        equations=tuple(map(_equation, typed(content["equations"], list))),
        outputs=outputs,
        inputs=inputs,
        noise=noise,
        levels={name: read_number(level) for name, level in content["levels"].items()},
        bounds=tuple(read_numbers(content["bounds"], len(outputs), 0).tolist()),
        flat=typed(content["flat"], bool, type(None)),
        inferred=typed(content["inferred_inputs"], bool),
        classes=_classes(content["classes"], len(outputs)),
        limits=_limits(content["limits"]),
        categories=_categories(content.get("categories") or {}),
        input_ranges={n: read_range(n, r) for n, r in content.get("input_ranges", {}).items()},
        states=tuple(map(_state, typed(content.get("states", []), list))),
        baseline=_baseline(content.get("baseline"), len(outputs)),
        noise_floor=_noise_floor(content.get("noise_floor"), len(outputs)),
    )
    if model.hidden and model.classes is None:
        model = replace(model, prior=_prior(content["prior"], model))
    if model.classes is not None and model.baseline:
        raise ValueError("a classifier has no baseline.")
    if model.classes is not None and model.limits.ranges:
        raise ValueError("a classifier has no limits.")
    if not (set(model.levels) <= set(model.names) and np.isfinite([*model.levels.values()]).all()):
        raise ValueError("levels must give finite numbers for the model's own signals.")
    if not {state.name for state in model.states} <= set(model.levels):
        raise ValueError("levels must give each state's.")
    if not (model.bound > 0).all():
        raise ValueError("bounds must be positive.")
    error, statistics = content["error"], content["statistics"]
    if error is not None:
        error = _error(error, len(outputs))
    if statistics is not None:
        pairs = zip(statistics, model.equations, strict=True)
        statistics = [_statistics(entry, len(equation)) for entry, equation in pairs]
    if (validation := content["validation"]) is not None:
        horizon = typed(validation["horizon"], int, type(None))
        validation = Validation(_error(validation["error"], len(outputs)), horizon)
    if (rises := content.get("error_rises")) is not None:
        rises = read_numbers(rises, len(model.terms))
    tail, bands = _tail_and_bands(content, model)
    # Older files have the clock and the rows, which come near enough.
    dt = content.get("dt", tail and tail.clock and tail.clock.period)
    samples = typed(content.get("samples", statistics[0].rows if statistics else 0), int)
    if samples < 0 or not (dt is None or 0 < read_number(dt) < math.inf):
        raise ValueError("dt must be above zero, and samples must not be negative.")
    knowledge = read_knowledge(content["knowledge"], model) if "knowledge" in content else None
    model = replace(model, dt=dt, samples=samples, knowledge=knowledge)
    memory = read_memory(content["memory"], model) if "memory" in content else None
    return Parts(model, error, statistics, validation, tail, bands, rises, memory)


def _state(content: Any) -> State:
    names = (typed(content[key], str) for key in ("name", "input"))
    time_constant, level = read_number(content["time_constant"]), content["level"]
    if not (time_constant > 0 and (level is None or math.isfinite(read_number(level)))):
        raise ValueError("a state needs a time constant above zero, and a finite level.")
    state = State(next(names), next(names), _equation(content["equation"]), time_constant, level)
    stated = state if state.grown else State.low_pass(state.name, state.input, time_constant)
    if not (state.terms == stated.terms and np.allclose(state.coef, stated.coef)):
        raise ValueError(f"the equation of {state.name!r} does not give its time constant.")
    return state


def _baseline(content: Any, outputs: int) -> Baseline | None:
    if content is None:
        return None
    gains, resting = (read_numbers(content[name], outputs) for name in ("gains", "resting"))
    sound = ((gains >= 0) & (gains <= 1) & np.isfinite(resting)).all()
    if not (sound and content["kind"] in ("record", "drift")):
        raise ValueError(f"the baseline makes no sense: {content}.")
    return Baseline(content["kind"], tuple(gains.tolist()), tuple(resting.tolist()))


def _noise_floor(content: Any, outputs: int) -> NoiseFloor | None:
    if content is None:
        return None
    edges = read_array(content["edges"], len(content["edges"]))
    shares = read_array(content["shares"], outputs, len(edges))
    rising = len(edges) and edges[0] == 0 and (np.diff(edges) > 0).all()
    if not (rising and ((shares >= 0) & (shares <= 1)).all()):
        raise ValueError("the noise floor needs edges that rise from 0, and shares from 0 to 1.")
    return NoiseFloor(edges, shares)


def _prior(content: Any, model: Definition) -> Prior:
    signals, outputs = len(model.prior_signals), len(model.outputs)
    covariance = read_array(content["covariance"], signals, signals)
    error, persistence = (read_array(content[name], outputs) for name in ("error", "persistence"))
    finite = all(np.isfinite(array).all() for array in (covariance, error, persistence))
    if not (finite and (covariance.diagonal() >= 0).all() and min(*error, *persistence) > 0):
        raise ValueError("the prior must hold finite numbers, and errors above zero.")
    return Prior(covariance, error, persistence)


def _tail_and_bands(content: dict[str, Any], model: Definition) -> tuple[Any, Bands | None]:
    tail, table, outputs = content.get("tail"), content.get("intervals"), len(model.outputs)
    shape = len(model.driven.names), model.max_lag
    if tail is not None and np.isinf(tail := read_array(tail, *shape)).any():
        raise ValueError("the tail must not hold infinity.")
    tail = (
        None if tail is None else Tail(tail, *_end(content.get("end")), *_estimate(content, model))
    )
    if table is None:
        return tail, None
    steps = read_array(table["steps"], len(table["steps"]))
    kinds = "measured", "resting", *["guessed"] * ("guessed" in table)
    sizes = [read_array(table[kind], outputs, len(steps), len(LEVELS)) for kind in kinds]
    growth, memory = (read_array(table[k], outputs) for k in ("growth", "memory"))
    if table["levels"] != LEVELS.tolist() or not (
        len(steps) and (np.diff(steps, prepend=0) > 0).all()
    ):
        raise ValueError(f"intervals need the levels {LEVELS.tolist()}, and increasing steps.")
    if not (
        all((np.isfinite(a) & (a >= 0)).all() for a in (steps, *sizes, growth))
        and (memory >= 0).all()
    ):
        raise ValueError("intervals must hold finite numbers that are not negative.")
    return tail, Bands(steps, sizes[0], sizes[1], growth, memory, *sizes[2:])


def _estimate(content: dict[str, Any], model: Definition) -> tuple[Any, ...]:
    """Read a `Tail`'s level, count of measurements and doubt; empty if the file has none."""
    if not (model.baseline or "estimate" in content):
        return ()
    given = content["estimate"]
    if given["level"] is not None and not model.baseline:
        raise ValueError("there is a level, but no baseline.")
    level = read_array(given["level"], len(model.outputs)) if model.baseline else None
    count, doubt = typed(given["measurements"], int), read_number(given["doubt"])
    if not (count >= 0 and 0 <= doubt <= 1 and (level is None or np.isfinite(level).all())):
        raise ValueError(f"the estimate at the end of the training data makes no sense: {given}.")
    return level, count, doubt


def _end(content: Any) -> tuple[int, Clock | None]:
    if content is None:
        return 0, None
    unmeasured, clock = typed(content["unmeasured"], int), content["clock"]
    if clock is not None:
        texts = (typed(clock[name], str, type(None)) for name in ("zone", "frequency"))
        clock = Clock(clock["kind"], typed(clock["last"], str), read_number(clock["step"]), *texts)
    if not 0 <= unmeasured < 2**62 or (
        clock and not (clock.kind in KINDS and 0 <= clock.step < math.inf)
    ):
        raise ValueError(f"the end of the training data makes no sense: {content}.")
    return unmeasured, clock


def _categories(content: Any) -> Categories:
    categories = {name: tuple(typed(labels, list)) for name, labels in typed(content, dict).items()}
    for name, labels in categories.items():
        if not labels or len({label for label in labels if isinstance(label, Label)}) < len(labels):
            raise ValueError(f"the labels of {name!r} must be distinct text or numbers.")
    return categories


def _error(content: Any, outputs: int) -> Any:
    return read_numbers(content, outputs) if isinstance(content, list) else read_number(content)


def _limits(content: Any) -> Limits:
    if content is None:
        return Limits()
    ranges = {name: read_range(name, pair) for name, pair in content["ranges"].items()}
    return Limits(ranges, typed(content["automatic"], bool))


def _equation(content: Any) -> Equation:
    pairs = [(Term.parse(e["term"]), read_number(e["coefficient"])) for e in typed(content, list)]
    equation = Equation.of(dict(pairs))
    if len(equation) < len(content):
        raise ValueError("a term is given twice.")
    return equation


def _classes(content: Any, outputs: int) -> np.ndarray | None:
    if content is None:
        return None
    dtype, labels = typed(content["dtype"], str), typed(content["labels"], list)
    if dtype.rstrip("0123468") not in ("bool", "int", "uint", "float") and dtype != "str":
        raise ValueError(f"labels cannot be of type {dtype!r}.")
    classes = np.array(labels, dtype=dtype)
    if (
        classes.tolist() != labels
        or len(set(labels)) != len(labels)
        or len(labels) != max(outputs, 2)
    ):
        raise ValueError(f"the labels {labels} do not fit their type or the equations.")
    return classes


def _statistics(content: Any, terms: int) -> Statistics:
    return Statistics(
        read_numbers(content["std_error"], terms),
        read_numbers(content["error_reduction"], terms, 0),
        typed(content["rows"], int),
        typed(content["refined"], bool),
        {name: read_number(value) for name, value in content["fit"].items()},
    )
