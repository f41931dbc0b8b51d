"""A cache that lets a search measure each structure only once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .draws import Random

_CAPACITY = 2**17


@dataclass(eq=False)
class Cache:
    """A number for each structure, by a 64-bit hash of it, kept on the population's device."""

    codes: Tensor  # (candidates + 1,): a structure's key is the sum of its terms'
    keys: Tensor  # in order; a sentinel above every key keeps every look-up in range
    values: Tensor

    @classmethod
    def empty(cls, n: int, device: torch.device) -> Cache:
        """A cache for structures over ``n`` candidates."""
        codes = Random(0, device).integers(2**62, n + 1)
        codes[n] = 0
        sentinel = codes.new_full((1,), 2**63 - 1)
        return cls(codes, sentinel, sentinel.double())

    def __call__(self, structures: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """Each structure's number, with one call of ``compute`` on those not seen before."""
        keys = self.codes.take(structures).sum(1)
        places = torch.searchsorted(self.keys, keys)
        values, unseen = self.values.take(places), (self.keys.take(places) != keys).nonzero()[:, 0]
        if not len(unseen):
            return values
        # Alike structures are measured once, and in their order, which keeps neighbours together.
        listed = zip(*torch.stack([wanted := keys.take(unseen), unseen]).tolist(), strict=True)
        distinct = unseen.new_tensor(list(dict(listed).values()))
        new = compute(structures.index_select(0, distinct))
        # Other restarts may have used the cache while this one waited.
        kept = slice(None if len(self.keys) <= _CAPACITY else -1, None)
        self.keys, order = torch.cat([keys.take(distinct), self.keys[kept]]).sort(stable=True)
        self.values = torch.cat([new, self.values[kept]]).take(order)
        found = self.values.take(torch.searchsorted(self.keys, wanted))
        return values.index_copy_(0, unseen, found)
