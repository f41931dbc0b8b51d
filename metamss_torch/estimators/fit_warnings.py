"""The warnings that end a search: what a user should know before trusting its model."""

from __future__ import annotations

import numpy as np

from ..alerts import warn
from ..model.core.definition import Definition
from ..model.reports.summary import horizon_text, judged_by
from ..records import Records
from ..search.outcome import Outcome
from ..selection.folds import HeldOut

_TICKS = 10  # an input that takes fewer steps in one direction is a staircase, not a clock


def warn_of_horizon(model: Definition, outcome: Outcome, horizon: int | None) -> None:
    """Say if the model was not judged by a free run."""
    # Nobody expects a free run to follow a time series, or a plant that is known to be chaotic.
    known = outcome.plausible and model.reads(model.inputs)
    if horizon and model.inputs and (outcome.drifts or not known):
        cause = (
            "The plant integrates or is unstable, as many under feedback do, so a free run drifts."
            if outcome.drifts
            else "The inputs explain little of the output in a free run."
        )
        warn(f"{cause} The model was {judged_by(horizon)}. Use predict(X, y, steps_ahead).")


def warn_of_clocks(model: Definition, records: Records) -> None:
    """Name each input that is read and only ever runs one way, as elapsed time does."""
    for name in (name for name in records.inputs if model.reads([name])):
        steps = np.diff(records.signals[records.names.index(name)])
        inside, record = records.age[1:] > 0, records.number[1:]
        rises, falls = (inside & moves for moves in (steps > 0, steps < 0))
        moving = np.unique(record[rises | falls]).size == np.unique(record[inside]).size
        if moving and min(rises.sum(), falls.sum()) == 0 and (rises | falls).sum() >= _TICKS:
            warn(
                f"The model reads {name!r}, which only {'rises' if rises.any() else 'falls'}, as a "
                "clock does. It can stand in for any slow drift, and fails past its training "
                "range. If it is a time or a counter, leave it out of X."
            )


def warn_if_unchecked(records: Records) -> None:
    """Say that no block could be held out."""
    count = int((~np.isnan(records.measured)).all(axis=0).sum())
    warn(
        f"With these lags, {count} samples are too few to hold any out. Nothing has checked the "
        "model, and it may fit them by chance."
    )


def warn_of_folds(model: Definition, held_out: HeldOut) -> None:
    """Say if a block was not held out, or if the held-out error is no lower than a constant's."""
    if held_out.validation() is None:
        return
    labels = model.classes is not None
    if missing := held_out.n_folds - len(held_out.outcomes):
        lack = "lack a class, or " * labels + "are too few for the lags"
        warn(
            f"The held-out error leaves out {missing} of {held_out.n_folds} blocks of time, and "
            f"may be far too low: without such a block, the samples {lack}."
        )
    errors = np.atleast_1d(held_out.fitted_error)
    plain = held_out.task.constant_error(held_out.records)
    if labels:
        if model.variables and not errors[0] < plain[0]:
            warn("On held-out data, the model does no better than the classes' frequencies.")
        return
    for name, equation, error, spread in zip(
        model.outputs, model.equations, errors, plain, strict=True
    ):
        if equation.signals and not error < spread:
            warn(
                f"On held-out data, the model of {name!r} does no better than its mean: the RMSE"
                f"{horizon_text(held_out.horizon)} is {error:.3g}, and the standard deviation "
                f"{spread:.3g}. Try other lags, a lower degree or more data."
            )
