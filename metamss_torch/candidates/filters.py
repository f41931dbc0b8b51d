"""The slow states that the ``filters`` argument puts on offer."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..fitting.states import with_states
from ..records import Records
from ..records.categories import signals_by_column
from ..records.runs import thinned
from ..search.context import Context
from ..search.request import Request
from ..terms.state import State, States, state_names
from .screening import screen_lags

_MOST = 8  # states in one search
# Automatic time constants are the first powers of this, up to the longest record over `_MOST`.
_STEP = 3.0
_ROWS = 32_768  # that states are ranked on


def offered_states(filters: Any, records: Records) -> States:
    """The low-pass states that the ``filters`` argument offers for these records."""
    columns = signals_by_column(records.inputs, records.categories)
    if filters is None:
        return ()
    if isinstance(filters, str) and filters == "auto":
        grid = _STEP ** np.arange(_MOST)
        times = dict.fromkeys(columns, grid[grid <= records.lengths.max() / _MOST].tolist())
    elif not isinstance(filters, Mapping):
        raise ValueError(
            "filters must be None, 'auto', or a dict of time constants in samples by input, such "
            f"as {{'rain': [10, 100]}}; got {filters!r}."
        )
    elif unknown := [name for name in filters if name not in columns]:
        raise ValueError(f"filters names {unknown}, but the inputs are {list(columns)}.")
    else:
        times = {name: _time_constants(name, given) for name, given in filters.items()}
    pairs = [
        (name, t) for c, signals in columns.items() for name in signals for t in times.get(c, ())
    ]
    names = state_names([source for source, _ in pairs], records.names)
    return tuple(State.low_pass(name, *pair) for name, pair in zip(names, pairs, strict=True))


def _time_constants(name: str, given: Any) -> list[float]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    listed = list(listed) if isinstance(listed, list | tuple | range) else [listed]
    if not all(
        isinstance(t, Real) and not isinstance(t, bool) and 0.1 <= float(t) <= 1e9 for t in listed
    ):
        raise ValueError(
            f"filters must give {name!r} time constants in samples, from 0.1 to 1e9; got {given!r}."
        )
    return list(dict.fromkeys(map(float, listed)))


def shortlisted(
    records: Records, requests: Sequence[Request], named: Collection[str], context: Context
) -> States:
    """The states on offer; or, of too many, the ``named`` and those that explain most."""
    states = requests[0].states
    if len(states) <= _MOST:
        return states
    best = ranked_states(records, states, context)[:_MOST]
    return tuple(state for state in states if state in best or state.name in named)


def ranked_states(records: Records, states: States, context: Context) -> States:
    """The states that a greedy model of the outputs on states alone takes, in its order."""
    ends = np.cumsum(records.lengths)
    records, _ = records.excerpt(thinned(np.column_stack([ends - records.lengths, ends]), _ROWS), 0)
    seen, by_name = with_states(records, states), {state.name: state for state in states}
    ranks = [
        screen_lags(seen.focus(y), {name: [1] for name in by_name}, 2, context)
        for y in seen.outputs
    ]
    return tuple({by_name[v[0]]: 0 for row in itertools.zip_longest(*ranks) for v in row if v})


def may_grow(records: Records, context: Context) -> bool:
    """Whether a state's own equation can be searched: for one output, by its free run alone."""
    return len(records.outputs) == 1 and not records.noise and context.refines
