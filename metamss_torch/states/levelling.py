"""Records as a search sees them: with an estimate of the baseline taken from their outputs.

The estimate serves to propose terms and to start runs. A run's error is always measured against a
level of its own, as `solvers.tracking` describes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..fitting.levels import smoothed_level
from ..model.core.definition import Definition
from ..model.running.gaps import measured_run
from ..model.running.hidden import in_hindsight
from ..records import Records
from ..records.sparse import as_measured

_SMOOTHING = 0.01  # the gain that makes a first guess at a drift from the outputs themselves


def roughly_levelled(records: Records, baseline: str | None) -> Records:
    """The records less their own means, or their slow parts if they drift."""
    if not baseline:
        return records
    gains = [_SMOOTHING * (baseline == "drift")] * len(records.outputs)
    return _levelled(records, as_measured(records), gains)


def as_seen_by(model: Definition, records: Records) -> Records:
    """The records with a model's states, and less the levels that it leaves."""
    seen = in_hindsight(model, records).records
    if not model.baseline:
        return seen
    errors = as_measured(records) - measured_run(model.driven, seen)[0]
    seen.measured[:] = records.measured
    return _levelled(seen, errors, model.baseline.gains)


def _levelled(records: Records, errors: np.ndarray, gains: Sequence[float]) -> Records:
    pairs = zip(errors, gains, strict=True)
    level = np.array([smoothed_level(error, records, gain) for error, gain in pairs])
    # With a mean of zero, the equation is in the outputs' own range.
    level -= level.mean(axis=1, keepdims=True)
    result = replace(records, signals=records.signals.copy(), level=level, level_gains=tuple(gains))
    result.measured[:] -= level
    return result
