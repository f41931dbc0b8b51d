"""Which back end runs a simulation."""

import functools
import os

import torch
from torch import Tensor

from ..alerts import warn
from . import numba_kernel, torch_kernel
from .contract import Course, Kernel, Population, Run


def _through_host(population: Population, course: Course, limit: Tensor, trace: bool) -> Run:
    """Numba for data on a device: a few copies cost far less than launches at every sample."""
    run = numba_kernel.simulate(
        Population(*(part.cpu() for part in population)),
        Course(course.signals.cpu(), course.segments.cpu(), course.bound.cpu(), course.depth),
        limit.cpu(),
        trace,
    )
    return Run(*(part.to(limit.device) for part in run))


@functools.cache
def choose(device: torch.device, wanted: str = "") -> Kernel:
    """The back end for a device. Being cached, it explains a fallback only once."""
    if wanted not in ("", "torch", "numba"):
        raise ValueError(f"METAMSS_BACKEND must be 'torch' or 'numba'; got {wanted!r}.")
    if wanted == "torch":
        return torch_kernel.simulate
    if device.type == "cpu":
        return numba_kernel.simulate
    if not wanted:
        warn(f"There is no fused kernel for {device}, so free runs use the CPU kernel.")
    return _through_host


def simulate(
    population: Population, course: Course, limit: Tensor | None = None, trace: bool = False
) -> Run:
    """Simulate on the best back end for the data's device, or on ``METAMSS_BACKEND``."""
    if limit is None:
        limit = course.signals.new_full(population.coef.shape[:1], torch.inf)
    kernel = choose(course.signals.device, os.environ.get("METAMSS_BACKEND", ""))
    return kernel(population, course, limit, trace)
