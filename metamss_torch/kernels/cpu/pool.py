"""Sharing a population among plain threads, which works as the kernels release the GIL."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from torch import Tensor

from ...devices.threads import thread_count

_WORTH_A_THREAD = 1_000_000  # multiplications
_MOST_THREADS = 64  # that may be inside the usual builds of OpenBLAS at once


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


def arrays(*tensors: Tensor | np.ndarray) -> tuple[np.ndarray, ...]:
    """Tensors as the contiguous NumPy arrays that the kernels take."""
    return tuple([np.ascontiguousarray(t.numpy() if isinstance(t, Tensor) else t) for t in tensors])
