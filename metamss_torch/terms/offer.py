"""Which functions of which signals a user allows, and what is tuned in each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .factor import Applied
from .functions import FUNCTIONS

Functions = Mapping[str, tuple[str, ...]]  # names, by signal


def _names(given: Any) -> tuple[str, ...]:
    if isinstance(given, str):
        given = FUNCTIONS.keys() if given == "auto" else [given]
    given = () if given is None else given
    if isinstance(given, Mapping) or not hasattr(given, "__iter__"):
        raise ValueError(
            f"functions must be a list of names, or a dict of such lists by signal; got {given!r}."
        )
    listed = list(given)
    if unknown := [name for name in listed if not (isinstance(name, str) and name in FUNCTIONS)]:
        raise ValueError(
            f"functions lists {unknown[0]!r}, which is not among {list(FUNCTIONS)}. For a function "
            "of your own, add its values to X as one more column."
        )
    return tuple(name for name in FUNCTIONS if name in listed)


def functions_by_signal(spec: Any, names: Sequence[str]) -> Functions:
    """Read the ``functions`` argument for these signals. Those with none are left out."""
    if not isinstance(spec, Mapping):
        return dict.fromkeys(names, allowed) if (allowed := _names(spec)) else {}
    if unknown := [name for name in spec if name not in names]:
        raise ValueError(f"functions names {unknown}, but it takes the signals {list(names)}.")
    return {name: allowed for name in names if (allowed := _names(spec.get(name)))}


def tunable(factor: Applied) -> tuple[str, ...]:
    """Which of a factor's scale and shift are fitted to the data."""
    function = FUNCTIONS[factor.function]
    return ("scale",) * bool(function.scales) + ("shift",) * (function.shift in ("centre", "knots"))


def n_tuned(factor: Applied) -> int:
    """How many tuned numbers a factor has. A shift of zero does not count."""
    return sum(bool(getattr(factor, what)) for what in tunable(factor))


def untuned(factor: Applied) -> Applied:
    """The factor without the scale and shift that the data gave it."""
    return factor._replace(scale=1.0, shift=0.0)
