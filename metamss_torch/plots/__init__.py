"""Plots of models and searches. They need matplotlib, which is the ``plot`` extra.

Each takes an optional ``ax`` and returns it. A plot with several panels divides the space of
``ax``, which becomes the first of them, and ``ax.figure.axes`` lists them all.
"""

from .classes import probability
from .correlations import residual_tests
from .frequencies import frequency_response
from .responses import steady_state, step_response
from .runs import simulation
from .searches import convergence, front

__all__ = [
    "convergence",
    "frequency_response",
    "front",
    "probability",
    "residual_tests",
    "simulation",
    "steady_state",
    "step_response",
]
