"""Which device a fit runs on."""

import functools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from ..alerts import warn
from .memory import CPU

_GPU = torch.device("cuda")
_WORTH_STARTING = 0.2  # seconds that a GPU must promise a fit in all; a small one never starts it
# In each multiprocessor of the data centres' cards, by compute capability. All others have two.
_FLOAT64_UNITS, _CLOCK = {(7, 0): 32, (8, 0): 32, (9, 0): 64, (10, 0): 64}, 1.5e9
_savings = ContextVar[list[float] | None]("savings", default=None)  # that total, if there is a GPU


def read_device(device: Any) -> torch.device | None:
    """Parse a ``device`` argument, which may name a device that this machine lacks."""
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
        _try_arithmetic(_GPU)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        warn(
            f"PyTorch sees a GPU but cannot compute on it ({cause}), so fits run on the CPU. "
            "This build of PyTorch may have no kernels for that GPU: see pytorch.org/get-started."
        )
        return False
    return True


@contextmanager
def borrowing(allowed: bool) -> Iterator[None]:
    """For a while, let work on the CPU borrow a GPU for the stages where that pays.

    If any device runs out of memory meanwhile, the error says what to do.
    """
    before = _savings.set([0.0] if allowed and _count("cuda") else None)
    try:
        yield
    except torch.OutOfMemoryError as error:
        hint = "" if allowed else " With device=None, only the stages that fit go to the GPU."
        raise torch.OutOfMemoryError(
            "The GPU has too little free memory for this fit. Free some, as by closing other "
            f"notebooks, or pass device='cpu'.{hint}"
        ) from error
    finally:
        _savings.reset(before)


def may_borrow() -> bool:
    """Whether there may be a GPU to borrow. Asking does not start it."""
    return _savings.get() is not None


def borrowed(saving: float = math.inf) -> torch.device:
    """The device for a stage that a GPU should finish ``saving`` seconds sooner than the CPU."""
    if saving <= 0 or (total := _savings.get()) is None or total[0] < 0:
        return CPU
    total[0] += saving
    return _GPU if total[0] >= _WORTH_STARTING and _usable_gpu() else CPU


def stop_borrowing() -> None:
    """Keep the rest of this fit on the CPU, since the GPU is full, and say so."""
    if (total := _savings.get()) is not None:
        total[0] = -1.0
    warn("The GPU has too little free memory, so the rest of this fit runs on the CPU.")


@functools.cache
def float64_rate(gpu: torch.device) -> float:
    """About how many float64 multiplications a GPU does in a second, by its kind and size."""
    if gpu.type != "cuda":
        return math.inf
    card = torch.cuda.get_device_properties(gpu)
    return card.multi_processor_count * _FLOAT64_UNITS.get((card.major, card.minor), 2) * _CLOCK


def resolve_device(device: Any, machine: str = "this machine") -> torch.device:
    """The device that a search runs on: one that is present and has float64, by default the CPU."""
    if (chosen := read_device(device)) is None:
        return CPU
    if not is_available(chosen):
        raise ValueError(
            f"device={str(chosen)!r} is not available: PyTorch sees {_count(chosen.type)} "
            f"{chosen.type.upper()} devices on {machine}. Use device='cpu' or None."
        )
    if chosen.type == "mps":
        warn("Apple's MPS has no float64, which the search needs, so it runs on the CPU.")
    return CPU if chosen.type in ("cpu", "mps") else chosen
