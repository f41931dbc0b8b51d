"""Inputs that are logged less often than the other signals, with NaN between their readings."""

from dataclasses import replace

import numpy as np

from ..alerts import warn
from .runs import LEAST_GAPS, rows_of, short_gaps
from .table import Table


def with_sparse_inputs_filled(inputs: Table, lengths: np.ndarray) -> Table:
    """The inputs with values between the readings of those that are mostly NaN, and a warning."""
    missing = np.isnan(inputs.values)
    if missing.sum() < LEAST_GAPS:
        return inputs
    values, said = inputs.values.copy(), []
    number = np.repeat(np.arange(len(lengths)), lengths)
    for column in np.flatnonzero(2 * (~(missing[1:] | missing[:-1])).sum(0) < (~missing).sum(0)):
        known = np.flatnonzero(~missing[:, column])
        if not len(rows := rows_of(short_gaps(missing[:, column], lengths))):
            continue
        # The readings on either side of each row, within its record.
        after = np.searchsorted(known, rows).clip(max=len(known) - 1)
        before, after = known[(np.searchsorted(known, rows) - 1).clip(min=0)], known[after]
        before = np.where(number[before] == number[rows], before, after)
        after = np.where(number[after] == number[rows], after, before)
        readings = values[:, column]
        # Each change of a smooth signal is like the one before. A set point's steps are not.
        smooth = np.abs(np.diff(readings[known], 2)).sum() < np.abs(np.diff(readings[known])).sum()
        share = smooth * (rows - before) / (after - before).clip(min=1)
        readings[rows] = readings[before] + share * (readings[after] - readings[before])
        said.append(
            f"{inputs.labels('x')[column]!r} is logged in {len(known):,} of {len(values):,} rows, "
            f"and is {'bridged by straight lines' if smooth else 'held'} between them."
        )
    if said:
        warn(" ".join(said[:5]) + " If it moved otherwise, fill the gaps yourself.")
    return replace(inputs, values=values)
