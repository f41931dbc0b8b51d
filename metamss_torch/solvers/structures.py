"""Masks of candidate terms, and structures: the compact form that least squares works on.

A mask is a row of booleans, one for each candidate. A structure lists the same terms by number,
in increasing order, padded on the right with ``n``, the most candidates in any search.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .ragged import joined


class Structures(NamedTuple):
    """The structures of many searches, end to end."""

    terms: Tensor  # (agents, terms)
    search: Tensor  # (agents,): whose each is


def together(groups: list[Structures], n: int) -> Structures:
    """Groups of structures of any widths as one, sorted and without needless padding."""
    terms, search = joined(groups, (n, 0))
    return Structures(compact(terms, n), search)


def compact(structures: Tensor, n: int) -> Tensor:
    """Sort each structure and cut the padding that all share. Reads one number from the device."""
    ordered = structures.sort(dim=-1).values
    return ordered[..., : max(1, int((ordered < n).sum(-1).max()) if ordered.numel() else 1)]


def to_structures(masks: Tensor) -> Tensor:
    """Masks, shape (..., candidates), as structures, shape (..., most terms)."""
    n, places = masks.shape[-1], masks.cumsum(-1)
    width = max(1, int(places[..., -1].max()))
    numbers = torch.arange(n, device=masks.device).expand_as(places)
    # Those that are not held all go to a place in front, which is cut off.
    table = places.new_full((*masks.shape[:-1], width + 1), n)
    return table.scatter_(-1, places.mul_(masks), numbers)[..., 1:].contiguous()


def to_masks(structures: Tensor, n: int) -> Tensor:
    """Structures, shape (..., terms), as masks, shape (..., candidates)."""
    masks = torch.zeros(*structures.shape[:-1], n + 1, dtype=torch.bool, device=structures.device)
    return masks.scatter_(-1, structures, True)[..., :n]


def prefixes(paths: Structures, n: int, wanted: Tensor | None = None) -> Structures:
    """Each path's first term, its first two, and so on, unsorted.

    ``wanted``, shape (paths, terms), says at which terms one may end.
    """
    ends = paths.terms < n
    path, last = (ends if wanted is None else ends & wanted).nonzero().T
    steps = torch.arange(ends.shape[1], device=path.device)
    return Structures(paths.terms[path].where(steps <= last[:, None], n), paths.search[path])
