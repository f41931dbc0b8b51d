"""Functions of signals, applied to each factor as it is loaded.

A program first notes which functions its lanes use, and its time loop skips all the others.
"""

from types import FunctionType

import triton
import triton.language as tl

from ...terms.functions import FUNCTIONS
from . import maths

# Triton looks for its own language, and for the annotations, among a function's globals.
EVERY_FORMULA = tuple(
    triton.jit(FunctionType(own.value_and_slope.__code__, vars(maths)))
    for own in FUNCTIONS.values()
)
_COUNT = tl.constexpr(len(FUNCTIONS))


@triton.jit
def load_function(functions: tl.tensor, factor: tl.tensor, present: tl.tensor):  # type: ignore[no-untyped-def]
    """Some factors' four numbers, and a bit for each function that any of them applies."""
    at = functions + 4 * factor
    kind = tl.load(at, present, 0.0).to(tl.int32)
    used = 0
    for i in tl.static_range(_COUNT):
        used |= tl.max((kind == i + 1).to(tl.int32)) << i
    scale, shift = tl.load(at + 1, present, 1.0), tl.load(at + 2, present, 0.0)
    return kind, scale, shift, tl.load(at + 3, present, 0.0) > 0, used


@triton.jit
def applied(function, signal: tl.tensor, FORMULAS: tl.constexpr):  # type: ignore[no-untyped-def]
    """The factors' values and slopes, from their signals or those signals' differences."""
    kind, scale, shift, _, used = function
    value, slope = signal, tl.zeros_like(signal) + 1
    for i in tl.static_range(_COUNT):
        if used & (1 << i):
            own, own_slope = FORMULAS[i](maths, (signal - shift) * scale)
            value = tl.where(kind == i + 1, own, value)
            slope = tl.where(kind == i + 1, own_slope * scale, slope)
    return value, slope
