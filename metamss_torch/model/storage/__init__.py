"""The model file, format version 3. ``docs/files.md`` describes it."""

from .parts import FORMAT, EnsembleParts, Parts
from .reading import read
from .writing import write, write_ensemble

__all__ = ["FORMAT", "EnsembleParts", "Parts", "read", "write", "write_ensemble"]
