"""Free-run simulation of a whole population: one contract, several back ends."""

from .choice import simulate
from .contract import Course, Population, Run

__all__ = ["Course", "Population", "Run", "simulate"]
