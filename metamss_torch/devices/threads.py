"""Limiting the threads of PyTorch and the BLAS where they cost more than they give."""

import functools
import os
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
_PROCESS = os.getpid()


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()  # another thread may have held it
    _allowed.set(0)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _survive_a_fork() -> None:
    """Keep a forked process to one thread, as OpenMP would wait for ever for the others."""
    if os.getpid() != _PROCESS and torch.get_num_threads() > 1:
        torch.set_num_threads(1)


@functools.cache
def _libraries() -> ThreadpoolController:
    loaded = ThreadpoolController().select(user_api="blas")
    paths = [library["filepath"] for library in loaded.info()]
    return loaded.select(filepath=[path for path in paths if "torch" not in path.split("/")[-3:]])


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Hold the BLAS of NumPy and SciPy to one thread for a while.

    The kernels call it from threads of their own. NumPy only does small problems here, but after
    each one its threads would spin on the cores, which more than doubles the time of a small fit.
    """
    global _fits
    _survive_a_fork()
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
    _survive_a_fork()
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def _torch_threads(count: int, allowed: int) -> Iterator[None]:
    # Only the main thread changes the count, as several would restore each other's settings.
    main, before = threading.current_thread() is threading.main_thread(), torch.get_num_threads()
    token = _allowed.set(allowed)
    try:
        if main:
            torch.set_num_threads(count)
        yield
    finally:
        if main:
            torch.set_num_threads(before)
        _allowed.reset(token)


def one_thread(most: int | None = None) -> AbstractContextManager[None]:
    """Hold PyTorch to one thread for a while, and the kernels to ``most`` threads or fewer.

    Most tensors in a fit are small. After each operation on them, PyTorch's other threads would
    spin on the cores that the kernels need next.
    """
    return _torch_threads(1, min(thread_count(), most or thread_count()))


def threads_for(work: float) -> AbstractContextManager[None]:
    """Give PyTorch its threads back for a while, if ``work`` multiplications are worth it."""
    return (
        _torch_threads(thread_count(), thread_count()) if work > _WORTH_THREADS else nullcontext()
    )
