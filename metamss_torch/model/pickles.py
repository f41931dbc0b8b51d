"""Aliases for the module names that pickles of earlier releases hold."""

import sys

from .core import definition, intervals
from .reports import statistics, summary
from .running import gaps, stream


def register_old_names() -> None:
    """Let `pickle` find each class that has moved to a subfolder."""
    for module in definition, intervals, statistics, summary, gaps, stream:
        sys.modules[f"{__package__}.{module.__name__.rpartition('.')[2]}"] = module
