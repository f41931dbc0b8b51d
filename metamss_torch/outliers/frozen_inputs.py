"""Frozen inputs: a reading that stands still while the output shows that the input moved on."""

import numpy as np

from .robust import LEAST_ROWS, RobustFit, SuspectRegression, deviation

_ASTRAY = 3.0  # times the model's usual error


def frozen_input(regression: SuspectRegression, signal: int, fit: RobustFit) -> np.ndarray:
    """The repeats in an input's flats, if the output goes on as though it moved; (samples,)."""
    (model, noise), suspect = fit, regression.suspects[signal]
    bad = np.zeros(len(suspect.values), bool)
    if len(suspect.still) == 0 or not model.lags(signal).size:
        return bad
    signals, rows = regression.gapless, regression.rows()
    residual = regression.residual(model, signals)
    for start, stop in suspect.still:
        inside = rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)]
        # A set point comes back to its levels, and an actuator to its stops.
        level, others = suspect.values[start], suspect.values[~suspect.repeats]
        chosen = (others == level).sum() > 1 or not np.nanmin(others) < level < np.nanmax(others)
        if chosen or len(inside) < 2 * LEAST_ROWS:
            continue
        bad[start:stop] = (
            deviation(residual[inside] - np.median(residual[inside])) > _ASTRAY * noise
        )
    return bad
