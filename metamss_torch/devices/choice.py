"""Which device a fit runs on."""

import functools
import math
import warnings
from typing import Any

import torch

from ..alerts import warn
from .memory import CPU

# Samples times candidates. A fit issues some thousands of operations whatever its size, and a GPU
# takes about ten microseconds to start each. Below this, a CPU has finished them in that time.
TINY = 500_000


def read_device(device: Any) -> torch.device | None:
    """Check that this names a device, which need not be on this machine."""
    try:
        return None if device is None else torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is not a PyTorch device: {error}") from error


def _count(kind: str) -> int:
    module: Any = getattr(torch, kind, None)
    return module.device_count() if hasattr(module, "device_count") and module.is_available() else 0


def is_available(device: torch.device | None) -> bool:
    """Whether this machine has the device."""
    return device is None or device.type == "cpu" or (device.index or 0) < _count(device.type)


def _try_arithmetic(device: torch.device) -> None:
    with warnings.catch_warnings(action="ignore"):  # PyTorch's own, of the same fault
        torch.ones(2, dtype=torch.float64, device=device).sum().item()


@functools.cache
def _usable_gpu() -> bool:
    """Whether PyTorch can compute on the GPU that it sees. Being cached, it warns only once."""
    try:
        _try_arithmetic(torch.device("cuda"))
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        warn(
            f"PyTorch sees a GPU but cannot compute on it ({cause}), so fits run on the CPU. "
            "This build of PyTorch may have no kernels for that GPU: see pytorch.org/get-started."
        )
        return False
    return True


def resolve_device(
    device: Any, size: float = math.inf, machine: str = "this machine"
) -> torch.device:
    """Check that a device is there and can do float64.

    ``None`` takes CUDA when it works, unless the problem's ``size`` is `TINY`.
    """
    if (chosen := read_device(device)) is None:
        on_gpu = size >= TINY and torch.cuda.is_available() and _usable_gpu()
        return torch.device("cuda") if on_gpu else CPU
    if not is_available(chosen):
        raise ValueError(
            f"device={str(chosen)!r} is not available: PyTorch sees {_count(chosen.type)} "
            f"{chosen.type.upper()} devices on {machine}. Use device='cpu' or None."
        )
    if chosen.type == "mps":
        warn("Apple's MPS has no float64, which the search needs, so it runs on the CPU.")
    return CPU if chosen.type in ("cpu", "mps") else chosen
