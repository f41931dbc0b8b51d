"""Reading the ``ylag``, ``xlag`` and ``elag`` arguments."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

Lags = int | Sequence[int] | Sequence[int | Sequence[int]] | Mapping[str, int | Sequence[int]]


def is_whole(value: object) -> bool:
    """Whether a value is an integer other than a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_list(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range | set | frozenset)


def _one_signal(spec: Any, argument: str, lowest: int) -> Sequence[int]:
    if is_whole(spec) and 0 <= spec < 2**62:
        return range(1, int(spec) + 1)  # a range, so that a huge count is refused unbuilt
    if isinstance(spec, range) and spec.step > 0 and spec.start >= lowest:
        return spec
    if not _is_list(spec) or not all(is_whole(lag) for lag in spec):
        raise ValueError(
            f"{argument} must be a whole number of 0 or more, or a list of lags; got {spec!r}."
        )
    lags = sorted({int(lag) for lag in spec})
    if lags and lags[0] < lowest:
        reason = "the future" if lags[0] < 0 else "the very sample to be predicted"
        raise ValueError(f"{argument} lists lag {lags[0]}, which is {reason}.")
    return lags


def lags_by_signal(
    spec: Any, names: Sequence[str], argument: str, lowest: int
) -> dict[str, Sequence[int]]:
    """Give each named signal its increasing lags, none below ``lowest``."""
    if isinstance(spec, Mapping):
        if set(spec) != set(names):
            raise ValueError(
                f"{argument} must name exactly the signals {list(names)}; got {list(spec)}. "
                "Give a signal 0 to leave it out."
            )
        specs = [spec[name] for name in names]
    elif _is_list(spec) and not isinstance(spec, range) and any(_is_list(item) for item in spec):
        if len(spec) != len(names):
            raise ValueError(
                f"{argument} has {len(spec)} lists of lags, but there are {len(names)} signals."
            )
        specs = list(spec)
    else:
        return dict.fromkeys(names, _one_signal(spec, argument, lowest))
    return {n: _one_signal(s, argument, lowest) for n, s in zip(names, specs, strict=True)}
