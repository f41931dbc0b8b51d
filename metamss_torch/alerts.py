"""The library's warnings, attributed to the caller's own line."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

_INSIDE = (str(Path(__file__).parent) + os.sep, contextlib.__file__)


class DivergenceWarning(RuntimeWarning):
    """A simulation left every plausible range. Its result is NaN from that sample on."""


class ExtrapolationWarning(DivergenceWarning):
    """A signal went far outside its training range, and was held at the model's limit."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the library, so that filters see the user's code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
