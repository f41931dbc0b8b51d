"""Measuring intervals: each fold's model is run into the block that it has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ...fitting.blocks import blocks_of, fold_models
from ...fitting.evidence import effective_size
from ...fitting.free_run import readable_segments
from ...records import Records, rows_of
from ...records.runs import count_rows, spans_of
from ..core.definition import Definition
from ..core.intervals import LEVELS, UNBOUNDED, Bands
from ..running.hidden import segments_of, with_guessed_states, with_hidden_estimated
from ..running.past import with_residuals
from ..running.population import consensus_run
from ..running.training import as_trained

Folds = Sequence[tuple[tuple[int, int], Definition]]  # a span of samples, and a model without it

_RUNS, _SAMPLES = 4096, 2**21  # the most for one length of run
_FALL = 0.9  # errors that seem to shrink by less than this, as runs go on, do so by chance
_CHANCE = 0.05  # that blocks which are alike seem to differ
_FORGOTTEN = 0.01  # the effect of a start, as a share of the error


def refitted_bands(model: Definition, records: Records, refined: bool) -> Bands | None:
    """Held-out error quantiles for intervals, from refitting a model without each block."""
    seen = with_residuals(model.driven, as_trained(model, records.with_noise(model.noise)))
    seen = seen.with_noise(
        model.noise, np.nan_to_num(seen.signals[len(seen.names) - len(model.noise) :])
    )
    segments = readable_segments(model.equations, seen)
    rows = rows_of(segments)
    if len(blocks := blocks_of(len(rows))) == 0:
        return None
    models = fold_models(model.equations, seen, segments, blocks, model.limits if refined else None)
    spans = spans_of(rows, blocks).tolist()
    return bands_of(
        [(s, model.with_equations(m)) for s, m in zip(spans, models, strict=True)], records
    )


def bands_of(folds: Folds, records: Records) -> Bands | None:
    """Held-out error quantiles for intervals, from each fold's runs into its unseen block.

    It measures the second halves of runs of 1, 2, 4, ... steps, until the start is forgotten.
    """
    if not folds:
        return None
    models = [model for _, model in folds]
    segments, depth = segments_of(models, records), max(model.max_lag for model in models)
    hidden = any(model.hidden for model in models)
    depth, known = max(depth, int(hidden)), []
    segments = segments[segments[:, 1] > depth].clip(min=depth)
    for span, model in folds:
        seen, level, _ = with_hidden_estimated(model, records.with_noise(model.noise), 0)
        known.append((span, model, with_residuals(model.driven, seen), level))
    rows, length, tables, gaps = count_rows(segments), 1, [], []
    steps: list[float] = []
    while True:
        stride = max(length // 4, 1)
        starts = np.hstack([np.arange(a, b - length + 1, stride) for a, b in segments])
        if steps and 2 * len(starts) * stride < rows:
            break
        count = max(min(_RUNS, _SAMPLES // (depth + length)), 8)
        starts = starts[np.unique(np.linspace(0, len(starts) - 1, count).astype(int))]
        blocks = [_errors(*fold, starts, depth, length)[: 2 + hidden] for fold in known]
        errors = np.concatenate(blocks, axis=2)
        if np.isnan(errors).all(axis=2).any():
            break
        # Overlapping runs see each sample more than once.
        distinct = min(1, rows / errors.shape[2])
        steps.append((length // 2 + 1 + length) / 2)
        ends = np.cumsum([block.shape[2] for block in blocks])[:-1]
        tables.append([[_sizes(np.split(e, ends), distinct) for e in run] for run in errors])
        gaps.append(np.nanmean(np.abs(errors[0] - errors[1]), axis=1))
        if (
            gaps[-1] <= _FORGOTTEN * np.nanmean(np.abs(errors[0]), axis=1)
        ).all() and length >= 2 * depth:
            break
        length *= 2
    if not steps:
        return None
    rounding = 1e-13 * np.nanmax(np.abs(records.measured), axis=1, keepdims=True)
    return _bands(np.array(steps), np.maximum(tables, rounding), np.array(gaps))


def _errors(
    span: tuple[int, int],
    model: Definition,
    records: Records,
    level: np.ndarray,
    starts: np.ndarray,
    depth: int,
    length: int,
) -> np.ndarray:
    """Errors in a span, from each kind of start; shape (3, outputs, errors).

    The kinds are measured outputs, the default state, and measured outputs with only a guess at
    what is hidden. Errors are NaN where an output was not measured.
    """
    samples = starts[:, None] + np.arange(-depth, length)
    scored = (span[0] <= samples) & (samples < span[1])
    scored[:, : depth + length // 2] = False
    samples, scored = samples[scored.any(axis=1)], scored[scored.any(axis=1)]
    outputs = len(model.outputs)
    if len(samples) == 0:
        return np.empty((3, outputs, 0))
    signals = np.stack([records.signals[:, samples]] * (2 + model.hidden), axis=1)
    signals[len(signals) - len(model.noise) :, ..., depth:] = 0
    if model.hidden:
        _begin_anew(model, signals, level[:, samples], depth)
    signals[:, 1, :, :depth] = model.driven.resting_state[:, None, None]
    stops = (depth + length) * np.arange(1, signals[0, :, :, 0].size + 1)
    runs = replace(records, signals=signals.reshape(len(signals), -1), lengths=stops[-1:])
    trace = consensus_run(model.driven, runs, np.column_stack([stops - length, stops]))
    errors = (signals[:outputs] - trace.reshape(signals[:outputs].shape))[:, :, scored]
    errors = errors[:, [0, 1, 2 * model.hidden]]
    errors = np.nan_to_num(errors, nan=UNBOUNDED).swapaxes(0, 1)
    if records.bridged is not None:
        errors[:, records.bridged[:, samples[scored]]] = np.nan
    return errors


def _begin_anew(model: Definition, signals: np.ndarray, level: np.ndarray, depth: int) -> None:
    """Give runs, (signals, kinds, runs, samples), the states and levels of their kind of start."""
    outputs, known = len(model.outputs), len(model.outputs + model.inputs)
    states, (count, samples) = slice(known, len(signals) - len(model.noise)), level.shape[1:]
    given = signals[:known, 0].copy()
    given[:outputs] += level

    def as_records(first: int) -> Records:
        flat = given[..., first:].reshape(known, -1)
        return Records(flat, np.full(count, samples - first), model.outputs, model.inputs)

    first = depth - max(model.max_lag, 1)
    resting, at_rest, _ = with_hidden_estimated(model, as_records(depth), None)
    guess, guessed_level = with_guessed_states(model, as_records(first))
    signals[states, 1, :, depth:] = resting.signals[known:].reshape(-1, count, samples - depth)
    signals[states, 2, :, first:] = guess.signals[known:].reshape(-1, count, samples - first)
    signals[:outputs, 0, :, depth:] = given[:outputs, :, depth:] - level[..., depth - 1, None]
    signals[:outputs, 1] = given[:outputs] - at_rest[:, :1, None]
    signals[:outputs, 2] = given[:outputs] - guessed_level[..., None]


def _sizes(blocks: Sequence[np.ndarray], distinct: float) -> np.ndarray:
    """The size that new errors should stay below, from each block's errors; shape (levels,).

    A new record is like one more block, and may be a hard one. So the quantiles of all the errors
    are widened by the standard deviation of the blocks' own, as far as that is not chance.
    """
    blocks = [e[~np.isnan(e)].clip(-UNBOUNDED, UNBOUNDED) for e in blocks if not np.isnan(e).all()]
    sizes = _quantiles(np.concatenate(blocks), distinct)
    if len(blocks) > 1:
        each = np.array([np.quantile(np.abs(errors), LEVELS) for errors in blocks])
        spread = np.hypot.reduce(each - each.mean(axis=0))  # whose square could overflow
        sizes += spread * np.sqrt(_heterogeneity(blocks, distinct) / (len(blocks) - 1))
    return np.maximum.accumulate(sizes).clip(max=UNBOUNDED)


def _quantiles(errors: np.ndarray, distinct: float) -> np.ndarray:
    """Quantiles of the absolute errors, widened by Student's t for how few are independent."""
    sizes = np.quantile(np.abs(errors), LEVELS, method="higher")
    scaled = np.clip(errors, -sizes[-1], sizes[-1]) / (sizes[-1] or 1)
    freedom, sides = max(effective_size(scaled) * distinct, 2), (1 + LEVELS) / 2
    return sizes * special.stdtrit(freedom, sides) / special.ndtri(sides)


def _heterogeneity(blocks: Sequence[np.ndarray], distinct: float) -> float:
    """The share of the variance in the log of blocks' mean absolute errors beyond chance."""
    scales = [np.abs(errors).mean() + 1e-300 for errors in blocks]
    counts = [distinct * effective_size(e / scale) for e, scale in zip(blocks, scales, strict=True)]
    chance = np.mean((np.pi / 2 - 1) / np.maximum(counts, 1))  # of so many normal errors
    chance *= special.chdtri(len(blocks) - 1, _CHANCE) / (len(blocks) - 1)
    return float(1 - chance / max(np.log(scales).var(ddof=1), chance))


def _bands(steps: np.ndarray, tables: np.ndarray, gaps: np.ndarray) -> Bands:
    """Build `Bands` from ``tables`` of error sizes, shape (steps, kinds, outputs, levels).

    ``gaps`` are the mean differences between runs from measured outputs and from the default state.
    """
    with np.errstate(all="ignore"):
        memory = steps[-1] / np.log(np.maximum(gaps[0] / gaps[-1], 1))
        memory = np.where(gaps[-1] > 0, np.nan_to_num(memory, nan=0, posinf=np.inf), 0)
        measured, resting, *guess = tables.transpose(1, 2, 0, 3).copy()
        for i in range(1, len(steps)):
            before, now = measured[:, i - 1], measured[:, i]
            falls = (now.sum(axis=1) < _FALL * before.sum(axis=1)) & (memory < steps[i])
            measured[:, i] = np.where(falls[:, None], now, np.maximum(now, before))
        back = max(len(steps) - 4, 0)
        rise = np.log(measured[:, -1].sum(axis=1) / measured[:, back].sum(axis=1))
        growth = np.nan_to_num(rise / np.log(steps[-1] / steps[back])).clip(0, 2)
    wider = [np.maximum(table, measured) for table in (resting, *guess)]
    return Bands(steps, measured, wider[0], growth, memory, *wider[1:])
