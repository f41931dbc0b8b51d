"""A cache that lets each search measure a structure only once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers.hashing import hashed
from ..solvers.ragged import leading, taken
from ..solvers.structures import Structures

_CAPACITY = 2**18


@dataclass(eq=False)
class Cache:
    """A number for each structure, by a 64-bit hash of it, kept on the population's device."""

    codes: Tensor  # (candidates + 1,): a structure's key is the sum of its terms' and its search's
    keys: Tensor  # in order; a sentinel above every key keeps every look-up in range
    values: Tensor

    @classmethod
    def empty(cls, n: int, device: torch.device) -> Cache:
        """A cache for structures over at most ``n`` candidates."""
        codes = hashed(0, torch.arange(n, -1, -1, device=device))  # of which the last is zero
        sentinel = codes.new_full((1,), 2**63 - 1)
        return cls(codes, sentinel, sentinel.double())

    def __call__(self, structures: Structures, compute: Callable[[Structures], Tensor]) -> Tensor:
        """Each structure's number, with one call of ``compute`` on those not seen before."""
        if len(self.keys) > _CAPACITY:
            self.keys, self.values = self.keys[-1:], self.values[-1:]
        keys = self.codes.take(structures.terms).sum(1) + structures.search
        unseen = self.keys.take(torch.searchsorted(self.keys, keys)) != keys
        # Alike structures are measured once, and in their order, which keeps neighbours together.
        if len(new := (unseen & leading(keys)).nonzero()[:, 0]):
            values = compute(taken(structures, new))
            self.keys, order = torch.cat([keys[new], self.keys]).sort(stable=True)
            self.values = torch.cat([values, self.values]).take(order)
        return self.values.take(torch.searchsorted(self.keys, keys))
