"""Masks of candidate terms, and structures: the compact form that the engine works on.

A mask is a row of booleans, one for each candidate. A structure lists the same terms by number,
in increasing order, padded on the right with ``n``, the number of candidates.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def compact(structures: Tensor, n: int) -> Tensor:
    """Sort each row and cut the padding that all rows share. Reads one row from the device."""
    ordered = structures.sort(dim=1).values
    firsts = ordered.amin(0).tolist() if len(ordered) else []
    return ordered[:, : max(1, sum(first < n for first in firsts))]


def to_structures(masks: Tensor) -> Tensor:
    """Masks, shape (agents, candidates), as structures, shape (agents, most terms)."""
    n = masks.shape[1]
    numbers = torch.where(masks, torch.arange(n, device=masks.device), n)
    return numbers.topk(max(1, int(masks.sum(1).max())), dim=1, largest=False).values


def to_masks(structures: Tensor, n: int) -> Tensor:
    """Structures, shape (agents, terms), as masks, shape (agents, candidates)."""
    masks = torch.zeros(len(structures), n + 1, dtype=torch.bool, device=structures.device)
    return masks.scatter_(1, structures, True)[:, :n]


def widened(structures: Tensor, width: int, n: int) -> Tensor:
    """Pad structures, or cut their padding, to a width."""
    more = width - structures.shape[1]
    return pad(structures, (0, more), value=n) if more else structures


def stack(groups: list[Tensor], n: int) -> Tensor:
    """Join groups of structures of different widths."""
    width = max(group.shape[1] for group in groups)
    return torch.cat([widened(group, width, n) for group in groups])


def prefixes(order: Tensor, n: int, shortest: int = 1) -> Tensor:
    """An order's prefixes of ``shortest`` terms or more, unsorted; shape (prefixes, terms)."""
    steps = torch.arange(len(order), device=order.device)
    return torch.where(steps <= steps[max(shortest - 1, 0) :, None], order, n)
