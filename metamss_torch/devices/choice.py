"""Which device a fit runs on."""

import math
from typing import Any

import torch

from ..alerts import warn
from .memory import CPU

# Samples times candidates. A fit issues some thousands of operations whatever its size, and a GPU
# takes about ten microseconds to start each. Below this, a CPU has finished them in that time.
TINY = 500_000


def resolve_device(device: Any, size: float = math.inf) -> torch.device:
    """Check that a device is there and can do float64.

    ``None`` takes CUDA when present, unless the problem's ``size`` is `TINY`.
    """
    if device is None:
        return torch.device("cuda") if size >= TINY and torch.cuda.is_available() else CPU
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is not a PyTorch device: {error}") from error
    if chosen.type == "cpu":
        return CPU
    module: Any = getattr(torch, chosen.type, None)
    count = module.device_count() if hasattr(module, "device_count") else 0
    if (chosen.index or 0) >= count or not module.is_available():
        raise ValueError(
            f"device={device!r} is not available: PyTorch sees {count} {chosen.type.upper()} "
            "devices. Use device='cpu' or None."
        )
    if chosen.type == "mps":
        warn("Apple's MPS has no float64, which the search needs, so it runs on the CPU.")
        return CPU
    return chosen
