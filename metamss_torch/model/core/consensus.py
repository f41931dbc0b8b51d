"""How the members of an ensemble come to one answer."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

# The weighted mean is taken between these quantiles, so that wild members have no say.
_LOW, _HIGH = 0.3, 0.7


def consensus(results: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Combine results, (members, outputs, ...), by their weights, (members, outputs).

    Without weights it is the median. NaNs are left out, unless they have half of the weight.
    """
    if len(results) == 1:
        return results[0]
    if weights is None:
        ordered, count = np.sort(results, axis=0), (~np.isnan(results)).sum(axis=0, keepdims=True)
        low, high = (np.take_along_axis(ordered, i, 0) for i in ((count - 1) // 2, count // 2))
        return np.where(2 * count > len(results), (low + high) / 2, np.nan)[0]
    order = np.argsort(results, axis=0)
    ordered = np.take_along_axis(results, order, 0)
    weights = np.expand_dims(weights / weights.sum(axis=0), tuple(range(2, results.ndim)))
    below = (np.take_along_axis(weights, order, 0) * ~np.isnan(ordered)).cumsum(axis=0)
    known = np.where(below[-1] > 0.5, below[-1], np.nan)
    shares = np.diff((below / known).clip(_LOW, _HIGH), axis=0, prepend=_LOW) / (_HIGH - _LOW)
    # About a middle value, so that members which agree, as at a limit, give just that value.
    middle = np.take_along_axis(ordered, shares.argmax(axis=0)[None], 0)[0]
    return middle + (shares * (np.where(shares > 0, ordered, middle) - middle)).sum(axis=0)


def consensus_of_numbers(values: Sequence[float], weights: Sequence[float] | None) -> float:
    """The members' consensus on one sample of one output, in plain Python for speed."""
    if weights is None:
        known = [value for value in values if value == value]
        return statistics.median(known) if 2 * len(known) > len(values) else math.nan
    pairs = sorted(pair for pair in zip(values, weights, strict=True) if pair[0] == pair[0])
    if not 2 * (total := sum(weight for _, weight in pairs)) > sum(weights):
        return math.nan
    result, below, reached = 0.0, 0.0, _LOW
    for value, weight in pairs:
        below += weight / total
        if (share := min(below, _HIGH) - reached) > 0:
            result, reached = result + share * value, reached + share
    return result / (_HIGH - _LOW)


def shares_of(
    values: Sequence[Any], weights: Any, maths: Any, known: Sequence[Any] | None = None
) -> list[Any]:
    """Each value's share in the consensus. Nothing is sorted, so values may be symbols.

    ``maths`` has NumPy's ``minimum`` and ``maximum``. Values that are not ``known`` are NaN.
    """
    low, high, count = _LOW, _HIGH, len(values)
    if weights is None:
        low, high, weights = 0.5 - 0.25 / count, 0.5 + 0.25 / count, np.ones(count)
    known = [value == value for value in values] if known is None else known
    weights = [float(weight) * is_known for weight, is_known in zip(weights, known, strict=True)]
    total, shares = sum(weights), []
    for i, value in enumerate(values):
        lower = (other <= value if j < i else other < value for j, other in enumerate(values))
        below = sum(weight * is_lower for weight, is_lower in zip(weights, lower, strict=True))
        ends = (below / total, (below + weights[i]) / total)
        first, last = (maths.minimum(maths.maximum(end, low), high) for end in ends)
        shares.append((last - first) / (high - low))
    return shares
