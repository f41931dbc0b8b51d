"""A model's free run beside a measured record, for scores and plots."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from ...alerts import DivergenceWarning, warn
from ...records import Records, rows_of
from ...records.weights import read_weights
from ...terms.lags import is_whole
from ..core.definition import Definition
from .alerts import warn_if_held, warn_of_held_sources
from .gaps import measured_run
from .hidden import estimated_for_scoring, levels_before, with_hidden_estimated
from .simulation import after_fitted_starts

_FITTED = 10  # samples past the lags


def _fitted_samples(model: Definition, fit_start: Any) -> int:
    """How many first samples a start is fitted to, or 0 if it is taken as measured."""
    if isinstance(fit_start, bool | np.bool_):
        return (model.max_lag + _FITTED) * bool(fit_start)
    if not (is_whole(fit_start) and fit_start > model.max_lag):
        raise ValueError(
            "fit_start must be True, False, or a number of samples above the model's max_lag of "
            f"{model.max_lag}; got {fit_start!r}."
        )
    return int(fit_start)


def compared_run(
    model: Definition, records: Records, fit_start: Any = False
) -> tuple[np.ndarray, ...]:
    """A free run to compare with the measurements, its segments, and the doubt in its starts.

    It is `measured_run` with warnings, and refuses records that leave nothing to run. Last comes
    the doubt that each sample's run began with, shape (samples,). ``fit_start`` is the user's
    argument.
    """
    warn_of_held_sources(model, records)
    count = _fitted_samples(model, fit_start)
    seen, level, doubt = (
        with_hidden_estimated(model, records, count)
        if count
        else estimated_for_scoring(model, records)
    )
    run, segments = measured_run(model.driven, seen)
    if count:
        run, segments = after_fitted_starts(model.driven, seen, segments, count - model.max_lag)
    if len(segments) == 0:
        raise ValueError(
            f"Nothing is left to compare: a run starts from {count or model.max_lag} measured "
            "samples, and no record has more than that in a row without NaN."
        )
    rows = rows_of(segments)
    if (lost := np.isnan(run[:, rows]).any(axis=0)).any():
        warn(f"The simulation diverged at sample {rows[lost.argmax()]}.", DivergenceWarning)
    warn_if_held(model.driven, seen, run, 0)
    run[:, rows] += levels_before(level, segments)
    doubt[rows] = levels_before(doubt[None], segments)[0]
    return run, segments, doubt


def r_squared(model: Definition, records: Records, sample_weight: Any, fit_start: Any) -> float:
    """The outputs' mean R² on the samples that were simulated; minus infinity if a run diverged."""
    weight = read_weights(sample_weight, records.signals.shape[1], records.index)
    records.measured[:, weight == 0] = np.nan  # as in a fit, so that no run starts from them
    run, segments, _ = compared_run(model, records, fit_start)
    rows, scores = rows_of(segments), []
    for name, measured, simulated in zip(model.outputs, records.measured, run, strict=True):
        scored = rows[~np.isnan(measured[rows])]
        if len(scored) < 2:
            raise ValueError(
                f"R² needs two samples of {name!r} after the run's start, with weight."
            )
        if np.isnan(simulated[scored]).any():
            return -np.inf
        scores.append(r2_score(measured[scored], simulated[scored], sample_weight=weight[scored]))
    return float(np.mean(scores))
