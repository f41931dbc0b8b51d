"""The range that each agent's outputs are held to in a run, which depends on its terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..terms import Applied, Equation, Term
from ..terms.functions import FUNCTIONS
from ..terms.term import term_of
from .population import limits_of
from .problem import Problem


class OutputLimits(NamedTuple):
    """What `limits_of` gives each search's outputs, for the three kinds of model that it knows."""

    # (searches, 3, outputs, 2): always; with nonlinear feedback; and if it must be positive too
    ranges: Tensor
    noise: Tensor  # (searches,): the first signal that is noise
    positive: Tensor  # (functions + 1,), bool: which function numbers need a positive argument
    automatic: bool  # or else the kinds are alike

    @classmethod
    def of(cls, problems: Sequence[Problem], device: torch.device) -> OutputLimits:
        """Ask `limits_of` about a model of each kind."""
        ranges, noise = [], []
        for problem in problems:
            records, output = problem.records, problem.records.outputs[0]
            kinds: list[list[Term]] = [[], [term_of(((output, 1), (output, 1)))]]
            kinds.append([term_of((Applied(name, 1, "log"),)) for name in records.outputs])
            models = ((Equation.of(dict.fromkeys(terms, 1.0)),) for terms in kinds)
            ranges.append(
                [limits_of(m, records, problem.limits).of(records.outputs) for m in models]
            )
            noise.append(len(records.names) - len(records.noise))
        parts = ranges, noise, [False, *(function.positive for function in FUNCTIONS.values())]
        first, second, third = (torch.as_tensor(np.array(part), device=device) for part in parts)
        return cls(first, second, third, any(problem.limits.automatic for problem in problems))

    def taken_by(self, signal: Tensor, functions: Tensor, search: Tensor) -> Tensor:
        """The limits of agents with a population's factors, shape (agents, outputs, 2)."""
        outputs, ranges = signal.shape[1], self.ranges[search]
        if not self.automatic:
            return ranges[:, 0]
        process = (signal < self.noise[search, None, None, None]).all(3, keepdim=True)
        fed, nonlinear = (signal >= 0) & (signal < outputs) & process, (signal >= 0).sum(3) > 1
        if functions.numel():
            nonlinear |= (functions[..., 0] > 0).any(3)
        feedback = (fed.any(3) & nonlinear).flatten(1).any(1)
        limits = ranges[:, 1].where(feedback[:, None, None], ranges[:, 0])
        if not functions.numel():
            return limits
        kind, scale, shift, difference = functions.unbind(4)
        fed &= self.positive[kind.long()] & (scale > 0) & (shift == 0) & (difference == 0)
        read = signal.where(fed, -1).flatten(1)[..., None] == torch.arange(
            outputs, device=fed.device
        )
        return ranges[:, 2].where(read.any(1)[..., None], limits)
