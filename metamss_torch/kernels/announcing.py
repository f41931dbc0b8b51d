"""Telling the user, once, when a fit has to wait for its kernels to be compiled."""

import functools
import sys
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event

from .cpu import compiling

_SLOW_SECONDS = 1.0
_wanted = ContextVar("wanted", default=False)
_launched: set[Hashable] = set()


@functools.cache
def _say_once(device: str) -> None:
    often = "once"
    if device == "CPU" and compiling.uncached:
        often = "in every process until NUMBA_CACHE_DIR names a writable folder"
    cost = f"That takes some seconds, and happens {often}."
    print(f"Meta-MSS is compiling its {device} kernels. {cost}", file=sys.stderr, flush=True)


class _Listener(event.Listener):
    """Announces Numba's compilations, which it reports only if the result is not in its cache."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith(__package__):
            _say_once("CPU")

    def on_end(self, compilation: Any) -> None:
        pass


@contextmanager
def announcing(wanted: bool) -> Iterator[None]:
    """For a while, announce the first compilation of a kernel in this process."""
    if not wanted:
        yield
        return
    before = _wanted.set(True)
    try:
        with event.install_listener("numba:compile", _Listener()):
            yield
    finally:
        _wanted.reset(before)


@contextmanager
def announced_if_slow(variant: Hashable) -> Iterator[None]:
    """Announce a compilation if a GPU launch is slow, as Triton does not report a cache miss."""
    if variant in _launched or not _wanted.get():
        yield
        return
    _launched.add(variant)
    timer = threading.Timer(_SLOW_SECONDS, _say_once, ["GPU"])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
