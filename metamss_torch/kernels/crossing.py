"""The size from which a GPU beats this machine's CPU at a kernel, as measured and as assumed."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ..devices.choice import float64_rate
from ..devices.memory import CPU, moved
from ..devices.threads import thread_count
from .choice import back_end_for
from .contract import Population, Regressors, RunData, Unknowns
from .effort import effort_of, gpu_saving

_TERMS, _PIECES, _PIECE, _DEPTH = 16, 8, 512, 8


def _gram(terms: int) -> tuple:
    rng, rows = np.random.default_rng(0), _PIECES * _PIECE
    signals, factors = rng.normal(size=(3, rows + _DEPTH)), rng.integers(3, size=(2, terms, 2))
    parts = signals, *factors, np.arange(rows) + _DEPTH
    return Regressors(*(torch.from_numpy(part[None]) for part in parts)), terms


def _free_runs(lanes: int, trace: bool = False) -> tuple:
    rng, shape = np.random.default_rng(0), (lanes // _PIECES, 1, _TERMS, 2)
    stops = (_PIECE + _DEPTH) * np.arange(1, _PIECES + 1)
    parts = rng.random(shape[:3]) / _TERMS, rng.integers(3, size=shape), rng.integers(1, 9, shape)
    signals, bound = map(torch.from_numpy, (rng.uniform(-1, 1, (1, 3, stops[-1])), np.ones((1, 1))))
    run_data = RunData(signals, np.c_[stops - _PIECE, stops][None], bound, _DEPTH)
    return Population(*map(torch.from_numpy, parts)), run_data, trace


def _sensitivities(lanes: int) -> tuple:
    call = _free_runs(lanes, True)
    run = back_end_for(CPU, "simulate").simulate(*call)
    unknowns = Unknowns(call[0].coef > -1, _TERMS, torch.ones_like(run.sse), None)
    return *call[:2], run.trace, unknowns


class Stage(NamedTuple):
    """A kernel, and calls of it in growing sizes."""

    kernel: str
    call: Callable[[int], tuple]
    unit: str
    sizes: list[int]


STAGES = {
    "Gram matrices of 4,096 rows": Stage(
        "inner_products", _gram, "terms", [2**n for n in range(4, 12)]
    ),
    "free runs of 16 terms and 512 steps": Stage(
        "simulate", _free_runs, "lanes", [2**n for n in range(3, 15)]
    ),
    "their sensitivities": Stage(
        "normal_equations", _sensitivities, "lanes", [2**n for n in range(3, 13)]
    ),
}


def _seconds(kernel: str, call: tuple, device: torch.device) -> float:
    """The least time of a few launches, with the copies there and back."""
    back_end, times = back_end_for(device, kernel), []
    for _ in range(3):
        began = time.perf_counter()
        moved(getattr(back_end, kernel)(*moved(call, device)), CPU)
        times.append(time.perf_counter() - began)
    return min(times)


def crossing(stage: Stage, gpu: torch.device) -> tuple[int | None, int | None]:
    """The least size from which the GPU always wins, and from which a fit would borrow it."""
    kernel, measured, assumed = stage.kernel, None, None
    for size in stage.sizes:
        call = stage.call(size)
        wins = _seconds(kernel, call, gpu) < _seconds(kernel, call, CPU)
        measured = (measured or size) if wins else None
        if gpu_saving(effort_of(kernel, call), thread_count(), float64_rate(gpu)) > 0:
            assumed = assumed or size
    return measured, assumed
