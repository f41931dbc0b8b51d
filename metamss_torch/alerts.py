"""The library's warnings, attributed to the caller's own line."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

_INSIDE = (str(Path(__file__).parent) + os.sep, contextlib.__file__)


class DivergenceWarning(RuntimeWarning):
    """A simulation left every plausible range. Its result is NaN from that sample on."""


class ExtrapolationWarning(DivergenceWarning):
    """A signal went far outside its training range, and was held at the model's limit."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the library, so that filters see the user's code."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_INSIDE):
        frame = frame.f_back
    place, scope = (frame.f_code.co_filename, frame.f_lineno), frame.f_globals
    registry = scope.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, category, *place, scope.get("__name__", "<string>"), registry)
