"""Estimating a model's slow states and baseline levels on a caller's records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...fitting.levels import each_record
from ...fitting.states import simulate_states, with_inputs
from ...records import Records
from ..core.consensus import consensus
from ..core.definition import Definition
from .gaps import Tail, tail_of
from .start import MAX_START_SAMPLES, Guess, estimate_hidden, first_samples

_SETTLING = 10  # samples past the lags that a level is taken from, where no y_init says how many


class RevealedRecords(NamedTuple):
    """Records with the states among their inputs, and the levels taken from their outputs."""

    records: Records
    level: np.ndarray  # (outputs, samples): from the measurements up to each sample
    doubt: np.ndarray  # (samples,): the share of a first guess's error that is left there


def with_hidden_estimated(
    model: Definition, records: Records, known: np.ndarray | int | None
) -> RevealedRecords:
    """The records with the estimated states added as inputs, and the baseline's levels taken out.

    `Definition.driven` runs on those. At each sample, the start is fitted to as many of its
    record's first ones as are ``known``. With None, every record starts from the default state, and
    no output is read.
    """
    outputs, samples = records.measured.shape
    if not model.hidden:
        return RevealedRecords(records, np.zeros((outputs, samples)), np.zeros(samples))
    each = [_estimates(member, records, known) for member in model.members or (model,)]
    level = consensus(np.array([rows[:outputs] for rows in each]), model.weights)
    seen = _with(model, records, [rows[outputs:-1] for rows in each])
    seen.measured[:] -= level
    return RevealedRecords(seen, level, np.max([rows[-1] for rows in each], axis=0))


def _estimates(model: Definition, records: Records, known: np.ndarray | int | None) -> np.ndarray:
    """One model's levels, states and their uncertainty, shape (outputs + states + 1, samples)."""
    samples = records.signals.shape[1]
    if known is None or model.prior is None:
        resting = model.baseline.resting if model.baseline else (0.0,) * len(model.outputs)
        states = simulate_states(records, model.states, None, model.levels, model.limits)
        return np.vstack([np.outer(resting, np.ones(samples)), states, np.zeros(samples)])
    parts = zip(records.apart(), each_record(np.broadcast_to(known, samples), records), strict=True)
    return np.hstack([estimate_hidden(model, *part) for part in parts])


def _with(model: Definition, records: Records, states: Sequence[np.ndarray]) -> Records:
    return with_inputs(records, model.driven.inputs[len(model.inputs) :], np.vstack(states))


def in_hindsight(model: Definition, records: Records) -> RevealedRecords:
    """The records with states and levels estimated from starts fitted to each whole record."""
    return with_hidden_estimated(model, records, MAX_START_SAMPLES)


def estimated_for_scoring(model: Definition, records: Records) -> RevealedRecords:
    """The records with states and levels estimated from their first samples, for a scored run.

    No run can start among the samples that gave a level.
    """
    if not model.baseline:
        return with_hidden_estimated(model, records, 0)
    spare = min(_SETTLING, int(records.lengths.max() - model.max_lag) // 4)
    result = with_hidden_estimated(model, records, model.max_lag + spare)
    result.records.measured[:, records.age < spare] = np.nan
    return result


def levels_before(level: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """The level just before each segment, repeated over its rows; shape (outputs, rows)."""
    return np.repeat(level[:, segments[:, 0] - 1], np.diff(segments)[:, 0], axis=1)


def with_guessed_states(model: Definition, records: Records) -> tuple[Records, np.ndarray]:
    """The records with states guessed from each first sample, and the levels, (outputs, records).

    Outputs are left as they are. This is quick for thousands of records.
    """
    outputs, states, levels = len(model.outputs), [], []
    for member in model.members or (model,):
        start = level = np.zeros((len(records.lengths), outputs))
        if member.prior:
            start = Guess.of(member).at(first := first_samples(member, records))
            level = first[:, :outputs] - start[:, :outputs] if member.baseline else level
        levels.append(level.T)
        states.append(
            simulate_states(
                records, member.states, start[:, outputs:], member.levels, member.limits
            )
        )
    return _with(model, records, states), consensus(np.array(levels), model.weights)


def tail_with_hidden(model: Definition, records: Records) -> Tail:
    """The last samples, states and levels of the records, which a forecast goes on from."""
    seen, level, doubt = with_hidden_estimated(model, records, records.age + 1)
    tail = tail_of(model.driven, seen)._replace(doubt=float(doubt[-1]))
    if not model.baseline:
        return tail
    count = (~np.isnan(each_record(records.measured, records)[-1])).sum(axis=1).min()
    return tail._replace(level=level[:, -1].copy(), measurements=int(count))


def tails_of_members(model: Definition, tail: Tail) -> list[np.ndarray]:
    """The last samples of each member's own signals, shape (its signals, max_lag)."""
    if not model.members:
        return [tail.signals]
    sizes = [len(model.outputs + model.inputs), *(len(m.states) for m in model.members)]
    shared, *states = np.split(tail.signals, np.cumsum(sizes)[:-1])
    return [np.vstack([shared, member_states]) for member_states in states]


def with_states_continued(model: Definition, records: Records, tail: Tail) -> Records:
    """One record with the states added as inputs, run on from the end of an earlier record."""
    if not model.states:
        return records
    states = []
    for member, past in zip(model.members or (model,), tails_of_members(model, tail), strict=True):
        last = dict(zip(member.names, past, strict=True))
        states.append(simulate_states(records, member.states, None, last, member.limits))
    return _with(model, records, states)


def segments_of(models: Sequence[Definition], records: Records) -> np.ndarray:
    """The runs of samples that all the models can be simulated over. A state has no gaps."""
    place = {name: i for i, name in enumerate(records.names)}
    variables = {(place.get(name, -1), lag) for model in models for name, lag in model.variables}
    return records.segments(np.array([(-1, max(model.max_lag for model in models)), *variables]))
