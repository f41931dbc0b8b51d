"""Random numbers that depend on what they are for, and not on the device or the other searches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import in_batches
from ..solvers.hashing import hashed


def derived_seed(*path: int) -> int:
    """A seed that depends on these numbers alone."""
    return int(np.random.SeedSequence(path).generate_state(1, np.uint64)[0] >> np.uint64(1))


class Random(NamedTuple):
    """Each agent's random numbers in one generation."""

    seeds: Tensor  # (swarms, agents, 1)

    @classmethod
    def of(cls, seeds: Tensor, generations: Tensor, agents: int) -> Random:
        """The numbers of swarms with these seeds and in these generations, both (swarms,)."""
        places = generations[:, None] * agents + torch.arange(agents, device=seeds.device)
        return cls(hashed(seeds[:, None], places)[..., None])

    def uniform(self, purpose: int, labels: Tensor) -> Tensor:
        """Four numbers from 0 to 1 for each agent and label, shape (swarms, agents, labels, 4).

        ``labels``, such as candidates' numbers, broadcast to (swarms, agents, labels). Another
        ``purpose`` gives other numbers. Each has 16 bits, which is plenty for a swarm's choices.
        """

        def work(seeds: Tensor, places: Tensor) -> Tensor:
            bits = hashed(seeds, places).contiguous().view(torch.int16)
            return bits.double().add_(2**15 + 0.5).mul_(2.0**-16)

        shape = *self.seeds.shape[:2], labels.shape[-1]
        places = (labels + (purpose << 32)).expand(shape).flatten(0, 1)
        # Blocks that a CPU's cache holds.
        return in_batches(work, 64 * shape[2], self.seeds.flatten(0, 1), places).view(*shape, 4)

    def several(self, purpose: int, count: int) -> Tensor:
        """So many numbers from 0 to 1 for each agent, shape (swarms, agents, count)."""
        labels = torch.arange(-(-count // 4), device=self.seeds.device)
        return self.uniform(purpose, labels).flatten(2)[..., :count]
