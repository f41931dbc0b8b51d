"""The scales and knots inside functions: where they start, and the range that they stay in.

All are set by a signal's own spread and quantiles, so its units do not matter. A shape is one
function with its scale and shift, which several lags of a signal may share.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..records import Records
from ..terms import Applied
from ..terms.functions import FUNCTIONS
from ..terms.offer import tunable

FAR = 2.0  # a mean this many standard deviations from zero is an offset
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles
# A scale stays within this factor of where it may start. A flatter function is a polynomial.
_REACH = 4.0
_DIGITS = 5


class Spread(NamedTuple):
    """A signal's deviation, level and quantiles, which set its functions' scales and shifts."""

    deviation: float
    level: float  # its mean if that is far from zero, and else zero
    knots: tuple[float, ...]
    bulk: tuple[float, float]  # the range of a tuned shift, which leaves some samples either side
    extremes: tuple[float, float]
    two_valued: bool

    @classmethod
    def of(cls, signal: np.ndarray) -> Spread:
        """Measure a signal, shape (samples,), which may have gaps."""
        known = signal[~np.isnan(signal)] if np.isfinite(signal).any() else np.zeros(1)
        least, low, *knots, high, most = np.quantile(known, [0, 0.01, *_KNOTS, 0.99, 1]).tolist()
        mean, deviation = float(known.mean()), float(known.std()) * (least < most)
        # A signal that rests at one value for long has many quantiles there.
        knots = [knot for knot in dict.fromkeys(knots) if least < knot < most]
        level, few = mean * (abs(mean) > FAR * deviation), np.isin(known, [least, most]).all()
        return cls(deviation, level, (*knots,) or (mean,), (low, high), (least, most), bool(few))

    def rounded(self, shape: Applied) -> Applied:
        """The shape with its scale and shift rounded to few enough digits to read."""
        places = _DIGITS - 1 - math.floor(math.log10(self.deviation))
        scale = float(f"{shape.scale:.{_DIGITS}g}")
        return shape._replace(scale=scale, shift=round(shape.shift, places) + 0.0)

    def starts(self, name: str, functions: Sequence[str]) -> Iterator[Applied]:
        """Each function's starting shapes at lag 0, unless undefined or trivial on the signal."""
        low, high = self.extremes
        for function in functions if self.deviation else ():
            entry = FUNCTIONS[function]
            if entry.of_differences:
                yield Applied(name, 0, function, difference=True)
            if (
                self.two_valued
                or (entry.positive and low <= 0)
                or (entry.kinked and low * high > 0)
            ):
                continue
            pairs = [(scale / self.deviation, self.level) for scale in entry.scales]
            if entry.shift == "knots":  # each hinge opens away from the middle, where it is rare
                middle = self.knots[len(self.knots) // 2]
                pairs = [(1.0 if knot >= middle else -1.0, knot) for knot in self.knots]
            yield from (self.rounded(Applied(name, 0, function, *p)) for p in pairs or [(1.0, 0.0)])

    def scale_range(self, function: str) -> tuple[float, float]:
        """The least and the greatest size of a function's tuned scale."""
        sizes = [abs(scale) / self.deviation for scale in FUNCTIONS[function].scales]
        return min(sizes) / _REACH, max(sizes) * _REACH

    def freedom(self, shape: Applied, what: str) -> tuple[float, Sequence[float]]:
        """The unit that a shape's shift or the log of its scale moves in, and its range."""
        if what == "shift":
            return self.deviation, self.bulk
        return 1.0, sorted(
            math.copysign(size, shape.scale) for size in self.scale_range(shape.function)
        )

    def as_written(self, shape: Applied, functions: Sequence[str]) -> list[Applied]:
        """Shapes that a person might write instead: any of these functions, at a power of ten."""
        options = []
        for function in functions if "scale" in tunable(shape) else ():
            if FUNCTIONS[function].scales:
                least, most = np.log10(self.scale_range(function))
                powers = range(math.ceil(least), math.floor(most) + 1)
                scales = (math.copysign(10.0**power, shape.scale) for power in powers)
                shifts = dict.fromkeys([shape.shift, 0.0])
                options += [Applied(shape.name, 0, function, a, b) for a in scales for b in shifts]
        return options


def spreads_of(records: Records, names: Collection[str]) -> dict[str, Spread]:
    """The `Spread` of each named signal."""
    return {name: Spread.of(records.signals[records.names.index(name)]) for name in names}
