"""The baselines' random numbers."""

import torch
from torch import Tensor

from ..devices.memory import CPU


class Uniform:
    """Draws on the CPU, and copies to a device. A GPU's own numbers depend on its size."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._generator, self._device = torch.Generator(CPU).manual_seed(seed), device

    def uniform(self, *shape: int) -> Tensor:
        """Uniform random numbers from 0 to 1."""
        numbers = torch.rand(shape, dtype=torch.float64, generator=self._generator, device=CPU)
        return numbers.to(self._device)
