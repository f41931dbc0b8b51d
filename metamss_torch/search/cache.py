"""Score each structure once."""

from collections.abc import Callable

import torch
from torch import Tensor

from .draws import Random

_CAPACITY = 2**17


class ScoreCache:
    """Scores by a 64-bit hash of the structure, kept on the population's device."""

    def __init__(self, n: int, device: torch.device) -> None:
        self._codes = Random(0, device).integers(2**62, n + 1)
        self._codes[n] = 0
        # A sentinel above every key keeps every look-up in range.
        self._keys = torch.full((1,), 2**63 - 1, device=device)
        self._scores = torch.full((1,), torch.inf, dtype=torch.float64, device=device)

    def scores(self, structures: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """The score of each structure, with one call of ``compute`` on those not seen before."""
        keys = self._codes.take(structures).sum(1)
        places = torch.searchsorted(self._keys, keys)
        scores, unseen = (
            self._scores.take(places),
            (self._keys.take(places) != keys).nonzero()[:, 0],
        )
        if len(unseen):
            # Other restarts use the cache while this one waits for its scores.
            scores[unseen] = new = compute(structures.index_select(0, unseen))
            kept = slice(None if len(self._keys) <= _CAPACITY else -1, None)
            self._keys, order = torch.cat([keys.take(unseen), self._keys[kept]]).sort(stable=True)
            self._scores = torch.cat([new, self._scores[kept]]).take(order)
        return scores
