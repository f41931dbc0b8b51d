"""Finding readings that the plant cannot have produced. Start at `detection`."""

from .cleaning import clean_records

__all__ = ["clean_records"]
