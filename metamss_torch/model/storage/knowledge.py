"""What a model's file keeps for a later update or refit: its memory and its knowledge."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...fitting.recursive import Memory
from ...records.knowledge import Knowledge, Range
from ...terms import Term
from ..core.definition import Definition
from .entries import read_array, read_number, read_numbers, to_json, typed


def knowledge_entry(knowledge: Knowledge) -> dict[str, Any]:
    """What is known of the plant, as an entry of the model's file."""

    def ranges(each: Mapping[Any, Range]) -> dict[str, Any]:
        return {str(key): to_json(list(pair)) for key, pair in each.items()}

    return {
        "bounds": {output: ranges(by_term) for output, by_term in knowledge.bounds.items()},
        "gains": {output: ranges(by_input) for output, by_input in knowledge.gains.items()},
        "stable": knowledge.stable,
        "steady": {name: to_json(values) for name, values in knowledge.steady.items()},
        "ranges": ranges(knowledge.ranges),
        "slowest": knowledge.slowest,
    }


def memory_entry(memory: Memory) -> dict[str, Any]:
    """The summary of the training data that updates need, as an entry of the model's file.

    Its matrix is packed in base64. As text, a large ensemble's would pass the file's limit.
    """
    upper = memory.root[np.triu_indices(len(memory.root))].astype("<f8")
    packed = {
        "root": base64.b64encode(upper.tobytes()).decode(),
        "weights": to_json(memory.weights),
    }
    return memory._asdict() | packed


def read_memory(content: Any, model: Definition) -> Memory:
    """Read the summary of a model's training data, checked against the model's size."""
    size, samples = len(model.terms), read_number(content["samples"])
    root, upper = np.zeros((size, size)), np.frombuffer(base64.b64decode(content["root"]), "<f8")
    if 2 * len(upper) != size * (size + 1):
        raise ValueError(f"the memory is not that of {size} coefficients.")
    root[np.triu_indices(size)] = upper
    weights = read_array(content["weights"], len(model.outputs))
    if not (np.isfinite([*root.flat, *weights, samples]).all() and min(*weights, samples) > 0):
        raise ValueError("the memory must hold finite numbers, and weights above zero.")
    return Memory(root, weights, samples, typed(content["refined"], bool))


def read_knowledge(content: Any, model: Definition) -> Knowledge:
    """Read what is known of a model's plant, checked against the model's signals."""

    def ranges(each: Any, key: Any = str) -> dict[Any, Range]:
        pairs = {key(name): tuple(read_numbers(pair, 2).tolist()) for name, pair in each.items()}
        if not all(low <= high for low, high in pairs.values()):
            raise ValueError(f"the knowledge has a range that makes no sense: {each}.")
        return pairs

    bounds = {output: ranges(by_term, Term.parse) for output, by_term in content["bounds"].items()}
    gains = {output: ranges(by_input) for output, by_input in content["gains"].items()}
    count = max(map(len, content["steady"].values()), default=0)
    steady = {name: read_numbers(values, count) for name, values in content["steady"].items()}
    inputs, slowest = ranges(content["ranges"]), read_number(content["slowest"])
    known = {*bounds, *gains} <= {*model.outputs} and {*inputs}.union(*gains.values()) <= {
        *model.inputs
    }
    if not (known and {*steady} in (set(), {*model.outputs, *model.inputs}) and slowest > 0):
        raise ValueError("the knowledge must be of the model's own signals.")
    limits = {} if model.limits.automatic else model.limits.ranges
    return Knowledge(bounds, gains, typed(content["stable"], bool), steady, inputs, slowest, limits)
