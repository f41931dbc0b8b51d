"""Random numbers that are the same on every device."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import CPU, block_budget

_MANY = 2**18
# SplitMix64's constants, as signed numbers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)


def derived_seed(*path: int) -> int:
    """A seed that depends on these numbers alone."""
    return int(np.random.SeedSequence(path).generate_state(1, np.uint64)[0] >> np.uint64(1))


def _hashed(key: int, count: int, device: torch.device) -> Tensor:
    """So many uniform numbers: the top 32 bits of SplitMix64's sequence from a key."""
    result = torch.empty(count, dtype=torch.float64, device=device)
    size = block_budget(device) // 32  # which a CPU's cache holds
    for first in range(0, count, size):
        state = torch.arange(first + 1, min(first + size, count) + 1, device=device)
        state.mul_(_STEP).add_(key)
        for shift, multiplier in _ROUNDS:  # the mask makes the shift one without a sign
            state.bitwise_xor_((state >> shift).bitwise_and_(2 ** (64 - shift) - 1)).mul_(
                multiplier
            )
        result[first : first + size] = state.bitwise_right_shift_(32).bitwise_and_(2**32 - 1)
    return result.mul_(2.0**-32)


class Random:
    """Draws on the CPU, and copies to a device. A GPU's own numbers depend on its size.

    That generator takes one number at a time, so many at once are hashed on the device instead.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self._source: Any = {"generator": torch.Generator(CPU).manual_seed(seed), "device": CPU}
        self._device = device

    def on(self, device: torch.device) -> Self:
        """A copy that draws the numbers which would come next, for another device."""
        other, generator = copy.copy(self), torch.Generator(CPU)
        generator.set_state(self._source["generator"].get_state())
        other._source, other._device = self._source | {"generator": generator}, device
        return other

    def uniform(self, *shape: int) -> Tensor:
        """Uniform random numbers from 0 to 1."""
        if (count := math.prod(shape)) > _MANY:
            key = int(torch.randint(2**62, (), **self._source))
            return _hashed(key, count, self._device).view(shape)
        return torch.rand(shape, dtype=torch.float64, **self._source).to(self._device)

    def integers(self, size: int, count: int) -> Tensor:
        """Draw ``count`` whole numbers from minus ``size`` to ``size``."""
        return torch.randint(-size, size, (count,), **self._source).to(self._device)

    def choices(self, odds: Tensor, count: int) -> Tensor:
        """Draw ``count`` indices in proportion to ``odds``, which must be on the CPU."""
        picks = torch.multinomial(odds, count, True, generator=self._source["generator"])
        return picks.to(self._device)
