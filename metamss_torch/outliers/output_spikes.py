"""Spikes and error codes in an output: readings that the plant does not go on from."""

from __future__ import annotations

import numpy as np

from ..kernels.cpu.spikes import NEIGHBOURS, filter_spikes
from ..records.runs import rows_of, runs_of
from .robust import CERTAIN, EXPLAINED, NEAR, RobustFit, SuspectRegression
from .suspects import interpolated

_ROUGH = 3.0  # times what a prediction lies outside the usual range
_PATTERN = 3  # so many like readings are no coincidence
_TIER = 10.0  # errors so many times smaller than the largest wait until that is out of the way


def spikes_in_output(regression: SuspectRegression, fit: RobustFit) -> np.ndarray:
    """The output's bad readings of the largest order, shape (samples,)."""
    lengths, signals = regression.records.lengths, regression.gapless
    bad = np.abs(regression.residual(fit.model, signals)) > fit.gross
    if not bad.any():
        return bad
    sizes = _filtered(regression, fit)
    # Where most deviations of a size are the plant's own, a few will look like errors by chance.
    errors, others = (runs_of(marked, lengths)[:, 0] for marked in (sizes > 0, sizes < 0))
    others = others[np.diff(others, prepend=-np.inf) > NEIGHBOURS]
    alike, rivals = (
        len(starts) - np.searchsorted(np.sort(np.abs(sizes[starts])), sizes / 2)
        for starts in (errors, others)
    )
    if not (bad := (sizes > 0) & ((alike > rivals) | regression.suspects[0].enormous)).any():
        return bad
    runs = runs_of(bad & (sizes > sizes[bad].max() / _TIER), lengths)
    bad[:] = False
    bad[rows_of(runs[~_foreseen(regression, fit, runs, sizes[runs[:, 0]])])] = True
    return bad


def _foreseen(
    regression: SuspectRegression, fit: RobustFit, runs: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Which runs are the plant's own after all, as a fit that has seen them shows; (runs,)."""
    starts, signals = runs[:, 0], regression.gapless
    # One value that keeps coming back, as a filler does, would foresee itself.
    filler = len(runs) >= _PATTERN and len(signals) > 1 and np.ptp(signals[0, starts]) == 0
    offered = regression.with_feedback(0) if filler else regression
    # With many more terms it could foresee anything.
    plain = offered.fit(signals, regression.rows(), starts, len(fit.model.coef) + NEAR)
    left = np.abs(regression.residual(plain, signals))
    foreseen = EXPLAINED * left[starts] < sizes
    if filler and EXPLAINED * np.nanmean(left) > np.nanstd(signals[0]):
        return np.zeros_like(foreseen)  # a constant comes near whatever fills most rows
    if foreseen.sum() >= _PATTERN:
        return foreseen | (2 * foreseen.sum() > len(runs))
    # A lone reading may just coincide with a step of an input.
    lone = (np.diff(runs)[:, 0] == 1) & ~_after_odd_inputs(regression)[starts]
    return foreseen & ~lone & (sizes < CERTAIN)


def _filtered(regression: SuspectRegression, fit: RobustFit) -> np.ndarray:
    """The size of each gross deviation, which is negative if it stands; shape (samples,)."""
    suspect, records, (samples, places) = (
        regression.suspects[0],
        regression.records,
        regression.layout,
    )
    padded = regression.padded(regression.gapless)
    padded[0, places] = suspect.values
    ends, gross = records.lengths.cumsum(), _gross(regression, fit)
    edges = places[ends - records.lengths][records.number], places[ends - 1][records.number] + 1
    parts = gross, suspect.apart, suspect.enormous, *edges
    each = padded[0].copy(), *(part[samples] for part in parts), np.zeros(len(samples))
    memory, found = int(fit.model.lags(0).clip(max=2 * NEAR).max(initial=0)), np.zeros(len(samples))
    filter_spikes(fit.model[:2], padded, each, (fit.noise, regression.reach, memory), found)
    return found[places]


def _gross(regression: SuspectRegression, fit: RobustFit) -> np.ndarray:
    """The deviation at which each reading is judged, shape (samples,)."""
    suspect, signals = regression.suspects[0], regression.gapless.copy()
    signals[0] = interpolated(suspect.values, suspect.apart)
    predicted = suspect.values - regression.residual(fit.model, signals)
    # A polynomial is rough near the ends of its range, and wild past them, as in a flood.
    gross = np.maximum(fit.gross, _ROUGH * (np.nan_to_num(np.abs(predicted)) - 1))
    if not fit.model.lags(0).size:  # no later row can vouch for a simulation's initial state
        gross[regression.unstarted] = np.inf
    # Where the model lacks its past, only what looks odd by itself is judged.
    blind = np.ones(len(gross), bool)
    blind[rows_of(regression.records.segments(fit.model.factors.reshape(-1, 2)))] = False
    return np.where(
        blind, np.where(suspect.apart | suspect.sharp, gross.clip(min=2), np.inf), gross
    )


def _after_odd_inputs(regression: SuspectRegression) -> np.ndarray:
    """The samples that may answer an input's odd readings, shape (samples,)."""
    marked = np.zeros(regression.measured.shape[1], bool)
    for signal, suspect in enumerate(regression.suspects[1:], 1):
        after = np.flatnonzero(suspect.apart | suspect.sharp)[:, None] + regression.lags(signal)
        marked[after[after < len(marked)]] = True
    return marked
