"""The model file, format version 3. ``docs/files.md`` describes it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..equations.recursive import Memory
from ..files import FileFormat, PathLike, decoding
from ..records.categories import Categories, Label
from ..records.dates import KINDS, Clock
from ..records.knowledge import Knowledge, Range
from ..records.limits import Limits, read_range
from ..terms import Equation, Term
from ..terms.state import State
from .definition import Baseline, Definition, Prior
from .gaps import Tail
from .intervals import LEVELS, Bands
from .statistics import Statistics, Validation

FORMAT = FileFormat("model", 3, most_bytes=32 * 2**20)
_ADDED = ("limits", "validation", "tail", "intervals", "categories", "error_rises")  # in version 2
_LATEST = {"input_ranges", "memory", "knowledge"}  # any of which takes version 3


class Parts(NamedTuple):
    """All that a model holds."""

    definition: Definition
    error: Any
    statistics: list[Statistics] | None
    validation: Validation | None
    tail: Tail | None
    bands: Bands | None
    rises: np.ndarray | None  # (all terms,): in the free-run error, without each
    memory: Memory | None


class EnsembleParts(NamedTuple):
    """All that an ensemble holds."""

    members: list[Parts]
    weights: np.ndarray | None
    tail: Tail | None
    bands: Bands | None


def _plain(value: Any) -> Any:
    """Numbers as JSON holds them, which has no infinity or NaN."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value if value is None or math.isfinite(value) else str(value)


def _number(value: Any) -> float:
    if type(value) in (int, float) or value in ("nan", "inf", "-inf"):
        return float(value)
    raise TypeError(f"expected a number, got {value!r}.")


def _typed(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise TypeError(f"expected {' or '.join(k.__name__ for k in kinds)}, got {value!r}.")
    return value


def _numbers(values: Any, *lengths: int) -> np.ndarray:
    if len(_typed(values, list)) not in lengths:
        raise ValueError(f"expected {lengths[0]} numbers, got {len(values)}.")
    return np.array([_number(value) for value in values])


def write(path: PathLike, parts: Parts) -> None:
    """Save a model, in the earliest version that holds all of it."""
    content = _content(parts)
    if content.keys() & _LATEST or parts.definition.hidden:
        FORMAT.write(path, content)
    elif not parts.definition.polynomial or any(content.get(name) is not None for name in _ADDED):
        FORMAT.write(path, content, version=2)
    else:
        FORMAT.write(path, {k: v for k, v in content.items() if k not in _ADDED}, version=1)


def write_ensemble(path: PathLike, parts: EnsembleParts) -> None:
    """Save an ensemble. One of version 2, which has no weights, stays so."""
    content = {"members": [*map(_content, parts.members)]} | _for_forecasts(parts.tail, parts.bands)
    if parts.weights is None:
        FORMAT.write(path, content, version=2)
    else:
        FORMAT.write(path, content | {"weights": _plain(parts.weights)})


def _for_forecasts(tail: Tail | None, bands: Bands | None) -> dict[str, Any]:
    content = {} if tail is None else {"tail": _plain(tail.signals)}
    if tail is not None and (tail.unmeasured or tail.clock):
        content["end"] = {
            "unmeasured": tail.unmeasured,
            "clock": tail.clock and tail.clock._asdict(),
        }
    if tail is not None and (tail.doubt or tail.level is not None):
        level = {"level": _plain(tail.level), "measurements": tail.measurements}
        content["estimate"] = {"doubt": tail.doubt} | level
    if bands is not None:
        tables = ({"levels": LEVELS} | vars(bands)).items()
        content["intervals"] = {name: _plain(own) for name, own in tables if own is not None}
    return content


def _listed(equation: Equation) -> list[dict[str, Any]]:
    """A list, since a tool that sorts an object's keys would part terms from their statistics."""
    return [{"term": str(term), "coefficient": coef} for term, coef in equation.as_dict().items()]


def _known(knowledge: Knowledge) -> dict[str, Any]:
    def ranges(each: Mapping[Any, Range]) -> dict[str, Any]:
        return {str(key): _plain(list(pair)) for key, pair in each.items()}

    return {
        "bounds": {output: ranges(own) for output, own in knowledge.bounds.items()},
        "gains": {output: ranges(own) for output, own in knowledge.gains.items()},
        "stable": knowledge.stable,
        "steady": {name: _plain(values) for name, values in knowledge.steady.items()},
        "ranges": ranges(knowledge.ranges),
        "slowest": knowledge.slowest,
    }


def _content(parts: Parts) -> dict[str, Any]:
    model, error, statistics, validation, tail, bands, rises, memory = parts
    content: dict[str, Any] = {
        "outputs": model.outputs,
        "inputs": model.inputs,
        "noise": model.noise,
        "equations": [*map(_listed, model.equations)],
        "levels": dict(model.levels),
        "bounds": model.bounds,
        "flat": model.flat,
        "inferred_inputs": model.inferred,
        "classes": None,
        "error": _plain(error),
        "statistics": statistics
        and [
            {
                "std_error": _plain(own.std_error),
                "error_reduction": _plain(own.error_reduction),
                "rows": own.rows,
                "refined": own.refined,
                "fit": {name: _plain(value) for name, value in own.fit.items()},
            }
            for own in statistics
        ],
    }
    if model.classes is not None:
        dtype = "str" if model.classes.dtype.kind == "U" else model.classes.dtype.name
        content["classes"] = {"dtype": dtype, "labels": model.classes.tolist()}
    added: dict[str, Any] = {
        "limits": {"automatic": model.limits.automatic, "ranges": model.limits.as_given()}
        if model.limits.ranges
        else None,
        "validation": validation
        and {"error": _plain(validation.error), "horizon": validation.horizon},
    }
    if model.categories:
        added["categories"] = dict(model.categories)
    if model.input_ranges:
        added["input_ranges"] = dict(model.input_ranges)
    if model.states:
        added["states"] = [
            vars(s) | {"equation": _listed(s.equation), "time_constant": _plain(s.time_constant)}
            for s in model.states
        ]
    if model.baseline:
        added["baseline"] = model.baseline._asdict()
    if model.prior:
        added["prior"] = {name: _plain(own) for name, own in model.prior._asdict().items()}
    if rises is not None:
        added["error_rises"] = _plain(rises)
    if memory is not None:
        numbers = {"root": _plain(memory.root), "weights": _plain(memory.weights)}
        added["memory"] = memory._asdict() | numbers
    if memory is not None or (model.classes is not None and model.dt):
        added |= {"dt": model.dt, "samples": model.samples}
    if model.knowledge:
        added["knowledge"] = _known(model.knowledge)
    return content | added | _for_forecasts(tail, bands)


def read(path: PathLike) -> Parts | EnsembleParts:
    """A saved model's or ensemble's parts, checked as a model built by hand would be."""
    content = FORMAT.read(path)
    with decoding(path):
        if content["version"] == 1:
            return _parts(dict.fromkeys(_ADDED) | content)
        if "members" not in content:
            return _parts(content)
        members = [_parts(own) for own in _typed(content["members"], list)]
        definitions, weights = [member.definition for member in members], None
        if content["version"] > 2 and members:
            weights = _array(content["weights"], len(members), len(definitions[0].outputs))
        model = Definition.joined(definitions, weights)
        return EnsembleParts(members, weights, *_tail_and_bands(content, model))


def _parts(content: dict[str, Any]) -> Parts:
    outputs, inputs, noise = (
        tuple(_typed(content[k], list)) for k in ("outputs", "inputs", "noise")
    )
    model = Definition(
        equations=tuple(map(_equation, _typed(content["equations"], list))),
        outputs=outputs,
        inputs=inputs,
        noise=noise,
        levels={name: _number(level) for name, level in content["levels"].items()},
        bounds=tuple(_numbers(content["bounds"], len(outputs), 0).tolist()),
        flat=_typed(content["flat"], bool, type(None)),
        inferred=_typed(content["inferred_inputs"], bool),
        classes=_classes(content["classes"], len(outputs)),
        limits=_limits(content["limits"]),
        categories=_categories(content.get("categories") or {}),
        input_ranges={n: read_range(n, r) for n, r in content.get("input_ranges", {}).items()},
        states=tuple(map(_state, _typed(content.get("states", []), list))),
        baseline=_baseline(content.get("baseline"), len(outputs)),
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
        statistics = [_statistics(own, len(equation)) for own, equation in pairs]
    if (validation := content["validation"]) is not None:
        horizon = _typed(validation["horizon"], int, type(None))
        validation = Validation(_error(validation["error"], len(outputs)), horizon)
    if (rises := content.get("error_rises")) is not None:
        rises = _numbers(rises, len(model.terms))
    tail, bands = _tail_and_bands(content, model)
    # Older files have the clock and the rows, which come near enough.
    dt = content.get("dt", tail and tail.clock and tail.clock.period)
    samples = _typed(content.get("samples", statistics[0].rows if statistics else 0), int)
    if samples < 0 or not (dt is None or 0 < _number(dt) < math.inf):
        raise ValueError("dt must be above zero, and samples must not be negative.")
    knowledge = _knowledge(content["knowledge"], model) if "knowledge" in content else None
    model = replace(model, dt=dt, samples=samples, knowledge=knowledge)
    memory = _memory(content["memory"], model) if "memory" in content else None
    return Parts(model, error, statistics, validation, tail, bands, rises, memory)


def _memory(content: Any, model: Definition) -> Memory:
    size, samples = len(model.terms), _number(content["samples"])
    root = _array(content["root"], size, size).reshape(size, size)
    weights = _array(content["weights"], len(model.outputs))
    if not (np.isfinite([*root.flat, *weights, samples]).all() and min(*weights, samples) > 0):
        raise ValueError("the memory must hold finite numbers, and weights above zero.")
    return Memory(root, weights, samples, _typed(content["refined"], bool))


def _knowledge(content: Any, model: Definition) -> Knowledge:
    def ranges(each: Any, key: Any = str) -> dict[Any, Range]:
        pairs = {key(name): tuple(_numbers(pair, 2).tolist()) for name, pair in each.items()}
        if not all(low <= high for low, high in pairs.values()):
            raise ValueError(f"the knowledge has a range that makes no sense: {each}.")
        return pairs

    bounds = {output: ranges(own, Term.parse) for output, own in content["bounds"].items()}
    gains = {output: ranges(own) for output, own in content["gains"].items()}
    count = max(map(len, content["steady"].values()), default=0)
    steady = {name: _numbers(values, count) for name, values in content["steady"].items()}
    inputs, slowest = ranges(content["ranges"]), _number(content["slowest"])
    known = {*bounds, *gains} <= {*model.outputs} and {*inputs}.union(*gains.values()) <= {
        *model.inputs
    }
    if not (known and {*steady} in (set(), {*model.outputs, *model.inputs}) and slowest > 0):
        raise ValueError("the knowledge must be of the model's own signals.")
    limits = {} if model.limits.automatic else model.limits.ranges
    return Knowledge(
        bounds, gains, _typed(content["stable"], bool), steady, inputs, slowest, limits
    )


def _state(content: Any) -> State:
    names = (_typed(content[key], str) for key in ("name", "input"))
    time_constant, level = _number(content["time_constant"]), content["level"]
    if not (time_constant > 0 and (level is None or math.isfinite(_number(level)))):
        raise ValueError("a state needs a time constant above zero, and a finite level.")
    state = State(next(names), next(names), _equation(content["equation"]), time_constant, level)
    stated = state if state.grown else State.low_pass(state.name, state.input, time_constant)
    if not (state.terms and state.terms == stated.terms and np.allclose(state.coef, stated.coef)):
        raise ValueError(f"the equation of {state.name!r} does not give its time constant.")
    return state


def _baseline(content: Any, outputs: int) -> Baseline | None:
    if content is None:
        return None
    gains, resting = (_numbers(content[name], outputs) for name in ("gains", "resting"))
    sound = ((gains >= 0) & (gains <= 1) & np.isfinite(resting)).all()
    if not (sound and content["kind"] in ("record", "drift")):
        raise ValueError(f"the baseline makes no sense: {content}.")
    return Baseline(content["kind"], tuple(gains.tolist()), tuple(resting.tolist()))


def _prior(content: Any, model: Definition) -> Prior:
    signals, outputs = len(model.prior_signals), len(model.outputs)
    covariance = _array(content["covariance"], signals, signals)
    error, persistence = (_array(content[name], outputs) for name in ("error", "persistence"))
    finite = all(np.isfinite(own).all() for own in (covariance, error, persistence))
    if not (finite and (covariance.diagonal() >= 0).all() and min(*error, *persistence) > 0):
        raise ValueError("the prior must hold finite numbers, and errors above zero.")
    return Prior(covariance, error, persistence)


def _array(values: Any, *shape: int) -> np.ndarray:
    if len(shape) == 1:
        return _numbers(values, shape[0])
    if len(_typed(values, list)) != shape[0]:
        raise ValueError(f"expected {shape[0]} lists, got {len(values)}.")
    return np.array([_array(row, *shape[1:]) for row in values])


def _tail_and_bands(content: dict[str, Any], model: Definition) -> tuple[Any, Bands | None]:
    tail, table, outputs = content.get("tail"), content.get("intervals"), len(model.outputs)
    shape = len(model.driven.names), model.max_lag
    if tail is not None and np.isinf(tail := _array(tail, *shape)).any():
        raise ValueError("the tail must not hold infinity.")
    tail = (
        None if tail is None else Tail(tail, *_end(content.get("end")), *_estimate(content, model))
    )
    if table is None:
        return tail, None
    steps = _array(table["steps"], len(table["steps"]))
    kinds = "measured", "resting", *["guessed"] * ("guessed" in table)
    sizes = [_array(table[kind], outputs, len(steps), len(LEVELS)) for kind in kinds]
    growth, memory = (_array(table[k], outputs) for k in ("growth", "memory"))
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
    """The last fields of a `Tail`."""
    if not (model.baseline or "estimate" in content):
        return ()
    given = content["estimate"]
    if given["level"] is not None and not model.baseline:
        raise ValueError("there is a level, but no baseline.")
    level = _array(given["level"], len(model.outputs)) if model.baseline else None
    count, doubt = _typed(given["measurements"], int), _number(given["doubt"])
    if not (count >= 0 and 0 <= doubt <= 1 and (level is None or np.isfinite(level).all())):
        raise ValueError(f"the estimate at the end of the training data makes no sense: {given}.")
    return level, count, doubt


def _end(content: Any) -> tuple[int, Clock | None]:
    if content is None:
        return 0, None
    unmeasured, clock = _typed(content["unmeasured"], int), content["clock"]
    if clock is not None:
        texts = (_typed(clock[name], str, type(None)) for name in ("zone", "frequency"))
        clock = Clock(clock["kind"], _typed(clock["last"], str), _number(clock["step"]), *texts)
    if not 0 <= unmeasured < 2**62 or (
        clock and not (clock.kind in KINDS and 0 <= clock.step < math.inf)
    ):
        raise ValueError(f"the end of the training data makes no sense: {content}.")
    return unmeasured, clock


def _categories(content: Any) -> Categories:
    categories = {name: tuple(_typed(own, list)) for name, own in _typed(content, dict).items()}
    for name, labels in categories.items():
        if not labels or len({own for own in labels if isinstance(own, Label)}) < len(labels):
            raise ValueError(f"the labels of {name!r} must be distinct text or numbers.")
    return categories


def _error(content: Any, outputs: int) -> Any:
    return _numbers(content, outputs) if isinstance(content, list) else _number(content)


def _limits(content: Any) -> Limits:
    if content is None:
        return Limits()
    ranges = {name: read_range(name, pair) for name, pair in content["ranges"].items()}
    return Limits(ranges, _typed(content["automatic"], bool))


def _equation(content: Any) -> Equation:
    pairs = [(Term.parse(e["term"]), _number(e["coefficient"])) for e in _typed(content, list)]
    equation = Equation.of(dict(pairs))
    if len(equation) < len(content):
        raise ValueError("a term is given twice.")
    return equation


def _classes(content: Any, outputs: int) -> np.ndarray | None:
    if content is None:
        return None
    dtype, labels = _typed(content["dtype"], str), _typed(content["labels"], list)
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
        _numbers(content["std_error"], terms),
        _numbers(content["error_reduction"], terms, 0),
        _typed(content["rows"], int),
        _typed(content["refined"], bool),
        {name: _number(value) for name, value in content["fit"].items()},
    )
