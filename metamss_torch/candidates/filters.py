"""The slow states that the ``filters`` argument puts on offer."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..fitting.states import with_states
from ..records import Records
from ..records.categories import signals_by_column
from ..records.runs import thinned
from ..search.context import Context
from ..terms.state import State, States, state_names
from .screening import Lagged, screen_outputs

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
    each: Sequence[tuple[Records, States]], named: Sequence[Collection[str]], context: Context
) -> list[States]:
    """Each search's states on offer; or, of too many, the ``named`` and those that explain most."""
    many = {i: own for i, own in enumerate(each) if len(own[1]) > _MOST}
    best = dict(zip(many, ranked_states([*many.values()], context), strict=True))
    return [
        tuple(s for s in states if s in best.get(i, states)[:_MOST] or s.name in named[i])
        for i, (_, states) in enumerate(each)
    ]


def ranked_states(each: Sequence[tuple[Records, States]], context: Context) -> list[States]:
    """For each search, the states that a greedy model on states alone takes, in its order."""

    def offer(records: Records, states: States) -> Lagged:
        ends = np.cumsum(records.lengths)
        segments = thinned(np.column_stack([ends - records.lengths, ends]), _ROWS)
        seen = with_states(records.excerpt(segments, 0)[0], states)
        return Lagged(seen, {state.name: [1] for state in states}, 2)

    by_name = ({state.name: state for state in states} for _, states in each)
    ranks = zip(by_name, screen_outputs((offer(*own) for own in each), context), strict=True)
    return [tuple(states[name] for name, _ in variables) for states, variables in ranks]


def may_grow(records: Records, context: Context) -> bool:
    """Whether a state's own equation can be searched: for one output, by its free run alone."""
    return len(records.outputs) == 1 and not records.noise and context.refines
