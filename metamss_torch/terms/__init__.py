"""The vocabulary of models: functions, terms, equations and the candidate dictionary."""

from .dictionary import Dictionary
from .equation import Equation
from .factor import Applied
from .term import Term

__all__ = ["Applied", "Dictionary", "Equation", "Term"]
