"""Spreading restarts over workers through joblib, and so over Dask.

Workers hold nothing. In each round one gets the objective once, with its share of the unfinished
restarts, advances them for a slice of time, and returns their states. So the caller can always
checkpoint or stop, a lost worker costs one slice, and the result cannot depend on who ran what.
"""

from __future__ import annotations

import socket
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass
from typing import NamedTuple

import joblib
import torch

from ..devices.choice import borrowed, borrowing, resolve_device
from ..devices.memory import CPU, moved
from ..devices.threads import one_thread, quiet_blas, thread_count
from .objective import Objective
from .steps import SearchState, SwarmSettings, step
from .stopping import Stop

SLICE = 10.0  # seconds
_ATTEMPTS = 3


class _Caller(NamedTuple):
    """What a worker takes over from the process that called ``fit``."""

    host: str
    threads: int  # for each worker on that host
    deterministic: bool
    warn_only: bool
    wholly: bool  # the search lives on the GPU that it borrows


def _advance(
    objective: Objective,
    settings: SwarmSettings,
    states: list[SearchState],
    wanted: torch.device | None,
    seconds: float,
    caller: _Caller,
) -> tuple[list[SearchState], bool]:
    """Advance states in a worker for a slice of time, and say whether Ctrl-C cut that short."""
    stop, host = Stop(seconds), socket.gethostname()
    device = resolve_device(wanted, machine=f"the worker {host}")
    if caller.deterministic != torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(caller.deterministic, warn_only=caller.warn_only)
    stop.start()
    result: list[SearchState] = []
    # Workers on the caller's machine divide its threads; those elsewhere keep their own.
    most = caller.threads if host == caller.host else None
    with (
        stop.listening(),
        torch.inference_mode(),
        quiet_blas(),
        one_thread(most),
        borrowing(wanted is None),
    ):
        device = borrowed() if wanted is None and caller.wholly else device
        objective = moved(objective, device)
        for state in (moved(state, device) for state in states):
            while not state.done and not (result and stop()):
                state = step(objective, settings, state)
                if stop():
                    break
            result.append(moved(state, CPU))
    return result, stop.interrupted


def _parallel(count: int) -> joblib.Parallel:
    """A pool on the active back end, or on loky if that forks, which breaks OpenMP and CUDA."""
    active = joblib.parallel.get_active_backend()[0]
    forks = isinstance(active, joblib.parallel.MultiprocessingBackend)
    return joblib.Parallel(count, batch_size=1, **({"backend": "loky"} if forks else {}))


@dataclass(frozen=True)
class Workers:
    """How many restarts there are, and where they may run."""

    n_restarts: int
    n_jobs: int | None
    devices: tuple[torch.device | None, ...]  # as asked for: each worker resolves its own
    device: torch.device = CPU  # the caller's
    wholly: bool = False  # where no device is named, a GPU takes the search and not only stages

    @property
    def count(self) -> int:
        """How many restarts run at once."""
        if self.n_restarts == 1:
            return 1
        # Dask answers with the size of its cluster, whatever it is asked for.
        asked = self.n_jobs or joblib.parallel.get_active_backend()[1] or -1
        if asked < 0:
            asked = max(joblib.effective_n_jobs(-1) + 1 + asked, 1)
        return min(self.n_restarts, asked, joblib.effective_n_jobs(self.n_jobs))

    def advance(
        self,
        objective: Objective,
        settings: SwarmSettings,
        states: list[SearchState],
        seconds: float,
    ) -> tuple[list[SearchState], bool]:
        """Run one round: the new states, and whether a worker saw Ctrl-C."""
        unfinished = [i for i, state in enumerate(states) if not state.done]
        count = self.count
        shares = [unfinished[first::count] for first in range(min(count, len(unfinished)))]
        portable = moved(objective, CPU)
        caller = _Caller(
            socket.gethostname(),
            max(1, thread_count() // count),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            self.wholly,
        )
        tasks = [
            joblib.delayed(_advance)(
                portable,
                settings,
                [moved(states[i], CPU) for i in share],
                self.devices[task % len(self.devices)],
                min(seconds, SLICE),
                caller,
            )
            for task, share in enumerate(shares)
        ]
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                results = _parallel(count)(tasks)
                break
            except (BrokenExecutor, CancelledError):
                if attempt == _ATTEMPTS:
                    raise
        states = list(states)
        for share, (advanced, _) in zip(shares, results, strict=True):
            for i, state in zip(share, advanced, strict=True):
                states[i] = moved(state, self.device)
        return states, any(interrupted for _, interrupted in results)
