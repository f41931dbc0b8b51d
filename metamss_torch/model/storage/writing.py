"""From a model's parts to its file."""

from __future__ import annotations

import json
from typing import Any

from ...files import PathLike, decoding
from ...terms import Equation
from ..core.intervals import LEVELS, Bands
from ..running.gaps import Tail
from .entries import to_json
from .knowledge import knowledge_entry, memory_entry
from .parts import ADDED_IN_2, ADDED_IN_3, FORMAT, EnsembleParts, Parts
from .reading import decoded


def write(path: PathLike, parts: Parts) -> None:
    """Save a model, in the earliest version that holds all of it."""
    content = _content(parts)
    if "noise_floor" in content:
        _write(path, content, 4)
    elif content.keys() & ADDED_IN_3 or parts.definition.hidden:
        _write(path, content, 3)
    elif not parts.definition.polynomial or any(
        content.get(name) is not None for name in ADDED_IN_2
    ):
        _write(path, content, 2)
    else:
        _write(path, {k: v for k, v in content.items() if k not in ADDED_IN_2}, 1)


def write_ensemble(path: PathLike, parts: EnsembleParts) -> None:
    """Save an ensemble, as format version 2 if it has no weights."""
    content = {"members": [*map(_content, parts.members)]} | _for_forecasts(parts.tail, parts.bands)
    if parts.weights is None:
        _write(path, content, 2)
    else:
        version = 4 if any(member.definition.noise_floor for member in parts.members) else 3
        _write(path, content | {"weights": to_json(parts.weights)}, version)


def _write(path: PathLike, content: dict[str, Any], version: int) -> None:
    """Write the content once it has been read back, so that no saved file fails to load."""
    with decoding(f"Nothing was written to {path}, since the model"):
        decoded(json.loads(json.dumps(content)) | {"version": version})
    FORMAT.write(path, content, version)


def _for_forecasts(tail: Tail | None, bands: Bands | None) -> dict[str, Any]:
    content = {} if tail is None else {"tail": to_json(tail.signals)}
    if tail is not None and (tail.unmeasured or tail.clock):
        content["end"] = {
            "unmeasured": tail.unmeasured,
            "clock": tail.clock and tail.clock._asdict(),
        }
    if tail is not None and (tail.doubt or tail.level is not None):
        level = {"level": to_json(tail.level), "measurements": tail.measurements}
        content["estimate"] = {"doubt": tail.doubt} | level
    if bands is not None:
        tables = ({"levels": LEVELS} | vars(bands)).items()
        content["intervals"] = {name: to_json(table) for name, table in tables if table is not None}
    return content


def _listed(equation: Equation) -> list[dict[str, Any]]:
    """An equation as a list of terms with their coefficients.

    It is no JSON object, since a tool that sorts keys would part terms from their statistics.
    """
    return [{"term": str(term), "coefficient": coef} for term, coef in equation.as_dict().items()]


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
        "error": to_json(error),
        "statistics": statistics
        and [
            {
                "std_error": to_json(fitted.std_error),
                "error_reduction": to_json(fitted.error_reduction),
                "rows": fitted.rows,
                "refined": fitted.refined,
                "fit": {name: to_json(value) for name, value in fitted.fit.items()},
            }
            for fitted in statistics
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
        and {"error": to_json(validation.error), "horizon": validation.horizon},
    }
    if model.categories:
        added["categories"] = dict(model.categories)
    if model.input_ranges:
        added["input_ranges"] = dict(model.input_ranges)
    if model.states:
        added["states"] = [
            vars(s) | {"equation": _listed(s.equation), "time_constant": to_json(s.time_constant)}
            for s in model.states
        ]
    if model.baseline:
        added["baseline"] = model.baseline._asdict()
    if model.prior:
        added["prior"] = {name: to_json(array) for name, array in model.prior._asdict().items()}
    if model.noise_floor:
        added["noise_floor"] = {k: to_json(v) for k, v in model.noise_floor._asdict().items()}
    if rises is not None:
        added["error_rises"] = to_json(rises)
    if memory is not None:
        added["memory"] = memory_entry(memory)
    if memory is not None or (model.classes is not None and model.dt):
        added |= {"dt": model.dt, "samples": model.samples}
    if model.knowledge:
        added["knowledge"] = knowledge_entry(model.knowledge)
    return content | added | _for_forecasts(tail, bands)
