"""Holding back threads where they cost more than they give."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so the first fit to start sets it and the last one lifts it.
_lock, _limit = threading.Lock(), ExitStack()
_fits = 0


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


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold PyTorch to one thread, for tensors so small that waking others takes longer.

    Only the main thread does so, as several threads would restore each other's settings.
    """
    before = torch.get_num_threads()
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
