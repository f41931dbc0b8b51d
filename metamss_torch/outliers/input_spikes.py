"""Spikes and error codes in an input: readings that the outputs do not answer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..records.runs import rows_of, runs_of
from .robust import CERTAIN, EXPLAINED, NEAR, RobustFit, SuspectRegression
from .suspects import interpolated

_CLEAR = 20.0  # a difference of deviances


def spikes_in_input(regression: SuspectRegression, signal: int, fit: RobustFit) -> np.ndarray:
    """The readings that the output should have answered, but did not; shape (samples,)."""
    suspect = regression.suspects[signal]
    bad = np.zeros(len(suspect.values), bool)
    for marked in (
        (suspect.apart, suspect.sharp & ~suspect.apart) if fit.model.lags(signal).size else ()
    ):
        if marked.any() and len(runs := _brief(regression, signal, marked)):
            bad[rows_of(runs[_ignored(regression, signal, fit, marked, runs)])] = True
        if not bad.any():
            continue
        # Readings that clearly improve a fit are real: the robust fit only had not seen them.
        if (
            np.abs(suspect.values[bad]).min() > CERTAIN
            or _deviance_drop(regression, signal, bad, codes=True) > -_CLEAR
        ):
            return bad
        bad[:] = False
    return bad


def _brief(regression: SuspectRegression, signal: int, marked: np.ndarray) -> np.ndarray:
    """The stretches of marked samples that could be errors: short or enormous ones."""
    suspect, runs = regression.suspects[signal], runs_of(marked, regression.records.lengths)
    changes = np.cumsum(np.diff(suspect.values, prepend=0) != 0)
    steady = changes[runs[:, 0]] == changes[runs[:, 1] - 1]
    sizes = np.diff(runs)[:, 0]
    return runs[
        (sizes <= NEAR) | (suspect.enormous[runs[:, 0]] & (steady | (sizes < len(marked) / 20)))
    ]


def _ignored(
    regression: SuspectRegression, signal: int, fit: RobustFit, marked: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """Which of these runs of marked readings the output ignores, shape (runs,)."""
    suspect, samples = regression.suspects[signal], len(marked)
    signals = regression.bridged([other.apart for other in regression.suspects])
    ordinary, unseen = (
        interpolated(suspect.values, marked | suspect.apart),
        regression.suspects[0].apart,
    )

    def errors(values: np.ndarray) -> np.ndarray:
        signals[signal] = values
        return np.where(unseen, 0, np.nan_to_num(np.abs(regression.residual(fit.model, signals))))

    given = np.where(marked, suspect.values, ordinary)
    rows = (rows_of(runs)[:, None] + fit.model.lags(signal)).clip(max=samples - 1)
    missing, left, saturated = (
        np.maximum.reduceat(
            errors(values)[rows].max(axis=1), np.append(0, np.diff(runs).cumsum()[:-1])
        )
        for values in (given, ordinary, given.clip(-1, 1))
    )
    ignored = missing > np.maximum(fit.gross_noise, EXPLAINED * left)
    # A plant that saturates answers a gust as it does a large, usual reading.
    ignored &= suspect.apart[runs[:, 0]] | (left[ignored].sum() < saturated[ignored].sum())
    # A plant that answers most readings of a size may miss one, as a dry field does rain.
    order = np.argsort(-np.abs(suspect.values - ordinary)[runs[:, 0]], kind="stable")
    ignored[order] &= 2 * np.cumsum(ignored[order]) > np.arange(len(order)) + 1
    return ignored


def _deviance_drop(
    regression: SuspectRegression, signal: int, marked: np.ndarray, codes: bool = False
) -> float:
    """By how much the deviance of a fit falls if these readings are bridged.

    Rows in which the output is enormous too may be left out, as ``codes`` that fill a whole row.
    """
    lost = np.array([suspect.enormous for suspect in regression.suspects])
    lost[0] &= marked & codes
    rows, deviances = regression.rows(), []
    rows = rows[~lost[0, rows]]
    also = np.intersect1d(np.flatnonzero(marked)[:, None] + regression.lags(signal), rows)
    for bridge in (False, True):
        lost[signal] = marked & bridge
        deviances.append(regression.fit(regression.bridged(list(lost)), rows, also).deviance)
    return deviances[0] - deviances[1]


def useless_readings(regressions: Sequence[SuspectRegression], signal: int) -> np.ndarray:
    """Readings that lie apart, if they spoil the fits or are enormous and of no help; (samples,).

    This serves where no single row can tell: for slow plants, labels and inputs without effect.
    """
    suspect = regressions[0].suspects[signal]
    bad, marked = (
        np.zeros(len(suspect.values), bool),
        suspect.enormous if suspect.enormous.any() else suspect.apart,
    )
    if marked.any():
        bad[rows_of(_brief(regressions[0], signal, marked))] = True
    if not bad.any():
        return bad
    drops = [_deviance_drop(regression, signal, bad) for regression in regressions]
    return bad & (min(drops) > -_CLEAR and (suspect.enormous.any() or max(drops) > _CLEAR))
