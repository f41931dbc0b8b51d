"""Functions of signals, applied to each factor as it is loaded.

A program first notes which functions its terms use, and its time loop skips all the others.
"""

import inspect
import linecache
from typing import Any

import triton
import triton.language as tl

from ...terms.functions import FUNCTIONS
from . import maths

_COUNT = tl.constexpr(len(FUNCTIONS))
_OPENING = """def _by_kind(kind, v, used):
    result = v
"""
_BRANCH = """    if used & {bit}:
{formula}
        result = tl.where(kind == {number}, its_value, result)
"""


def _every_formula() -> Any:
    """One Triton function with a branch for each entry of `FUNCTIONS`.

    It is put together as text, since Triton before 3.7 cannot pass functions or modules around.
    """
    source = _OPENING
    for number, function in enumerate(FUNCTIONS.values(), 1):
        body = inspect.getsource(function.value_and_slope).split('-> "Any":\n')[1]
        lines = body.replace("return ", "its_value, its_slope = ").splitlines()
        formula = "\n".join(f"    {line}" for line in lines)
        source += _BRANCH.format(bit=1 << number, formula=formula, number=number)
    source += "    return result\n"
    name, scope = f"<{__name__}>", {"__name__": __name__, "m": maths, "tl": tl}
    linecache.cache[name] = len(source), None, source.splitlines(True), name  # Triton reads it
    exec(compile(source, name, "exec"), scope)
    return triton.jit(scope["_by_kind"])


_by_kind = _every_formula()


@triton.jit
def functions_used(functions: tl.tensor, first: tl.tensor, count: tl.tensor) -> tl.tensor:
    """A bit mask of the functions that any of ``count`` factors applies."""
    used = tl.full((), 0, tl.int32)
    for block in range(0, count, 32):
        factor = block + tl.arange(0, 32)
        kind = tl.load(functions + 4 * (first + factor), factor < count, 0.0)
        for number in tl.static_range(1, _COUNT + 1):
            used |= tl.max((kind == number).to(tl.int32), axis=0) << number
    return used


@triton.jit
def is_difference(functions: tl.tensor, factor: tl.tensor, present: tl.tensor) -> tl.tensor:
    """Whether some factors read their signal's change in one step."""
    return tl.load(functions + 4 * factor + 3, present, 0.0) > 0


@triton.jit
def applied(
    functions: tl.tensor, factor: tl.tensor, present: tl.tensor, signal: tl.tensor, used: tl.tensor
) -> tl.tensor:
    """Some factors' values, from their signals or those signals' differences."""
    at = functions + 4 * factor
    kind = tl.load(at, present, 0.0).to(tl.int32)
    scale, shift = tl.load(at + 1, kind > 0, 1.0), tl.load(at + 2, kind > 0, 0.0)
    return _by_kind(kind, (signal - shift) * scale, used)
