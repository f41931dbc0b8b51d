"""Keeping work within a device's memory, and moving tensors between devices."""

import dataclasses
import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

CPU = torch.device("cpu")

T = TypeVar("T")

_halvings = ContextVar("halvings", default=0)
_MOST_HALVINGS = 6


@functools.cache
def _whole_block(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 16 // 8
    return 2**22 if device.type == "cpu" else 2**26


def block_budget(device: torch.device) -> int:
    """How many float64 values one block of work may hold: 32 MB, or a 16th of a GPU's memory."""
    return _whole_block(device) >> _halvings.get()


def in_smaller_blocks_if_need_be(work: Callable[[], T]) -> T:
    """Do work that has no side effects, halving `block_budget` each time that a device is full."""
    try:
        return work()
    except torch.OutOfMemoryError:
        if _halvings.get() >= _MOST_HALVINGS:
            raise
    # Only here, past the handler, are the failed attempt's tensors freed.
    before = _halvings.set(_halvings.get() + 1)
    try:
        return in_smaller_blocks_if_need_be(work)
    finally:
        _halvings.reset(before)


def in_batches(work: Callable[..., T], cost: int, *tensors: Tensor) -> T:
    """Apply ``work`` to slices of a population that fit the budget, at ``cost`` values an agent.

    ``work`` returns a tensor, or a tuple of tensors, with one row for each agent.
    """

    if tensors[0].is_cpu and len(tensors[0]) * cost <= block_budget(CPU):
        return work(*tensors)

    def attempt() -> Any:
        size = max(1, block_budget(tensors[0].device) // max(cost, 1))
        if len(tensors[0]) <= size:
            return work(*tensors)
        parts: Any = [work(*p) for p in zip(*(t.split(size) for t in tensors), strict=True)]
        if isinstance(parts[0], Tensor):
            return torch.cat(parts)
        return tuple(torch.cat(column) for column in zip(*parts, strict=True))

    return in_smaller_blocks_if_need_be(attempt)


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
