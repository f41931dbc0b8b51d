"""The scikit-learn estimators: they check input, call a search, and hold its result."""

from .classifier import MetaMSSClassifier
from .classifier_cv import MetaMSSClassifierCV
from .regressor import MetaMSS
from .regressor_cv import MetaMSSCV

__all__ = ["MetaMSS", "MetaMSSCV", "MetaMSSClassifier", "MetaMSSClassifierCV"]
