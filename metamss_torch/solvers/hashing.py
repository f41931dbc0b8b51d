"""Random bits that depend on a seed and a place alone, on any device."""

from torch import Tensor

# SplitMix64's constants, as signed numbers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)


def hashed(seeds: Tensor | int, places: Tensor) -> Tensor:
    """The 64 random bits at each of these places in SplitMix64's sequence from each seed."""
    state = places * _STEP + seeds
    for shift, multiplier in _ROUNDS:  # the mask makes the shift one without a sign
        state.bitwise_xor_((state >> shift).bitwise_and_(2 ** (64 - shift) - 1)).mul_(multiplier)
    return state
