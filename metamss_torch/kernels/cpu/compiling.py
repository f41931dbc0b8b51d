"""Saying so when a fit has to wait for the compiler."""

import functools
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from numba.core import event


@functools.cache
def _say_once() -> None:
    message = "Meta-MSS is compiling its CPU kernels. That takes some seconds, and happens once."
    print(message, file=sys.stderr, flush=True)


class _Listener(event.Listener):
    """Numba reports a compilation only if the result is not in its cache."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith(__package__):
            _say_once()

    def on_end(self, compilation: Any) -> None:
        pass


def announcing(wanted: bool) -> AbstractContextManager[Any]:
    """For a while, announce the first compilation of a kernel in this process."""
    return event.install_listener("numba:compile", _Listener()) if wanted else nullcontext()
