"""What a failed model most likely lacks.

One missing term fails many correlation tests, so they cannot name it. Two steps of forward
selection on the residual can.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg

from ..terms import Term
from ..terms.factor import Variable

_PAIRED = 12  # the most of a model's lagged signals whose products are tried
_SECOND = 0.2  # another cause is named if it explains this share of what the first does
_CLEAR = 16.0  # and its squared normal statistic is above this


def _candidates(
    outputs: Sequence[str], inputs: Sequence[str], noise: str, used: Sequence[Variable], reach: int
) -> Iterator[tuple[str, tuple[Variable, ...]]]:
    """Terms to try, as their factors, each with the cause that it stands for."""
    for lag in range(1, reach + 1):
        yield "noise terms", ((noise, lag),)
    for name in (*outputs, *inputs):
        for lag in range(name in outputs, reach + 1):
            yield f"lags of {name!r}", ((name, lag),)
            for power in (2, 3):
                yield f"nonlinear terms in {name!r}", ((name, lag),) * power
    for pair in itertools.combinations(used[:_PAIRED], 2):
        yield "products", pair


def likeliest_causes(
    series: Mapping[str, np.ndarray],
    outputs: Sequence[str],
    noise: str,
    used: Sequence[Variable],
    own: np.ndarray,
    reach: int,
) -> list[str]:
    """One or two causes, in words. ``series`` holds the signals and, as ``noise``, the residual.

    Each has shape (samples,), with NaN in its gaps. ``used`` are the lagged signals that the
    equation reads, and ``own``, shape (samples, terms), has the terms that could be fitted again.
    """
    rows = np.flatnonzero(np.isfinite(series[noise]))
    depth = max([reach, *(lag for _, lag in used)])
    padded = {name: np.pad(_standard(s), (depth, 0)) for name, s in series.items()}
    residual = padded[noise][rows + depth]
    basis = linalg.orth(np.column_stack([np.ones(len(rows)), *map(_standard, own[rows].T)]))
    inputs = [name for name in series if name not in (*outputs, noise)]
    cases = list(_candidates(outputs, inputs, noise, used, reach))

    def unexplained(factors: Sequence[Variable]) -> np.ndarray:
        """A term's values beyond the basis, at unit length, or zero if there are none."""
        column = np.prod([padded[name][rows + depth - lag] for name, lag in factors], axis=0)
        left = column - basis @ (basis.T @ column)
        size = np.linalg.norm(left)
        return left / size if size > 1e-7 * np.linalg.norm(column) else 0 * left

    found = {"coefficients that suit these data": float(np.square(basis.T @ residual).sum())}
    for _ in range(2):
        gains = [float(unexplained(factors) @ residual) ** 2 for _, factors in cases]
        cause, factors = cases[int(np.argmax(gains))]
        found[f"{cause}, such as {Term(factors)}"] = max(gains)
        basis = np.column_stack([basis, unexplained(factors)])
        cases = [case for case in cases if case[0] != cause] or cases
    first, second, *_ = sorted(found, key=lambda cause: -found[cause])
    noise_level = (len(rows) - sum(found.values())) / len(rows)
    chance = (_CLEAR + own.shape[1]) * noise_level
    return [first, second] if found[second] > max(_SECOND * found[first], chance) else [first]


def _standard(values: np.ndarray) -> np.ndarray:
    """With zero mean and unit variance, and zero in its gaps."""
    known = values[np.isfinite(values)]
    if not (len(known) and known.std()):
        return np.zeros(len(values))
    return np.nan_to_num((values - known.mean()) / known.std())
