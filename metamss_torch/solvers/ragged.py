"""Populations of many searches: padding parts to one size, and choosing within each search."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

T = TypeVar("T", bound=tuple)


def stacked(arrays: Sequence[np.ndarray], fill: Any = 0) -> np.ndarray:
    """Arrays along a new leading axis, each padded at the end of every other axis."""
    if len(arrays) == 1:
        return np.ascontiguousarray(arrays[0][None])
    shape = len(arrays), *map(max, zip(*(array.shape for array in arrays), strict=True))
    result = np.full(shape, fill, arrays[0].dtype) if fill else np.zeros(shape, arrays[0].dtype)
    for row, array in zip(result, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return result


def padded(part: Tensor, shape: Sequence[int], fill: Any = 0) -> Tensor:
    """A tensor padded at the end of its last axes, to this ``shape`` of them."""
    if part.shape[part.ndim - len(shape) :] == tuple(shape):
        return part
    result = part.new_full((*part.shape[: part.ndim - len(shape)], *shape), fill)
    result[tuple(map(slice, part.shape))] = part
    return result


def joined(parts: Sequence[Any], fill: Any = 0) -> Any:
    """Tensors end to end, padded to one shape; or named tuples of them, with a ``fill`` each."""
    if isinstance(first := parts[0], Tensor):
        shape = [*map(max, zip(*(part.shape[1:] for part in parts), strict=True))]
        return torch.cat([padded(part, shape, fill) for part in parts]) if parts[1:] else first
    fills = fill if isinstance(fill, tuple) else (fill,) * len(first)
    return type(first)(*map(joined, zip(*parts, strict=True), fills))


def taken(rows: T, index: Tensor) -> T:
    """Some rows, by their numbers or a mask, of each tensor in a named tuple."""
    index = index.nonzero()[:, 0] if index.dtype == torch.bool else index
    return type(rows)(
        *(p.index_select(0, index) if isinstance(p, Tensor) else taken(p, index) for p in rows)
    )


def replaced(rows: T, index: Tensor, new: T, fill: Any = 0) -> T:
    """A named tuple of tensors with ``new`` rows at an index, which may be of other widths."""
    count = len(rows[0])
    order = torch.arange(count + len(index), device=index.device)
    return taken(joined([rows, new], fill), order[:count].index_copy(0, index, order[count:]))


def total(values: Tensor) -> Tensor:
    """The sum along the last axis. A CPU adds in order, so that padding changes no bit of it."""
    return values.cumsum(-1)[..., -1] if values.is_cpu and values.shape[-1] else values.sum(-1)


def by_rank(group: Tensor, scores: Tensor) -> Tensor:
    """The order of agents by their group, and within it from the least score up."""
    order = scores.argsort(stable=True)
    return order[group[order].argsort(stable=True)]


def leading(group: Tensor, count: int = 1) -> Tensor:
    """Which agents are among the first ``count`` of their group, shape (agents,)."""
    ordered, order = group.sort(stable=True)
    first = pad(ordered[count:] != ordered[:-count], (min(count, len(group)), 0), value=True)
    return torch.empty_like(first).index_copy_(0, order, first)


def best_of(group: Tensor, scores: Tensor, count: int = 1) -> Tensor:
    """The places of each group's ``count`` least scores, in `by_rank` order."""
    order = by_rank(group, scores)
    return order[leading(group[order], count)]
