"""Predictions from measured outputs some steps back, on checked records."""

from __future__ import annotations

import functools
from collections import deque

import numpy as np

from ...alerts import DivergenceWarning, warn
from ...records import Records, rows_of
from ...terms.factor import value_of
from ..core.consensus import consensus
from ..core.definition import Definition
from .alerts import at_floors, warn_if_held, warn_of_gaps
from .domains import domain_error_text
from .gaps import with_outputs_filled
from .hidden import with_hidden_estimated
from .past import with_past, with_residuals, within_limits
from .population import consensus_run
from .simulation import simulate

MAX_PREDICTIONS = 10**9  # samples times steps, unless the model forgets sooner
_TRIAL = 10**8  # of those, to see whether it does


def predict_with_hidden(
    model: Definition, records: Records, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Predictions ``steps`` ahead that include any states and levels, and the doubt in those.

    The shapes are (samples, outputs) and (samples,).
    """
    in_reach = steps == 1 or steps < records.lengths.max()
    seen, level, doubt = with_hidden_estimated(
        model, records, records.age + 2 - steps if in_reach else None
    )
    if not in_reach:
        return simulate(model.driven, seen, [0] * len(records.lengths)) + level.T, doubt
    result = predict(model.driven, seen, steps) + np.roll(level, steps, axis=1).T
    if model.hidden:  # the first rows may not know the start, which came from a measurement
        first = np.cumsum(records.lengths) - records.lengths
        early = np.column_stack([first, first + np.minimum(records.lengths, steps)])
        resting, level, _ = with_hidden_estimated(model, records.excerpt(early, 0)[0], None)
        padded, real = with_past(model.driven, resting)
        ends = np.cumsum(padded.lengths)
        run = consensus_run(model.driven, padded, np.column_stack([ends - resting.lengths, ends]))
        result[rows_of(early)] = (run[:, real] + level).T
    return result, np.roll(doubt, steps)


def predict(model: Definition, records: Records, steps: int) -> np.ndarray:
    """Predict each sample from measured outputs at least ``steps`` back; (samples, outputs)."""
    records = with_outputs_filled(model, with_residuals(model, records))
    each = [_predicted(member, records, steps) for member in model.members or (model,)]
    totals, lost, limits = map(np.array, zip(*each, strict=True))
    total, reached = consensus(totals, model.weights), consensus(limits, model.weights)
    total[:, (np.isnan(totals).any(axis=1) & ~lost).any(axis=0)] = np.nan  # by a gap
    cause = None
    if not model.polynomial:
        padded, real = with_past(model, within_limits(model, records))
        cause = domain_error_text(model.terms, padded, real, np.arange(len(real)))
    if cause:
        warn_of_gaps(total, 0, cause)
    elif (diverged := lost.any(axis=0) & np.isnan(total).any(axis=0)).any():
        message = f"The prediction diverged at sample {diverged.argmax()}. Such rows are NaN."
        warn(message, DivergenceWarning)
    else:
        warn_of_gaps(total)
    warn_if_held(model, records, np.fmin(reached, at_floors(model, records)), 0)
    return total.T


def _predicted(model: Definition, records: Records, steps: int) -> tuple[np.ndarray, ...]:
    """One model's predictions, the samples where they diverged, and the limits that they met."""
    padded, real = with_past(model, within_limits(model, records))
    outputs, (low, high) = len(model.outputs), model.limits.of(model.outputs).T[..., None]
    reached = np.full((outputs, len(real)), np.nan)  # the limit met on the way to a sample
    row = {name: i for i, name in enumerate(padded.names)}
    diverged = np.isnan(padded.signals[len(row) - len(model.noise) :, real]).any(axis=0)
    # earlier[i] holds the predictions that look i + 1 steps less far ahead, for all rows at once.
    earlier: deque[np.ndarray] = deque(maxlen=max(model.max_lag, 1))

    def known(name: str, lag: int) -> np.ndarray:
        predicted = name in model.outputs and lag <= len(earlier)
        return (earlier[lag - 1] if predicted else padded.signals)[row[name], real - lag]

    far = model.reads(model.outputs + model.noise)
    steps, settled = min(steps, int(records.lengths.max())) if far else 1, 0
    rounding = 1e-15 * np.nan_to_num(np.abs(records.measured)).max(axis=1, keepdims=True)
    for done in range(steps):
        if steps * len(real) > MAX_PREDICTIONS and done * len(real) > _TRIAL:
            raise ValueError(
                f"{len(real):,} samples times {steps:,} steps ahead is past the limit of "
                f"{MAX_PREDICTIONS:,} for a model with so long a memory. Lower steps_ahead, or use "
                "simulate."
            )
        total = np.zeros((outputs, len(real)))
        for output, equation in enumerate(model.equations):
            for term, coef in equation.as_dict().items():
                product = np.full(len(real), coef)
                for factor in term.factors:
                    if factor[0] in model.noise and factor[1] <= len(earlier):
                        product[:] = 0
                    else:
                        with np.errstate(over="ignore", invalid="ignore"):
                            product *= value_of(factor, functools.partial(known, factor[0]))
                total[output] += product.clip(-1e300, 1e300)
        total = total.clip(low, high)
        reached = np.where((total == low) | (total == high), total, reached)
        wild = np.abs(total) > model.bound[:, None]
        diverged |= wild.any(axis=0)
        total[wild] = np.nan
        # Once the measurements are forgotten at every lag, more steps would change nothing.
        same = (
            steps > 64
            and earlier
            and np.isclose(total, earlier[0][:, real], 0, rounding, True).all()
        )
        if (settled := settled + 1 if same else 0) > model.max_lag:
            break
        earlier.appendleft(padded.measured.copy())
        earlier[0][:, real] = total
    return total, diverged, reached
