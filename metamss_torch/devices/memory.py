"""Keeping work within a device's memory, and moving tensors between devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

CPU = torch.device("cpu")

T = TypeVar("T")


def block_budget(device: torch.device) -> int:
    """How many float64 values one block of work may hold: 32 MB on a CPU, 512 MB elsewhere."""
    return 2**22 if device.type == "cpu" else 2**26


def in_batches(work: Callable[..., T], cost: int, *tensors: Tensor) -> T:
    """Apply ``work`` to slices of a population that fit the budget, at ``cost`` values an agent.

    ``work`` returns a tensor, or a tuple of tensors, with one row for each agent.
    """
    size = max(1, block_budget(tensors[0].device) // max(cost, 1))
    if len(tensors[0]) <= size:
        return work(*tensors)
    parts: Any = [work(*p) for p in zip(*(t.split(size) for t in tensors), strict=True)]
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)  # type: ignore[return-value]
    return tuple(torch.cat(column) for column in zip(*parts, strict=True))  # type: ignore[return-value]


def moved(value: Any, device: torch.device) -> Any:
    """A copy of nested dataclasses and tuples with their tensors on a device."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(moved(part, device) for part in value))
    if isinstance(value, tuple):
        return tuple(moved(part, device) for part in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [field.name for field in dataclasses.fields(value) if field.init]
        return dataclasses.replace(value, **{f: moved(getattr(value, f), device) for f in fields})
    return value
