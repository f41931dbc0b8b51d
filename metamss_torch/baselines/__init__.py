"""The paper's comparators, on the same dictionary, solvers and kernels as Meta-MSS."""

from .frols import FROLS
from .logistic_narx import LogisticNARX
from .ramss import CRaMSS, RaMSS
from .rjmcmc import RJMCMC

__all__ = ["FROLS", "RJMCMC", "CRaMSS", "LogisticNARX", "RaMSS"]
