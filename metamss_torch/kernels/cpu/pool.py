"""Kernels release the interpreter's lock, so plain threads can share a population."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from torch import Tensor

from ...devices.threads import thread_count

_WORTH_A_THREAD = 1_000_000  # multiplications


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "metamss_torch")


def shared(work: Callable[[int, int], None], items: int, cost: int) -> None:
    """Call ``work(thread, threads)`` on as many threads as items of this total cost are worth."""
    threads = max(1, min(thread_count(), items, cost // _WORTH_A_THREAD))
    others = [_pool(os.getpid()).submit(work, thread, threads) for thread in range(1, threads)]
    work(0, threads)
    for other in others:
        other.result()


def arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    """Tensors as the kernels take them."""
    return tuple(tensor.contiguous().numpy() for tensor in tensors)
