"""Which back end runs a kernel, and on which device. `contract.BackEnd` describes each kernel."""

import functools
import math
import os
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..alerts import warn
from ..devices.choice import borrowed, float64_rate, may_borrow, stop_borrowing
from ..devices.lockstep import in_shared_launch
from ..devices.memory import CPU, in_smaller_blocks_if_need_be, moved
from ..devices.threads import thread_count, threads_for
from . import cpu, reference
from .contract import (
    WIDEST,
    BackEnd,
    Design,
    Labels,
    LeastSquaresFit,
    NormalEquations,
    Population,
    Regressors,
    Run,
    RunData,
    Unknowns,
    home_of,
)
from .effort import Effort, effort_of, gpu_saving, steps_of

T = TypeVar("T")


def _via_cpu(kernel: str, *call: Any) -> Any:
    return moved(getattr(cpu, kernel)(*moved(call, CPU)), home_of(call))


def _all_on_cpu(kernel: str, calls: list[tuple]) -> list[Any]:
    results = cpu.run_all(kernel, [moved(call, CPU) for call in calls], CPU)
    return [moved(result, home_of(calls[0])) for result in results]


def _all_via_cpu(kernel: str, calls: list[tuple], device: torch.device) -> list[Any]:
    if kernel == "inner_products":  # which has no steps, so PyTorch does it well
        return reference.run_all(kernel, calls, device)
    return _all_on_cpu(kernel, calls)


# Numba for data on a device: a few copies cost far less than launches at every step.
through_host: Any = SimpleNamespace(
    **{
        kernel: functools.partial(_via_cpu, kernel)
        for kernel in ("newton_equations", "solve", "eliminate", "forward_order")
    },
    run_all=_all_via_cpu,
    columns=reference.columns,
    damped_steps=reference.damped_steps,
    triangle=reference.triangle,
)
_explained: set[torch.device] = set()


def _working_triton(device: torch.device, kernel: str) -> BackEnd:
    """The Triton back end, once a trial launch has shown that ``kernel`` builds and runs here."""
    from . import cuda
    from .cuda import trial

    trial.check(cuda, kernel, device)
    return cuda


@functools.cache
def choose(device: torch.device, kernel: str, wanted: str = "") -> BackEnd:
    """The back end for a kernel on a device. A fallback is explained once for each device."""
    if wanted not in ("", "torch", "numba", "triton"):
        raise ValueError(f"METAMSS_BACKEND must be torch, numba or triton; got {wanted!r}.")
    if wanted == "torch":
        return reference
    if device.type == "cpu":
        interpreted = wanted == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
        return _working_triton(device, kernel) if interpreted else cpu
    if wanted:
        return _working_triton(device, kernel) if wanted == "triton" else through_host
    reason = "they need CUDA"
    if device.type == "cuda":
        try:
            return _working_triton(device, kernel)
        except torch.OutOfMemoryError:  # which says nothing of Triton, and must not be cached
            raise
        except Exception as error:  # a missing package, compiler or driver: each fails its own way
            reason = f"{type(error).__name__}: {error}"
    if device not in _explained:
        _explained.add(device)
        warn(f"The Triton kernels cannot run on {device} ({reason}), so the CPU kernels stand in.")
    return through_host


def back_end_for(device: torch.device, kernel: str, terms: int = 0) -> BackEnd:
    """The back end for a kernel and agents of ``terms`` terms, heeding ``METAMSS_BACKEND``."""
    if terms > WIDEST:
        return reference
    return choose(device, kernel, os.environ.get("METAMSS_BACKEND", ""))


def _gpu_worth_borrowing(efforts: list[Effort]) -> torch.device | None:
    # The card is not asked for its rate until even the best would be worth starting.
    gpu = borrowed(gpu_saving(efforts, threads := thread_count(), math.inf))
    return gpu if gpu != CPU and gpu_saving(efforts, threads, float64_rate(gpu)) > 0 else None


def where_it_pays(
    work: Callable[[torch.device], T], home: torch.device, efforts: Iterable[Effort]
) -> T:
    """Do work that has no side effects on a GPU, if one is worth borrowing, and else at home."""

    def on(device: torch.device) -> T:
        return in_smaller_blocks_if_need_be(lambda: work(device))

    if may_borrow() and home.type == "cpu" and (gpu := _gpu_worth_borrowing([*efforts])):
        try:
            return on(gpu)
        except torch.OutOfMemoryError:
            stop_borrowing()
    return on(home)


@functools.cache
def _launcher(kernel: str, home: torch.device) -> Callable[[list[tuple]], list[Any]]:
    """The function that launches a list of calls of a kernel whose data lie on ``home``."""

    def launch(calls: list[tuple]) -> list[Any]:
        def work(device: torch.device) -> list[Any]:
            return back_end_for(device, kernel).run_all(kernel, calls, device)

        return where_it_pays(work, home, (effort_of(kernel, call) for call in calls))

    return launch


def _merged(kernel: str, *call: Any) -> Any:
    return in_shared_launch(_launcher(kernel, home_of(call)), call, steps_of(call))


def simulate(population: Population, run_data: RunData, trace: bool = False) -> Run:
    """Run every agent over every segment."""
    return _merged("simulate", population, run_data, trace)


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise each agent's run about its trace."""
    return _merged("normal_equations", population, run_data, trace, unknowns)


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """Each term's weighted inner product with each of the last ``count``, shape (terms, count)."""
    return _merged("inner_products", regressors, count)


def columns(regressors: Regressors) -> Tensor:
    """Each term's values times the weights, shape (terms, rows)."""
    return back_end_for(regressors.lag.device, "columns").columns(regressors)


def triangle(regressors: Regressors, above: Tensor) -> Tensor:
    """The R factor of the terms' columns, stacked below the earlier R factor ``above``."""
    return back_end_for(above.device, "triangle").triangle(regressors, above)


def newton_equations(design: Design, labels: Labels, beta: Tensor, ridge: float) -> Tensor:
    """Expand each agent's logistic deviance about its coefficients."""
    back_end = back_end_for(beta.device, "newton_equations", beta.shape[1])
    return back_end.newton_equations(design, labels, beta, ridge)


def solve(matrix: Tensor, rhs: Tensor, structures: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit every structure by least squares."""
    agents, terms = structures.shape
    with threads_for(agents * terms**3 * (terms > WIDEST)):
        return back_end_for(rhs.device, "solve", terms).solve(matrix, rhs, structures, invert)


def damped_steps(products: Tensor, dampings: Tensor) -> Tensor:
    """Solve each agent's normal equations at each of its dampings."""
    back_end = back_end_for(products.device, "damped_steps", products.shape[1])
    return back_end.damped_steps(products, dampings)


def eliminate(
    fit: LeastSquaresFit, critical: Tensor, cap: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Drop each agent's weak terms, one at a time."""
    return back_end_for(cap.device, "eliminate", fit.beta.shape[1]).eliminate(
        fit, critical, cap, rows
    )


def forward_order(
    matrix: Tensor, rhs: Tensor, cost: Tensor, n_forced: int, steps: int, rows: int
) -> Tensor:
    """The candidates in the order that orthogonal forward selection picks them."""
    return back_end_for(rhs.device, "forward_order").forward_order(
        matrix, rhs, cost, n_forced, steps, rows
    )
