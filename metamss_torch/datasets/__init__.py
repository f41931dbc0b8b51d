"""Data to try: the paper's simulated systems."""

from .systems import make_system

__all__ = ["make_system"]
