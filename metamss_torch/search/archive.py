"""The best structure found at each size."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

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
        return cls(structures, scores, torch.zeros_like(scores, dtype=torch.bool))._sifted(n)

    def merged(self, other: Archive, n: int) -> Archive:
        """The best of both archives."""
        return Archive(
            stack([self.structures, other.structures], n),
            torch.cat([self.scores, other.scores]),
            torch.cat([self.polished, other.polished]),
        )._sifted(n)

    def _sifted(self, n: int) -> Archive:
        sizes = torch.arange(self.structures.shape[1] + 1, device=self.scores.device)
        fits = (self.structures < n).sum(1) == sizes[:, None]
        scores = torch.where(fits, self.scores, torch.inf)
        pick = (scores <= scores.amin(1, keepdim=True) + TIE).byte().argmax(1)
        scores = scores[sizes, pick]
        structures = self.structures[pick].masked_fill(scores.isinf()[:, None], n)
        return Archive(structures, scores, self.polished[pick])

    @property
    def leader(self) -> Tensor:
        """The best structure of all, shape (1, sizes - 1)."""
        return self.structures[self.scores.argmin(0, keepdim=True)]

    def ranked(self, n: int, count: int | None = None) -> Tensor:
        """The structures that have a score, best first."""
        order = self.scores.argsort(stable=True)[:count]
        return compact(self.structures[order[self.scores[order].isfinite()]], n)
