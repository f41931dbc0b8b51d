"""Free runs of a model's members as one population. A single model is its own only member."""

from __future__ import annotations

import numpy as np
import torch

from ... import kernels
from ...records import Records
from ...solvers.population import population_of
from ..core.consensus import consensus
from ..core.definition import Definition


def member_runs(
    model: Definition, records: Records, segments: np.ndarray, starts: np.ndarray | None = None
) -> np.ndarray:
    """Each member's run over the segments, shape (members, outputs, samples).

    Noise is read from the records. ``starts``, shape (members, outputs, lags), replaces the
    measured outputs before each segment.
    """
    members = model.members or (model,)
    starts = None if starts is None else starts[:, None].repeat(len(segments), 1)
    population = population_of([member.equations for member in members], records.names)
    # Members differ in which inputs they hold, so those that do read a held copy.
    signal, signals, copies = population.signal.numpy(), list(records.signals), {}
    for member_rows, member in zip(signal, members, strict=True):
        for name in member.limits.ranges.keys() & member.inputs:
            row, limits = records.names.index(name), member.limits.ranges[name]
            if (row, limits) not in copies:
                copies[row, limits] = len(signals)
                signals.append(records.signals[row].clip(*limits))
            member_rows[member_rows == row] = copies[row, limits]
    if np.isfinite(floors := np.array([member.floors for member in members])).any():
        rows = segments[:, :1] - np.arange(model.max_lag, 0, -1)
        before = records.measured[:, rows].swapaxes(0, 1)
        starts = np.maximum(before if starts is None else starts, floors[:, None, :, None])
    population = population._replace(
        limits=torch.from_numpy(np.array([member.limits.of(model.outputs) for member in members])),
        starts=None if starts is None else torch.from_numpy(starts[..., ::-1].copy()),
    )
    data, bound = map(torch.from_numpy, (np.array(signals), model.bound))
    run_data = kernels.RunData(data[None], segments[None], bound[None], model.max_lag)
    return kernels.simulate(population, run_data, trace=True).trace.numpy()


def consensus_run(
    model: Definition, records: Records, segments: np.ndarray, starts: np.ndarray | None = None
) -> np.ndarray:
    """The consensus of the members' free runs over the segments, shape (outputs, samples)."""
    return consensus(member_runs(model, records, segments, starts), model.weights)
