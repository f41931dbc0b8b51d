"""Compiling kernels once where that can be, and saying so when a fit has to wait for it."""

import functools
import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import resources
from typing import Any

from numba.core import event

# The files and folders whose code or constants end up in a kernel.
SOURCES = ("kernels/cpu", "kernels/contract.py", "terms/functions.py")
_uncached: list[str] = []


@functools.cache
def _sources_digest() -> str:
    package, digest = resources.files(__name__.partition(".")[0]), hashlib.sha256()
    for source in map(package.joinpath, SOURCES):
        for file in sorted(source.iterdir() if source.is_dir() else [source], key=str):
            if file.name.endswith(".py") and file.is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def cached(jit: Any) -> Callable[[Any], Any]:
    """A decorator for kernels. They release the GIL, and are kept on disk if there is a place."""

    def compiled(function: Any) -> Any:
        # Numba watches only a kernel's own file, and names its cache after the kernel.
        function.__qualname__ += f"_{_sources_digest()}"
        try:
            return jit(cache=True, nogil=True)(function)
        except RuntimeError:  # neither the package's folder nor the home is writable
            _uncached.append(function.__name__)
            return jit(nogil=True)(function)

    return compiled


@functools.cache
def _say_once() -> None:
    often = (
        "in every process until NUMBA_CACHE_DIR names a writable folder" if _uncached else "once"
    )
    message = (
        f"Meta-MSS is compiling its CPU kernels. That takes some seconds, and happens {often}."
    )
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
