"""What the definitions in ``terms/functions.py`` may use, under NumPy's names."""

from typing import Any

import triton
import triton.language as tl


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(tl, name)


@triton.jit
def sign(v: tl.tensor) -> tl.tensor:
    return (v > 0).to(tl.float64) - (v < 0).to(tl.float64)


@triton.jit
def tanh(v: tl.tensor) -> tl.tensor:
    return 1 - 2 / (tl.exp(2 * v) + 1)
