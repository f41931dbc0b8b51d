"""Running slow states, and what the first sample of a record says of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..records import Records
from ..records.limits import Limits
from ..records.records import held_over_gaps
from ..terms.state import States
from .free_run import free_run

_RIDGE = 1e-3  # on correlations, as inputs may move together


def run_of(
    records: Records,
    states: States,
    first: np.ndarray | None = None,
    rest: Mapping[str, float] | None = None,
    limits: Limits | None = None,
) -> np.ndarray:
    """Each state's run on the records' inputs, shape (states, samples).

    ``first``, shape (records, states), has their values at each record's first sample. Without it
    they come from the ``rest`` of all signals, by default the inputs' means. A missing input keeps
    its last value.
    """
    if not states:
        return records.signals[:0]
    names, sources = [s.name for s in states], list(dict.fromkeys(s.input for s in states))
    limits, rows = limits or Limits(), [records.names.index(name) for name in sources]
    if rest is None:
        rest = dict(zip(records.names, records.levels().tolist(), strict=True))
        rest |= {state.name: rest[state.input] for state in states}
    resting = np.array([rest.get(name, 0.0) for name in names + sources])
    inputs = held_over_gaps(records.signals[rows], records.age, resting[len(names) :])
    # One resting sample goes before each record.
    ends = np.cumsum(records.lengths + 1)
    real, starts = np.arange(len(inputs.T)) + records.number + 1, ends - records.lengths
    signals = np.repeat(resting[:, None], ends[-1], axis=1)
    signals[len(names) :, real] = inputs.clip(*limits.of(sources).T[..., None])
    if first is not None:
        signals[: len(names), starts] = first.clip(*limits.of(names).T).T
        starts = starts + 1
    run = signals[: len(names)]
    if len(segments := np.column_stack([starts, ends])[starts < ends]):
        system = Records(signals, records.lengths + 1, tuple(names), tuple(sources))
        equations, bound = [state.equation for state in states], np.full(len(names), np.inf)
        trace = free_run([equations], system, segments, bound, True, limits.of(names))[1][0]
        run = np.where(np.isnan(trace), run, trace)
    return run[:, real]


def with_states(records: Records, states: States) -> Records:
    """The records with each state's run from its input's mean as one more input."""
    names = [state.name for state in states]
    return with_inputs(records, names, run_of(records, states)) if states else records


def with_inputs(records: Records, names: Sequence[str], values: np.ndarray) -> Records:
    """The records with more inputs, shape (inputs, samples)."""
    known, noise = np.split(records.signals, [len(records.outputs + records.inputs)])
    signals = np.vstack([known, values, noise])
    return replace(records, signals=signals, inputs=(*records.inputs, *names))


def covariance_of(records: Records, names: Sequence[str]) -> np.ndarray:
    """That of some signals at the same sample, shape (signals, signals). Gaps count as the mean."""
    rows = [records.names.index(name) for name in names]
    deviations = np.nan_to_num(records.signals[rows] - records.levels()[rows, None])
    return deviations @ deviations.T / deviations.shape[1]


def conditional(covariance: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
