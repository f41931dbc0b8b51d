"""Reading ``sample_weight``."""

from dataclasses import replace
from typing import Any

import numpy as np

from .dates import warn_unless_paired
from .records import Records
from .table import read_table


def read_weights(sample_weight: Any, samples: int, index: Any = None) -> np.ndarray:
    """Check ``sample_weight`` against the samples and their index, and scale it to a peak of 1."""
    if sample_weight is None:
        return np.ones(samples)
    single = np.isscalar(sample_weight) or getattr(sample_weight, "ndim", 1) == 0
    table = read_table([sample_weight] * samples if single else sample_weight, "sample_weight")
    if not table.flat or len(table) != samples:
        shape = table.values.shape[: 2 - table.flat]
        raise ValueError(f"sample_weight must have shape ({samples},); got {shape}.")
    weight = table.values[:, 0]
    if (bad := ~(weight >= 0)).any():
        raise ValueError(
            f"sample_weight must be 0 or more; got {weight[bad][0]} at row {bad.argmax()}."
        )
    if not weight.any():
        raise ValueError("sample_weight must hold at least one non-zero weight; all are zero.")
    warn_unless_paired(("sample_weight", table.index), ("y", index))
    return weight / weight.max()


def with_weights(records: Records, sample_weight: Any) -> Records:
    """The records with these weights. An output of weight zero is a gap, so no lag reads it."""
    if sample_weight is None:
        return records
    weight = read_weights(sample_weight, records.signals.shape[1], records.index)
    records = replace(records, signals=records.signals.copy())
    records.measured[:, weight == 0] = np.nan
    weight[weight == 0] = 1
    return records if (weight == 1).all() else replace(records, weight=weight / weight.mean())


def split_weights(records: Records) -> tuple[Records, np.ndarray]:
    """The unweighted records, and the weights, shape (samples,), for a logistic fit to apply."""
    weight = np.ones(records.signals.shape[1]) if records.weight is None else records.weight
    return replace(records, weight=None), weight
