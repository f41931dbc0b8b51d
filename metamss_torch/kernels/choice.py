"""Which back end runs a simulation."""

import functools
import os

import torch
from torch import Tensor

from ..alerts import warn
from . import numba_kernel, torch_kernel
from .contract import Course, Kernel, Population, Run, completed


def _through_host(population: Population, course: Course, ceiling: Tensor, trace: bool) -> Run:
    """Numba for data on a device: a few copies cost far less than launches at every sample."""
    run = numba_kernel.simulate(
        Population(*(part.cpu() for part in completed(population))),
        Course(course.signals.cpu(), course.segments.cpu(), course.bound.cpu(), course.depth),
        ceiling.cpu(),
        trace,
    )
    return Run(*(part.to(ceiling.device) for part in run))


def _working_triton(device: torch.device) -> Kernel:
    """The Triton kernel, once a trial launch has shown that it builds and runs here."""
    from . import triton_kernel

    ones = torch.ones(1, 1, 1, 1, dtype=torch.int64, device=device)
    signals = torch.ones(1, 3, dtype=torch.float64, device=device)
    course = Course(signals, torch.tensor([[1, 3]], device=device), 9 * signals[0, :1], 1)
    doubling = Population(2 * ones[0].double(), 0 * ones, ones)
    sse = float(triton_kernel.simulate(doubling, course, 99 * signals[0, :1], False).sse)
    if sse != (2 - 1) ** 2 + (4 - 1) ** 2:
        raise RuntimeError(f"a trial launch gave a wrong result, {sse}")
    return triton_kernel.simulate


@functools.cache
def choose(device: torch.device, wanted: str = "") -> Kernel:
    """The back end for a device. Being cached, it explains a fallback only once."""
    if wanted not in ("", "torch", "numba", "triton"):
        raise ValueError(f"METAMSS_BACKEND must be torch, numba or triton; got {wanted!r}.")
    if wanted == "torch":
        return torch_kernel.simulate
    if device.type == "cpu":
        interpreted = wanted == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
        return _working_triton(device) if interpreted else numba_kernel.simulate
    if wanted:
        return _working_triton(device) if wanted == "triton" else _through_host
    reason = "it needs CUDA"
    if device.type == "cuda":
        try:
            return _working_triton(device)
        except Exception as error:  # a missing package, compiler or driver: each fails its own way
            reason = f"{type(error).__name__}: {error}"
    warn(f"The Triton kernel cannot run on {device} ({reason}), so free runs use the CPU kernel.")
    return _through_host


def simulate(
    population: Population, course: Course, ceiling: Tensor | None = None, trace: bool = False
) -> Run:
    """Simulate on the best back end for the data's device, or on ``METAMSS_BACKEND``."""
    if ceiling is None:
        ceiling = course.signals.new_full(population.coef.shape[:1], torch.inf)
    kernel = choose(course.signals.device, os.environ.get("METAMSS_BACKEND", ""))
    return kernel(population, course, ceiling, trace)
