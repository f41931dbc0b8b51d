"""The slow states that the ``filters`` argument puts on offer."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..equations.states import with_states
from ..records import Records
from ..records.categories import signals_by_column
from ..search.method import Method
from ..search.request import Request
from ..terms.state import State, States, state_names
from .screening import screen

_MOST = int(os.environ.get("MOST", 8))  # states in one search
# Automatic time constants start at so many samples, rise by a factor, and end at a share of a record.
_FIRST, _STEP, _SHARE = (
    float(os.environ.get("FIRST", 1)),
    float(os.environ.get("STEP", 3)),
    1 / float(os.environ.get("SHARE", 8)),
)


def offered_states(filters: Any, records: Records) -> States:
    """Read the argument for these records."""
    columns = signals_by_column(records.inputs, records.categories)
    if filters is None:
        return ()
    if isinstance(filters, str) and filters == "auto":
        count = np.log(_SHARE * records.lengths.max() / _FIRST) // np.log(_STEP) + 1
        times = dict.fromkeys(columns, (_FIRST * _STEP ** np.arange(count)).tolist())
    elif not isinstance(filters, Mapping):
        raise ValueError(
            "filters must be None, 'auto', or a dict of time constants in samples by input, such "
            f"as {{'rain': [10, 100]}}; got {filters!r}."
        )
    elif unknown := [name for name in filters if name not in columns]:
        raise ValueError(f"filters names {unknown}, but the inputs are {list(columns)}.")
    else:
        times = {name: _time_constants(name, given) for name, given in filters.items()}
    pairs = [(name, t) for c, own in columns.items() for name in own for t in times.get(c, ())]
    names = state_names([source for source, _ in pairs], records.names)
    return tuple(State.low_pass(name, *pair) for name, pair in zip(names, pairs, strict=True))


def _time_constants(name: str, given: Any) -> list[float]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    listed = list(listed) if isinstance(listed, list | tuple | range) else [listed]
    if not all(isinstance(t, Real) and not isinstance(t, bool) and 0.1 <= t <= 1e9 for t in listed):
        raise ValueError(
            f"filters must give {name!r} time constants in samples, from 0.1 to 1e9; got {given!r}."
        )
    return list(dict.fromkeys(map(float, listed)))


def shortlisted(
    records: Records, requests: Sequence[Request], named: Collection[str], method: Method
) -> States:
    """The states on offer; or, of too many, the ``named`` and those that explain most."""
    states = requests[0].states
    if len(states) <= _MOST:
        return states
    best = ranked_states(records, states, method)[:_MOST]
    return tuple(state for state in states if state in best or state.name in named)


def ranked_states(records: Records, states: States, method: Method) -> States:
    """Those that a greedy model of the outputs takes, in its order. It reads nothing else."""
    seen, by_name = with_states(records, states), {state.name: state for state in states}
    ranks = [
        screen(seen.focus(y), {name: [1] for name in by_name}, 2, method) for y in seen.outputs
    ]
    return tuple({by_name[v[0]]: 0 for row in itertools.zip_longest(*ranks) for v in row if v})
