"""Dividing searches among workers through joblib, and so over Dask.

Workers hold nothing. Each gets a share of the searches, or of their restarts, and returns its
results. No search reads another's, so the result cannot depend on who ran what.
"""

from __future__ import annotations

import itertools
import math
import socket
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import joblib
import torch

from ..devices.choice import borrowed, borrowing, resolve_device
from ..devices.memory import CPU
from ..devices.threads import one_thread, quiet_blas, thread_count
from .stopping import Stop

T = TypeVar("T")
R = TypeVar("R")
_ATTEMPTS = 3


class _Caller(NamedTuple):
    """What a worker takes over from the process that called ``fit``."""

    host: str
    threads: int  # for each worker on that host
    deterministic: bool
    warn_only: bool
    wholly: bool  # the search lives on the GPU that it borrows
    seconds: float
    replaying: bool  # a checkpoint, so that the clock has yet to start


def _in_a_worker(
    work: Callable[[T, torch.device, Stop], R],
    share: T,
    wanted: torch.device | None,
    caller: _Caller,
) -> tuple[R, Stop, float]:
    """A share's result on the worker's own device, the clock that may have cut it, and its time."""
    stop, host = Stop(caller.seconds), socket.gethostname()
    device = resolve_device(wanted, machine=f"the worker {host}")
    if caller.deterministic != torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(caller.deterministic, warn_only=caller.warn_only)
    if not caller.replaying:
        stop.start()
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
        return work(share, device, stop), stop, stop.left


def _parallel(count: int) -> joblib.Parallel:
    """A pool on the active back end, or on loky if that forks, which breaks OpenMP and CUDA."""
    active = joblib.parallel.get_active_backend()[0]
    forks = isinstance(active, joblib.parallel.MultiprocessingBackend)
    return joblib.Parallel(count, batch_size=1, **({"backend": "loky"} if forks else {}))


@dataclass(frozen=True)
class Workers:
    """Where searches may run, and how many restarts each has."""

    n_restarts: int
    n_jobs: int | None
    devices: tuple[torch.device | None, ...]  # as asked for: each worker resolves its own
    device: torch.device = CPU  # the caller's
    wholly: bool = False  # where no device is named, a GPU takes the search and not only stages

    @property
    def count(self) -> int:
        """How many workers run at once."""
        if (allowed := joblib.effective_n_jobs(self.n_jobs)) == 1:  # counting cores takes time
            return 1
        # Dask answers with the size of its cluster, whatever it is asked for.
        asked = self.n_jobs or joblib.parallel.get_active_backend()[1] or -1
        if asked < 0:
            asked = max(joblib.effective_n_jobs(-1) + 1 + asked, 1)
        return min(asked, allowed)

    def run(
        self,
        work: Callable[[T, torch.device, Stop], R],
        shares: Sequence[T],
        stop: Stop,
        most: float = math.inf,
    ) -> list[R]:
        """Each share's result, after at ``most`` so many seconds. A lost worker is replaced."""
        count = len(shares)
        caller = _Caller(
            socket.gethostname(),
            max(1, thread_count() // count),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            self.wholly,
            min(stop.left, most),
            stop.deadline == most == math.inf,
        )
        tasks = [
            joblib.delayed(_in_a_worker)(work, share, device, caller)
            for share, device in zip(shares, itertools.cycle(self.devices))
        ]
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                results = _parallel(count)(tasks)
                break
            except (BrokenExecutor, CancelledError):
                if attempt == _ATTEMPTS:
                    raise
        stop.interrupted |= any(theirs.interrupted for _, theirs, _ in results)
        if caller.replaying and (left := min(left for *_, left in results)) < stop.seconds:
            stop.start(left)
        if any(theirs.reason for _, theirs, _ in results):
            stop()  # which notes the reason, if it is the whole fit's too
        return [result for result, *_ in results]
