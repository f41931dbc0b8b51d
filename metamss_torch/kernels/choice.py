"""Which back end runs a kernel, and on which device. `contract.BackEnd` describes each kernel."""

import functools
import math
import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..alerts import warn
from ..devices.choice import borrowed, float64_rate, may_borrow, stop_borrowing
from ..devices.memory import CPU, in_smaller_blocks_if_need_be, moved
from ..devices.threads import thread_count, threads_for
from . import cpu, reference
from .contract import (
    WIDEST,
    BackEnd,
    Design,
    Gram,
    Labels,
    LeastSquaresFit,
    LocalModels,
    Moves,
    NormalEquations,
    Population,
    Regressors,
    Run,
    RunData,
    Unknowns,
    home_of,
)
from .effort import Effort, effort_of, gpu_saving

T = TypeVar("T")


def _via_cpu(kernel: str, *call: Any) -> Any:
    return moved(getattr(cpu, kernel)(*moved(call, CPU)), home_of(call))


# Numba for data on a device: a few copies cost far less than launches at every step.
through_host: Any = SimpleNamespace(
    **{kernel: functools.partial(_via_cpu, kernel) for kernel in cpu.__all__}
    | {  # these have no steps, so PyTorch does them well
        kernel: getattr(reference, kernel)
        for kernel in ("columns", "damped_steps", "dot_products", "inner_products", "triangle")
    }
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


def _gpu_worth_borrowing(effort: Effort) -> torch.device | None:
    # The card is not asked for its rate until even the best would be worth starting.
    gpu = borrowed(gpu_saving(effort, threads := thread_count(), math.inf))
    return gpu if gpu != CPU and gpu_saving(effort, threads, float64_rate(gpu)) > 0 else None


def where_it_pays(
    work: Callable[[torch.device], T], home: torch.device, effort: Callable[[], Effort]
) -> T:
    """Do work that has no side effects on a GPU, if one is worth borrowing, and else at home."""

    def on(device: torch.device) -> T:
        return in_smaller_blocks_if_need_be(lambda: work(device))

    if may_borrow() and home.type == "cpu" and (gpu := _gpu_worth_borrowing(effort())):
        try:
            return on(gpu)
        except torch.OutOfMemoryError:
            stop_borrowing()
    return on(home)


def _lent(kernel: str, *call: Any) -> Any:
    """The result of a kernel that reads the records, from whichever device is sooner."""
    if (home := home_of(call)) == CPU and not may_borrow():
        return getattr(back_end_for(home, kernel), kernel)(*call)

    def work(device: torch.device) -> Any:
        run = getattr(back_end_for(device, kernel), kernel)
        return run(*call) if device == home else moved(run(*moved(call, device)), home)

    return where_it_pays(work, home, lambda: effort_of(kernel, call))


def simulate(population: Population, run_data: RunData, trace: bool = False) -> Run:
    """Run every agent over every segment."""
    return _lent("simulate", population, run_data, trace)


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise each agent's run about its trace."""
    return _lent("normal_equations", population, run_data, trace, unknowns)


def inner_products(regressors: Regressors, count: int) -> Tensor:
    """The terms' weighted inner products with the last ``count``, (searches, terms, count)."""
    return _lent("inner_products", regressors, count)


def columns(regressors: Regressors) -> Tensor:
    """Each term's values times the weights, shape (searches, terms, rows)."""
    return back_end_for(regressors.lag.device, "columns").columns(regressors)


def triangle(regressors: Regressors, above: Tensor) -> Tensor:
    """The R factor of the terms' columns, stacked below the earlier R factor ``above``."""
    return back_end_for(above.device, "triangle").triangle(regressors, above)


def newton_equations(design: Design, labels: Labels, beta: Tensor, ridge: Tensor) -> Tensor:
    """Expand each agent's logistic deviance about its coefficients."""
    back_end = back_end_for(beta.device, "newton_equations", beta.shape[1])
    return back_end.newton_equations(design, labels, beta, ridge)


def solve(gram: Gram, structures: Tensor, search: Tensor, invert: bool = True) -> LeastSquaresFit:
    """Fit every structure, shape (agents, terms), leaving out linearly dependent terms."""
    agents, terms = structures.shape
    with threads_for(agents * terms**3 * (terms > WIDEST)):
        return back_end_for(search.device, "solve", terms).solve(gram, structures, search, invert)


def damped_steps(products: Tensor, dampings: Tensor) -> Tensor:
    """Solve each agent's normal equations at each of its dampings."""
    return back_end_for(products.device, "damped_steps").damped_steps(products, dampings)


def dot_products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.mT`` for each agent. On a CPU, padding with zeros changes no bit of it."""
    return back_end_for(left.device, "dot_products").dot_products(left, right)


def eliminate(
    fit: LeastSquaresFit, search: Tensor, critical: Tensor, cap: Tensor, rows: Tensor
) -> Tensor:
    """Replace each fit's weak terms by padding, one at a time."""
    back_end = back_end_for(cap.device, "eliminate", fit.beta.shape[1])
    return back_end.eliminate(fit, search, critical, cap, rows)


def prune(gram: Gram, structures: Tensor, search: Tensor, critical: Tensor, cap: Tensor) -> Tensor:
    """Fit each structure, and replace its weak terms by padding, one at a time, by t-tests."""
    back_end = back_end_for(cap.device, "prune", structures.shape[1])
    return back_end.prune(gram, structures, search, critical, cap)


def forward_order(
    gram: Gram, forced: Tensor, search: Tensor, cost: Tensor, steps: Tensor, most: int
) -> Tensor:
    """Each path's candidates in the order that orthogonal forward selection picks them."""
    back_end = back_end_for(search.device, "forward_order")
    return back_end.forward_order(gram, forced, search, cost, steps, most)


def replacements(
    gram: Gram, structures: Tensor, search: Tensor, cost: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """The best candidates in place of each term of a structure, or beside all; and their ranks."""
    back_end = back_end_for(search.device, "replacements")
    return back_end.replacements(gram, structures, search, cost, most)


def stepwise(local: LocalModels, dampings: Tensor, moves: int) -> Moves:
    """Add, drop and swap columns in linearised models, at each damping."""
    return back_end_for(dampings.device, "stepwise").stepwise(local, dampings, moves)
