"""Score each structure once."""

from collections.abc import Callable

import torch
from torch import Tensor

_CAPACITY = 2**17


class ScoreCache:
    """Scores by a 64-bit hash of the structure, kept on the population's device."""

    def __init__(self, n: int, device: torch.device) -> None:
        generator = torch.Generator(device).manual_seed(0)
        self._codes = torch.randint(-(2**62), 2**62, (n + 1,), generator=generator, device=device)
        self._codes[n] = 0
        # A last key that no search passes keeps every look-up in range.
        self._keys = torch.full((1,), 2**63 - 1, device=device)
        self._scores = torch.full((1,), torch.inf, dtype=torch.float64, device=device)

    def scores(self, structures: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """The score of each structure, calling ``compute`` once on those not seen before.

        A score of NaN was cut short. It counts as infinite this time, and is not remembered.
        """
        if len(self._keys) > _CAPACITY:
            self._keys, self._scores = self._keys[-1:], self._scores[-1:]
        keys = self._codes[structures].sum(1)
        ordered, source = keys.sort(stable=True)
        place = torch.searchsorted(self._keys, ordered)
        unseen = (self._keys[place] != ordered) | self._scores[place].isnan()
        unseen[1:] &= ordered[1:] != ordered[:-1]
        new = source[unseen]
        if len(new):
            # A new entry goes before an old one of the same key, which look-ups then pass over.
            self._keys, order = torch.cat([keys[new], self._keys]).sort(stable=True)
            self._scores = torch.cat([compute(structures[new]), self._scores])[order]
        scores = self._scores[torch.searchsorted(self._keys, keys)]
        return scores.masked_fill(scores.isnan(), torch.inf)
