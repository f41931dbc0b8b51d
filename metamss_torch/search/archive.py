"""The best structure found at each size."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.structures import compact, stack

# Scores closer than this differ by rounding only, and the earlier structure stays.
TIE = 1e-9


class Archive(NamedTuple):
    """Row k holds the best structure of k terms. Its score is infinite if there is none."""

    structures: Tensor  # (sizes, sizes - 1)
    scores: Tensor  # (sizes,), lower is better
    polished: Tensor  # (sizes,): whether its neighbours have been tried

    @classmethod
    def of(cls, structures: Tensor, scores: Tensor, n: int) -> Archive:
        """The best of some scored structures over ``n`` candidates."""
        polished = torch.zeros_like(scores, dtype=torch.bool)
        return cls(structures, scores, polished)._best_of_each_size(n)

    def merged(self, other: Archive, n: int) -> Archive:
        """The best of both archives."""
        return self.offered(other.structures, other.scores, n, other.polished)

    def offered(
        self, structures: Tensor, scores: Tensor, n: int, polished: Tensor | None = None
    ) -> Archive:
        """The archive with any of these scored structures that are better."""
        flags = (
            pad(self.polished, (0, len(scores)))
            if polished is None
            else torch.cat([self.polished, polished])
        )
        every = stack([self.structures, structures], n), torch.cat([self.scores, scores])
        return Archive(*every, flags)._best_of_each_size(n)

    def _best_of_each_size(self, n: int) -> Archive:
        sizes = torch.arange(self.structures.shape[1] + 1, device=self.scores.device)
        scores = self.scores.where((self.structures < n).sum(1) == sizes[:, None], torch.inf)
        # Among equals the first is the least.
        pick = scores.clamp(min=scores.amin(1, keepdim=True) + TIE).argmin(1)
        scores = scores[sizes, pick]
        structures = self.structures.index_select(0, pick).masked_fill_(scores.isinf()[:, None], n)
        return Archive(structures, scores, self.polished.take(pick))

    @property
    def leader(self) -> Tensor:
        """The best structure of all, shape (1, sizes - 1)."""
        return self.structures[self.scores.argmin(0, keepdim=True)]

    def ranked(self, n: int, count: int | None = None) -> Tensor:
        """The structures that have a score, best first."""
        order = self.scores.argsort(stable=True)[:count]
        return compact(self.structures[order[self.scores[order].isfinite()]], n)
