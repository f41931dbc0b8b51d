"""The best structure that each search has found at each size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..solvers.ragged import by_rank, padded
from ..solvers.structures import Structures

# Scores closer than this differ by rounding only, and the earlier structure stays.
TIE = 1e-9


class Archive(NamedTuple):
    """Each search's best structure of 0, 1, 2, ... terms. Its score is infinite if it has none."""

    structures: Tensor  # (searches, sizes, sizes - 1)
    scores: Tensor  # (searches, sizes), lower is better
    polished: Tensor  # (searches, sizes): whether its neighbours have been tried

    @classmethod
    def empty(cls, searches: int, n: int, device: torch.device) -> Archive:
        """An archive without structures, for so many searches over at most ``n`` candidates."""
        scores = torch.full((searches, 2), torch.inf, dtype=torch.float64, device=device)
        return cls(torch.full((searches, 2, 1), n, device=device), scores, scores < 0)

    @staticmethod
    def fills(n: int) -> Archive:
        """What each part is padded with."""
        return Archive(n, torch.inf, False)  # type: ignore[arg-type]

    def offered(self, new: Structures, scores: Tensor, n: int) -> Archive:
        """The archive with any of these sorted and scored structures that are better."""
        width = max(self.structures.shape[2], new.terms.shape[1])
        structures = padded(self.structures, (width + 1, width), n)
        before = padded(self.scores, (width + 1,), torch.inf)
        polished = padded(self.polished, (width + 1,))
        slots = new.search * (width + 1) + (new.terms < n).sum(1)
        if len(better := (scores < before.take(slots) - TIE).nonzero()[:, 0]) == 0:
            return self
        # Each writes the best of its slot, so that their order does not matter.
        better = better[by_rank(slots[better], scores[better])]
        best = better[torch.searchsorted(own := slots[better], own)]
        place = new.search[best], slots[best] % (width + 1)
        return Archive(
            structures.index_put(place, padded(new.terms[best], (width,), n)),
            before.index_put(place, scores[best]),
            polished.index_put(place, best < 0),
        )

    def entries(self) -> tuple[Structures, Tensor]:
        """The structures that have a score, and their scores."""
        search, size = self.scores.isfinite().nonzero().T
        return Structures(self.structures[search, size], search), self.scores[search, size]

    @property
    def leaders(self) -> Tensor:
        """Each search's best structure of all, shape (searches, sizes - 1)."""
        best = self.scores.argmin(1)
        return self.structures[torch.arange(len(best), device=best.device), best]

    def ranked(self) -> list[list[np.ndarray]]:
        """Each search's structures that have a score, best first and without padding."""
        structures, scores = self.structures.cpu().numpy(), self.scores.cpu().numpy()
        orders, counts = scores.argsort(axis=1, kind="stable"), np.isfinite(scores).sum(axis=1)
        each = zip(structures, orders.tolist(), counts, strict=True)
        return [[own[size, :size] for size in order[:count]] for own, order, count in each]
