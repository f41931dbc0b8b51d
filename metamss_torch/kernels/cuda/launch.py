"""Starting a Triton kernel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run so many programs on the first argument's device. Results must be contiguous."""
    first = arguments[0]

    def passed(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.contiguous() if value.numel() else value.new_empty(1)  # which has an address

    # The interpreter runs on NumPy, which would warn of the overflows that masks throw away.
    with torch.cuda.device(first.device) if first.is_cuda else np.errstate(all="ignore"):
        kernel[(programs,)](*map(passed, arguments), **constants, enable_fp_fusion=True)
