"""Checking a model: its errors, its residuals, and its linear behaviour at an operating point."""

from .errors import rmse, rrse
from .linear import linearize
from .residuals import residual_tests

__all__ = ["linearize", "residual_tests", "rmse", "rrse"]
