"""From a log file, as people save it, to a frame on a regular clock. Start at `reading`."""

from .reading import read_log

__all__ = ["read_log"]
