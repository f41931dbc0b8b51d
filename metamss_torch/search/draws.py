"""Random numbers that are the same on every device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import CPU


def derived_seed(*path: int) -> int:
    """A seed that depends on these numbers alone."""
    return int(np.random.SeedSequence(path).generate_state(1, np.uint64)[0] >> np.uint64(1))


class Random:
    """Draws on the CPU, and copies to a device. A GPU's own numbers depend on its size."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._source: Any = {"generator": torch.Generator(CPU).manual_seed(seed), "device": CPU}
        self._device = device

    def uniform(self, *shape: int) -> Tensor:
        """Uniform random numbers from 0 to 1."""
        return torch.rand(shape, dtype=torch.float64, **self._source).to(self._device)

    def integers(self, size: int, count: int) -> Tensor:
        """Draw ``count`` whole numbers from minus ``size`` to ``size``."""
        return torch.randint(-size, size, (count,), **self._source).to(self._device)

    def choices(self, odds: Tensor, count: int) -> Tensor:
        """Draw ``count`` indices in proportion to ``odds``, which must be on the CPU."""
        picks = torch.multinomial(odds, count, True, generator=self._source["generator"])
        return picks.to(self._device)
