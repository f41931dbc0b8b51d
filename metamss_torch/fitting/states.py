"""Running slow states, and what the first sample of a record says of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..records import Records
from ..records.limits import Limits
from ..records.runs import held_over_gaps, runs_of
from ..terms.state import States, depth_of
from .free_run import free_run

_OVERFLOW = 1e100
_RIDGE = 1e-3  # on correlations, as inputs may move together


def simulate_states(
    records: Records,
    states: States,
    first: np.ndarray | None = None,
    past: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
) -> np.ndarray:
    """Each state's run on the records' inputs, shape (states, samples); NaN once it diverges.

    The ``past`` has each signal's last values, or one that it rested at: by default its mean.
    ``first``, shape (records, states), takes the place of that, and holds for as many samples as
    the states' own lags need. A missing input keeps its last value.
    """
    if not states:
        return records.signals[:0]
    names, sources = [s.name for s in states], list(dict.fromkeys(s.input for s in states))
    limits, depth = limits or Limits(), depth_of(states)
    if past is None:
        means = dict(zip(records.names, records.levels().tolist(), strict=True))
        past = means | {s.name: s.level if s.grown else means[s.input] for s in states}
    before = np.array(
        [np.resize(np.ravel(past.get(n, 0.0))[-depth:], depth) for n in names + sources]
    )
    inputs = records.signals[[records.names.index(name) for name in sources]]
    inputs = held_over_gaps(inputs, records.age, before[len(names) :, -1])
    system = Records(np.empty(0), records.lengths + depth, tuple(names), tuple(sources))
    signals, real = before[:, system.age.clip(max=depth - 1)], system.age >= depth
    signals[len(names) :, real] = inputs
    if first is not None:
        signals[: len(names)] = first[system.number].T
    signals = np.ascontiguousarray(signals.clip(*limits.of(system.names).T[..., None]))
    run = system.age >= depth * (1 + (first is not None))
    if run.any():
        system, bound = replace(system, signals=signals), np.full(len(names), _OVERFLOW)
        equations, segments = [state.equation for state in states], runs_of(run, system.lengths)
        trace = free_run([equations], system, segments, bound, True, limits.of(names))[1][0]
        np.copyto(signals[: len(names)], trace, where=run)
    return signals[: len(names), real]


def with_states(records: Records, states: States) -> Records:
    """The records with each state's run from rest as one more input."""
    names = [state.name for state in states]
    return with_inputs(records, names, simulate_states(records, states)) if states else records


def with_inputs(records: Records, names: Sequence[str], values: np.ndarray) -> Records:
    """The records with more inputs, shape (inputs, samples)."""
    known, noise = np.split(records.signals, [len(records.outputs + records.inputs)])
    signals = np.vstack([known, values, noise])
    return replace(records, signals=signals, inputs=(*records.inputs, *names))


def covariance_of(records: Records, names: Sequence[str]) -> np.ndarray:
    """The covariance of some signals at lag 0, shape (signals, signals). Gaps count as the mean."""
    rows = [records.names.index(name) for name in names]
    deviations = np.nan_to_num(records.signals[rows] - records.levels()[rows, None])
    return deviations @ deviations.T / deviations.shape[1]


def regress_on_known(covariance: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The regression of all signals on the ``known`` ones, and a root of the covariance it leaves.

    Both have shape (signals, signals), and the root's columns are in rising order of size.
    """
    spread = np.sqrt(covariance.diagonal()).clip(min=1e-150)
    correlation, gain = covariance / spread / spread[:, None], np.zeros_like(covariance)
    among = correlation[known][:, known] + _RIDGE * np.eye(known.sum())
    gain[:, known] = np.linalg.solve(among, correlation[known]).T
    gain[known] = np.eye(len(known))[known]
    values, vectors = np.linalg.eigh((correlation - gain @ correlation) * np.outer(~known, ~known))
    root = vectors * np.sqrt(values.clip(min=0))
    return gain * spread[:, None] / spread, root * spread[:, None]
