"""Sharing a population among plain threads, which works as the kernels release the GIL."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from torch import Tensor

from ...devices.threads import one_thread, thread_count

T = TypeVar("T")

_WORTH_A_THREAD = 1_000_000  # multiplications
_MOST_THREADS = 64  # that may be inside the usual builds of OpenBLAS at once
_WORTH_SECONDS = 2e-4  # a shorter call is mostly Python, and threads would queue for the lock


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The thread pool of one process, as threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "metamss_torch")


def threads_worth(items: int, cost: int) -> int:
    """How many threads some items of work are worth, at this total count of multiplications."""
    return max(1, min(thread_count(), _MOST_THREADS, items, cost // _WORTH_A_THREAD))


def shared(work: Callable[[int, int], None], items: int, cost: int) -> None:
    """Call ``work(thread, threads)`` on as many threads as items of this total cost are worth."""
    threads = threads_worth(items, cost)
    others = [_pool(os.getpid()).submit(work, thread, threads) for thread in range(1, threads)]
    work(0, threads)
    for other in others:
        other.result()


def each(works: Sequence[Callable[[], T]], seconds: Sequence[float]) -> list[T]:
    """Run ``works`` and return their results, on threads, longest first, if enough are long."""
    order = [i for i in np.argsort(seconds)[::-1].tolist() if seconds[i] > _WORTH_SECONDS]
    queue, results = iter(order), dict[int, T]()

    def take_works(*_: int) -> None:
        with one_thread(1):
            for i in queue:
                results[i] = works[i]()

    # A work that is more than a thread's share does better to divide its own agents.
    if order and seconds[order[0]] * thread_count() < 1.5 * sum(seconds):
        shared(take_works, len(order), len(order) * _WORTH_A_THREAD)
    return [results[i] if i in results else work() for i, work in enumerate(works)]


def arrays(*tensors: Tensor | np.ndarray) -> tuple[np.ndarray, ...]:
    """Tensors as the contiguous NumPy arrays that the kernels take."""
    return tuple([np.ascontiguousarray(t.numpy() if isinstance(t, Tensor) else t) for t in tensors])
