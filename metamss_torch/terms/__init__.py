"""The vocabulary of polynomial models: terms, equations and the candidate dictionary."""

from .dictionary import Dictionary
from .equation import Equation
from .term import Term

__all__ = ["Dictionary", "Equation", "Term"]
