"""Find the few terms of a polynomial NARX model that explain a measured dynamic system."""

from . import baselines, datasets, diagnostics, plots
from .alerts import DivergenceWarning, ExtrapolationWarning
from .estimators import MetaMSS, MetaMSSClassifier, MetaMSSClassifierCV, MetaMSSCV
from .logs import read_log
from .model import NARXModel, load
from .terms import Term

__version__ = "0.1.0"

__all__ = [
    "DivergenceWarning",
    "ExtrapolationWarning",
    "MetaMSS",
    "MetaMSSCV",
    "MetaMSSClassifier",
    "MetaMSSClassifierCV",
    "NARXModel",
    "Term",
    "baselines",
    "datasets",
    "diagnostics",
    "load",
    "plots",
    "read_log",
]
