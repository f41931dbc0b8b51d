"""The sign that a fit's lags lie too close together for its data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..alerts import warn
from ..fitting.evidence import autocorrelation
from ..fitting.spectra import periodogram
from ..model import NARXModel
from ..model.frequency.modes import frequency_unit
from ..model.running.training import training_errors
from ..records import Records, rows_of
from ..records.runs import runs_of, thinned
from ..search.request import Request
from ..solvers.problem import MOST_ROWS

_POOR = 0.1  # an RRSE
_HELD = 0.99  # of a signal's power lies within its bandwidth
_SAMPLES, _COARSE = 2.5, 4  # in a period of that bandwidth; and strides that a lag could take
_SWING = -0.3  # an autocorrelation, which an error that only wanders does not reach
_CYCLES = 20  # of that swing in the data, so that it is no accident


def warn_of_fine_lags(model: NARXModel, records: Records, requests: Sequence[Request]) -> None:
    """Say if the data hold only slow frequencies, among which a poor model has missed a mode."""
    definition = model._definition
    poor = np.flatnonzero(np.atleast_1d(model.error) > _POOR * np.nanstd(records.measured, axis=1))
    step = math.gcd(*(lag for name in records.outputs for lag in requests[0].lags[name]))
    if not (len(poor) and step):
        return
    errors = training_errors(definition, records)[poor]
    if not len(segments := runs_of(np.isfinite(errors).all(axis=0), records.lengths)):
        return
    segments = thinned(segments, MOST_ROWS)
    drives = [name for name in records.inputs if definition.reads([name])] or records.outputs
    frequencies, power = periodogram(records.signals[[*map(records.names.index, drives)]], segments)
    below = power.cumsum(axis=1)
    bandwidth = frequencies[(below >= _HELD * below[:, -1:]).argmax(axis=1).max()]
    if not 0 < _COARSE * step * _SAMPLES * bandwidth <= 1:
        return
    errors = errors[:, rows_of(segments)]
    reach = errors.shape[1] // (2 * _CYCLES)
    if min(autocorrelation(error - error.mean(), reach).min() for error in errors) < _SWING:
        warn(
            "The lags are too fine for these data, which hold little above "
            f"{bandwidth / (definition.dt or 1):.3g} {frequency_unit(definition)}. Neighbouring "
            "lags are then nearly equal, and the model's error still oscillates, so it may lack "
            "modes. Use MetaMSSCV, which tries lags at a stride, or decimate the data by "
            f"{int(1 / (_SAMPLES * bandwidth))}."
        )
