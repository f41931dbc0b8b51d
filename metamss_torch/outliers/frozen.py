"""Frozen sensors: a reading that stands still while the plant moves on."""

from __future__ import annotations

import numpy as np
import torch

from .. import kernels
from ..records.runs import cut, runs_of
from .robust import LEAST_ROWS, NEAR, Polynomial, Regression, Robust, deviation

_ASTRAY = 3.0  # times the model's usual error
_BY_CHANCE = 0.02  # the largest share of its readings that a noisy sensor repeats
_MOVES = 0.1  # an input's standard deviation, in half ranges


def _run_errors(
    regression: Regression, model: Polynomial, signals: np.ndarray, stretches: np.ndarray
) -> np.ndarray:
    """The RMSE of a free run over each stretch, shape (stretches,).

    A run past the output's range is taken to end there, as the plant may have a stop.
    """
    places, padded = regression.layout[1], regression.padded(signals)
    parts = model.coef, *model.factors.transpose(2, 0, 1), regression.reach * np.array([-1, 1])
    population = kernels.Population(*(torch.from_numpy(part.copy())[None, None] for part in parts))
    data, bound = map(torch.from_numpy, (padded, np.array([np.inf])))
    segments = places[stretches - [0, 1]] + [0, 1]
    run_data = kernels.RunData(data, segments, bound, regression.dictionary.max_lag)
    run = kernels.simulate(population, run_data, True).trace[0, 0].numpy()[places]
    squares = np.nan_to_num(run.clip(signals[0].min(), signals[0].max()) - signals[0]) ** 2
    return np.sqrt(np.diff(np.append(0, squares.cumsum())[stretches]) / np.diff(stretches))[:, 0]


def frozen_output(regression: Regression, fit: Robust) -> np.ndarray:
    """The repeats in the output's frozen stretches, shape (samples,).

    A flat is frozen if the output jumps out of it, or if a free run leaves it. At a level that
    recurs or ends its range, an output may well stand against a stop.
    """
    own, records = regression.suspects[0], regression.records
    bad, moving = np.zeros((2, len(own.values)), bool)
    if len(own.still):
        moving[regression.rows(own.repeats)] = True
    if not moving.any():
        return bad
    signals = regression.bridged([False, *(other.apart for other in regression.suspects[1:])])
    count = max(-(-moving.sum() // int(np.median(np.diff(own.still)))), 4)
    pieces = cut(runs_of(moving, records.lengths), count)
    usual = np.median(
        np.repeat(_run_errors(regression, fit.model, signals, pieces), np.diff(pieces)[:, 0])
    )
    # The robust fit has seen no flat, nor what ends one. So a fit to everything must agree.
    models = (
        fit.model,
        regression.fit(signals, regression.rows(), own.still[:, 0], len(fit.model.coef) + NEAR),
    )
    errors = np.min(
        [_run_errors(regression, model, signals, own.still) for model in models], axis=0
    )
    surprise = np.abs([regression.residual(model, signals) for model in models]).min(axis=0)
    steps = np.abs(np.diff(signals[0], prepend=signals[0, 0]))
    jumps = np.append(
        (surprise > fit.gross) & (2 * steps > surprise) & (records.age >= NEAR), False
    )
    read = [signal for signal in range(1, len(signals)) if fit.model.lags(signal).size]
    others, noisy = signals[0, ~own.repeats], (steps[moving] == 0).mean() < _BY_CHANCE
    for (start, stop), error in zip(own.still, errors, strict=True):
        level, enters, leaves = signals[0, start], jumps[start - 1], jumps[stop]
        inside = others.min() + own.resolution < level < others.max() - own.resolution
        at_zero = records.measured[0, start] == 0 and not noisy
        recurs = (signals[0, own.still[:, 0]] == level).sum() > 1 or at_zero
        driven = signals[read, start : stop - NEAR].std(axis=1).max(initial=0) > _MOVES
        astray = error > max(_ASTRAY * usual, 2 * own.resolution)
        settled = steps[max(start - 2, 0) : start].max() < 2.5 * own.resolution and not driven
        if enters and (leaves or astray) if inside else enters and leaves and astray:
            bad[start - 1 : stop] = True
        elif not (recurs or settled) and ((leaves and inside) or (astray and (driven or noisy))):
            bad[start:stop] = True
    return bad


def frozen_input(regression: Regression, signal: int, fit: Robust) -> np.ndarray:
    """The repeats in an input's flats, if the output goes on as though it moved; (samples,)."""
    (model, noise, _), own = fit, regression.suspects[signal]
    bad = np.zeros(len(own.values), bool)
    if len(own.still) == 0 or not model.lags(signal).size:
        return bad
    signals, rows = regression.gapless, regression.rows()
    residual = regression.residual(model, signals)
    for start, stop in own.still:
        inside = rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)]
        # A set point comes back to its levels, and an actuator to its stops.
        level, others = own.values[start], own.values[~own.repeats]
        chosen = (others == level).sum() > 1 or not np.nanmin(others) < level < np.nanmax(others)
        if chosen or len(inside) < 2 * LEAST_ROWS:
            continue
        if deviation(residual[inside] - np.median(residual[inside])) > _ASTRAY * noise:
            # A rest may be new ground for the model, but one of its own would then do well.
            left = regression.residual(regression.fit(signals, inside), signals)[inside]
            bad[start:stop] = left.std() > _ASTRAY / 2 * noise
    return bad
