"""Which back end runs a kernel. `contract.BackEnd` describes each one."""

import functools
import os
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..alerts import warn
from ..devices.memory import CPU, moved
from ..devices.threads import threads_for
from . import cpu, reference
from .contract import (
    WIDEST,
    BackEnd,
    Design,
    Fit,
    Labels,
    NormalEquations,
    Population,
    Run,
    RunData,
    Unknowns,
)


def _via_cpu(name: str, first: Any, *others: Any) -> Any:
    device = (first if isinstance(first, Tensor) else first[0]).device
    return moved(getattr(cpu, name)(*moved((first, *others), CPU)), device)


# Numba for data on a device: a few copies cost far less than launches at every step.
through_host: Any = SimpleNamespace(**{n: functools.partial(_via_cpu, n) for n in cpu.__all__})


def _working_triton(device: torch.device) -> BackEnd:
    """The Triton kernels, once a trial launch has shown that they build and run here."""
    from . import cuda
    from .cuda import trial

    trial.check(cuda, device)
    return cuda


@functools.cache
def choose(device: torch.device, wanted: str = "") -> BackEnd:
    """The back end for a device. Being cached, it explains a fallback only once."""
    if wanted not in ("", "torch", "numba", "triton"):
        raise ValueError(f"METAMSS_BACKEND must be torch, numba or triton; got {wanted!r}.")
    if wanted == "torch":
        return reference
    if device.type == "cpu":
        interpreted = wanted == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
        return _working_triton(device) if interpreted else cpu
    if wanted:
        return _working_triton(device) if wanted == "triton" else through_host
    reason = "they need CUDA"
    if device.type == "cuda":
        try:
            return _working_triton(device)
        except Exception as error:  # a missing package, compiler or driver: each fails its own way
            reason = f"{type(error).__name__}: {error}"
    warn(f"The Triton kernels cannot run on {device} ({reason}), so the CPU kernels stand in.")
    return through_host


def _for(data: Tensor, terms: int = 0) -> BackEnd:
    chosen = choose(data.device, os.environ.get("METAMSS_BACKEND", ""))
    return chosen if terms <= WIDEST else reference


def simulate(population: Population, run_data: RunData, trace: bool = False) -> Run:
    """Run every agent over every segment."""
    return _for(run_data.signals).simulate(population, run_data, trace)


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise each agent's run about its trace."""
    return _for(trace).normal_equations(population, run_data, trace, unknowns)


def newton_equations(design: Design, labels: Labels, beta: Tensor, ridge: float) -> Tensor:
    """Expand each agent's logistic deviance about its coefficients."""
    return _for(beta, beta.shape[1]).newton_equations(design, labels, beta, ridge)


def solve(matrix: Tensor, rhs: Tensor, structures: Tensor) -> Fit:
    """Fit every structure by least squares."""
    agents, terms = structures.shape
    with threads_for(agents * terms**3 * (terms > WIDEST)):
        return _for(rhs, terms).solve(matrix, rhs, structures)


def eliminate(fit: Fit, critical: Tensor, cap: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Drop each agent's weak terms, one at a time."""
    return _for(cap, fit.beta.shape[1]).eliminate(fit, critical, cap, rows)


def forward_order(
    matrix: Tensor, rhs: Tensor, cost: Tensor, n_forced: int, steps: int, rows: int
) -> Tensor:
    """Select candidates greedily."""
    return _for(rhs).forward_order(matrix, rhs, cost, n_forced, steps, rows)
