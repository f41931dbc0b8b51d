"""The past that a model reads: before a record, within its limits, and of its own noise."""

from dataclasses import replace

import numpy as np

from ...fitting.free_run import readable_segments
from ...fitting.noise import innovations
from ...records import Records
from ..core.definition import Definition


def with_past(model: Definition, records: Records) -> tuple[Records, np.ndarray]:
    """Put the default state before each record. Also returns where the real samples now are."""
    depth = model.max_lag
    real = np.arange(records.lengths.sum()) + depth * (records.number + 1)
    signals = np.repeat(model.resting_state[:, None], real[-1] + 1, axis=1)
    signals[:, real] = records.signals
    return replace(records, signals=signals, lengths=records.lengths + depth), real


def within_limits(model: Definition, records: Records) -> Records:
    """A copy of the records as the model reads them."""
    signals, outputs = model.limits.on_inputs(records).signals.copy(), len(model.outputs)
    signals[:outputs] = np.maximum(signals[:outputs], model.floors[:, None])
    return replace(records, signals=signals)


def with_residuals(model: Definition, records: Records) -> Records:
    """The records with the model's own one-step residuals as their noise."""
    if not model.noise:
        return records
    residuals, held = [], within_limits(model, records)
    for output, equation, bound in zip(model.outputs, model.equations, model.bound, strict=True):
        focused = held.focus(output)
        residuals.append(
            innovations(equation, focused, readable_segments([equation], focused), bound)
        )
    return records.with_noise(model.noise, np.array(residuals))
