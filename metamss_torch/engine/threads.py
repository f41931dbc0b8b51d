"""Keeping NumPy's threads from fighting PyTorch's.

NumPy only does small problems here, but after each one its OpenBLAS threads spin for a while on
the cores that PyTorch needs next. That more than doubles the time of a small fit.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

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
    """Hold OpenBLAS to one thread for a while."""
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
