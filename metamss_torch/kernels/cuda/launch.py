"""Compiling and starting a Triton kernel."""

import inspect
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..announcing import announced_if_slow

OPTIONS: dict[str, Any] = {"enable_fp_fusion": True}
if not torch.version.hip:
    OPTIONS["maxnreg"] = 255  # or NVIDIA's assembler spills a little, to fit more warps


def compiled_once(function: Any) -> Any:
    """A kernel that Triton does not compile again for other sizes or alignments."""
    arguments = inspect.signature(function).parameters.values()
    varying = [argument.name for argument in arguments if argument.annotation is not tl.constexpr]
    return triton.jit(do_not_specialize=varying)(function)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Launch a kernel's ``programs`` on the first argument's device. Results must be contiguous."""
    first = arguments[0]

    def passed(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.contiguous() if value.numel() else value.new_empty(1)  # which has an address

    # The interpreter runs on NumPy, which would warn of the overflows that masks throw away.
    place = torch.cuda.device(first.device) if first.is_cuda else np.errstate(all="ignore")
    with place, announced_if_slow((kernel, first.device, *constants.values())):
        kernel[(programs,)](*map(passed, arguments), **constants, **OPTIONS)
