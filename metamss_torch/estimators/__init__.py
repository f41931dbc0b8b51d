"""The scikit-learn faces: they check input, call a search, and hold its result."""

from .regressor import MetaMSS

__all__ = ["MetaMSS"]
