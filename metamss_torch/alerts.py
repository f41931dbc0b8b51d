"""The library's warnings, attributed to the caller's own line."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

from greenlet import getcurrent

_INSIDE = (str(Path(__file__).parent) + os.sep, contextlib.__file__)


class DivergenceWarning(RuntimeWarning):
    """A simulation left every plausible range. Its result is NaN from that sample on."""


class ExtrapolationWarning(DivergenceWarning):
    """A signal went far outside its training range, and was held at the model's limit."""


def _callers() -> Iterator[FrameType]:
    """The stack from the inside out. A strand's goes on in that of its parent."""
    frame, strand = inspect.currentframe(), getcurrent()
    while frame is not None:
        yield frame
        if (frame := frame.f_back) is None and strand.parent is not None:
            frame, strand = strand.parent.gr_frame, strand.parent


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the library, so that filters see the user's code."""
    for frame in _callers():
        if not frame.f_code.co_filename.startswith(_INSIDE):
            break
    place, scope = (frame.f_code.co_filename, frame.f_lineno), frame.f_globals
    registry = scope.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, category, *place, scope.get("__name__", "<string>"), registry)
