"""What is known of a plant beside its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Ranges for coefficients and gains, stability, and steady operating points."""

    bounds: Mapping[str, Mapping[Any, Range]]  # by output, and then by term
    gains: Mapping[str, Mapping[str, Range]]  # by output, and then by input
    stable: bool
    steady: Mapping[str, np.ndarray]  # each signal at each point; an output's may be NaN
    ranges: Mapping[str, Range]  # of the inputs, within which gains and stability hold
    slowest: float  # the longest time constant that counts as settling, in samples
    limits: Mapping[str, Range]  # that the user gave, at which an output has no gain
    copies: Mapping[str, str] = field(default_factory=dict)  # low-pass states, and their inputs

    @property
    def settles(self) -> bool:
        """Whether a model must settle all through the ranges, as any gain implies."""
        return self.stable or any(self.gains.values())

    @property
    def driving(self) -> set[str]:
        """The inputs whose gain cannot be zero."""
        each = (pair for gains in self.gains.values() for pair in gains.items())
        return {name for name, (low, high) in each if not low <= 0 <= high}

    def only_bounds(self) -> Knowledge:
        """The knowledge without gains, stability and steady points, which span equations."""
        return replace(self, gains={}, stable=False, steady={})

    def centred(self, offsets: Mapping[str, float]) -> Knowledge:
        """The knowledge with offsets taken from some signals. No bound would survive that."""
        steady = {name: values - offsets.get(name, 0.0) for name, values in self.steady.items()}
        ranges, limits = (
            {n: (a - offsets.get(n, 0.0), b - offsets.get(n, 0.0)) for n, (a, b) in each.items()}
            for each in (self.ranges, self.limits)
        )
        return replace(self, steady=steady, ranges=ranges, limits=limits)
