"""Random bits that depend on a seed and a place alone, on any device."""

from torch import Tensor

# SplitMix64's constants, as signed numbers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_FIRST, _SECOND = 0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64


def hashed(seeds: Tensor | int, places: Tensor) -> Tensor:
    """The 64 random bits at each of these places in SplitMix64's sequence from each seed."""
    state = _mixed(_mixed(places * _STEP + seeds, 30).mul_(_FIRST), 27).mul_(_SECOND)
    return _mixed(state, 31)


def _mixed(state: Tensor, shift: int) -> Tensor:
    # The mask makes the shift one without a sign.
    return state.bitwise_xor_((state >> shift).bitwise_and_(2 ** (64 - shift) - 1))
