"""Finding readings that the plant cannot have produced. Start at `detection`."""

from .cleaning import cleaned

__all__ = ["cleaned"]
