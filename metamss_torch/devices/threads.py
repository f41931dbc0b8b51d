"""Holding back threads where they cost more than they give."""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar

import torch
from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so the first fit to start sets it and the last one lifts it.
_lock, _limit = threading.Lock(), ExitStack()
_fits = 0
_allowed = ContextVar("allowed", default=0)
_WORTH_THREADS = 2e8


@functools.cache
def _libraries() -> ThreadpoolController:
    loaded = ThreadpoolController().select(internal_api="openblas")
    paths = [library["filepath"] for library in loaded.info()]
    return loaded.select(filepath=[path for path in paths if "torch" not in path.split("/")[-3:]])


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Hold OpenBLAS to one thread for a while.

    NumPy only does small problems here, but after each one its threads spin on the cores that
    PyTorch needs next. That more than doubles the time of a small fit.
    """
    global _fits
    with _lock:
        if _fits == 0:
            _limit.enter_context(_libraries().limit(limits=1))
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if _fits == 0:
                _limit.close()


def thread_count() -> int:
    """How many threads a fit may use: PyTorch's own number, from before it was held back."""
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    # Only the main thread changes the count, as several would restore each other's settings.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, token = torch.get_num_threads(), _allowed.set(thread_count())
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _allowed.reset(token)


def one_thread() -> AbstractContextManager[None]:
    """Hold PyTorch to one thread for a while.

    Most tensors in a fit are small. After each operation on them, PyTorch's other threads would
    spin on the cores that the kernels need next.
    """
    return _torch_threads(1)


def threads_for(work: float) -> AbstractContextManager[None]:
    """Give PyTorch its threads back for so many multiplications, if they are worth it."""
    return _torch_threads(thread_count()) if work > _WORTH_THREADS else nullcontext()
