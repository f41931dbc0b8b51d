"""The scikit-learn faces: they check input, call a search, and hold its result."""

from .classifier import MetaMSSClassifier
from .regressor import MetaMSS

__all__ = ["MetaMSS", "MetaMSSClassifier"]
