"""Models as users hold them: equations that simulate, predict, and describe themselves."""

from .narx import NARXModel

__all__ = ["NARXModel"]
