"""Compiling Numba kernels, with a cache on disk where a folder is writable."""

import functools
import hashlib
from collections.abc import Callable
from importlib import resources
from typing import Any

# The files and folders whose code or constants end up in a kernel.
SOURCES = ("kernels/cpu", "kernels/contract.py", "kernels/effort.py", "terms/functions.py")
uncached: list[str] = []  # the kernels that have no place on disk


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
            uncached.append(function.__name__)
            return jit(nogil=True)(function)

    return compiled
