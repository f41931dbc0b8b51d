"""Telling the caller why a result is NaN somewhere, or was held at a limit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...alerts import DivergenceWarning, ExtrapolationWarning, warn
from ...records import Records
from ..core.definition import Definition
from .domains import domain_error_text
from .limits import far_outside, warn_of_limits
from .past import within_limits


def warn_of_divergence(model: Definition, known: Records, trace: np.ndarray, first: int) -> None:
    """Say why a run is NaN from some sample on, if it is."""
    lost = np.flatnonzero(np.isnan(trace).any(axis=0))
    if lost.size == 0:
        return
    at, known = int(lost[0]), within_limits(model, known)
    known.measured[:, model.max_lag :] = trace
    row, number = np.array([model.max_lag + at]), np.array([first + at])
    if cause := domain_error_text(model.terms, known, row, number):
        warn(f"{cause}. The run is NaN from there on.", DivergenceWarning)
    else:
        message = f"The simulation diverged at sample {first + at}, and is NaN from there on."
        warn(message, DivergenceWarning)


def warn_of_missing_inputs(gaps: Mapping[str, np.ndarray], first: int) -> None:
    """Say which rows of a run read a gap in an input, given those rows for each such input."""
    name = min(gaps, key=lambda name: gaps[name].argmax())
    warn(
        f"The run meets a NaN in {name!r} at sample {first + gaps[name].argmax()}. The "
        f"{np.any([*gaps.values()], axis=0).sum()} rows that read a missing input are NaN, and the "
        "run goes on as if that had kept its last value."
    )


def warn_of_gaps(result: np.ndarray, first: int = 0, cause: str | None = None) -> None:
    """Say how many samples of a result, shape (outputs, samples), a NaN in the data spoilt."""
    lost = np.isnan(result).any(axis=0)
    if lost.any() and cause:
        warn(f"{cause}. In all, {lost.sum()} rows are NaN.", DivergenceWarning)
    elif lost.any():
        at = first + lost.argmax()
        warn(f"{lost.sum()} rows need a NaN in the data, and are NaN; the first is {at}.")


def at_floors(model: Definition, records: Records) -> np.ndarray:
    """The measured outputs at or below `Definition.floors`, and else NaN; (outputs, samples)."""
    return np.where(records.measured <= model.floors[:, None], records.measured, np.nan)


def warn_if_held(model: Definition, records: Records, result: np.ndarray, first: int) -> None:
    """Report the outputs in a result, and the inputs that it read, that have reached a limit."""
    signals = dict(zip(records.names, records.signals, strict=True))
    inputs = {name: signals[name] for name in model.inputs if model.reads([name])}
    outputs = dict(zip(model.outputs, result, strict=True))
    unheld = model.trusted_ranges
    held = {name: values for name, values in inputs.items() if name not in unheld}
    negative = any((inputs[model.inputs[i]] < 0).any() for i in model.unsigned_inputs)
    if not warn_of_limits(
        model.limits if negative else model.notable_limits, held | outputs, first
    ):
        warn_if_far_outside(model, records, first)


def warn_if_far_outside(model: Definition, records: Records, first: int = 0) -> None:
    """Warn of each input that has no limits, and is far outside its training range."""
    events = []
    for name, (low, high) in model.trusted_ranges.items():
        values = records.signals[records.names.index(name)]
        if (outside := (values < low) | (values > high)).any():
            events.append((name, f"sample {max(first + outside.argmax(), 0)}"))
    if events:
        warn(far_outside(events), ExtrapolationWarning)


def warn_of_held_sources(model: Definition, records: Records) -> None:
    """Warn of each input that has gaps and drives a slow state."""
    for name in {s.input: 0 for member in model.members or (model,) for s in member.states}:
        if (gaps := np.isnan(records.signals[records.names.index(name)])).any():
            warn(
                f"{name!r} has a NaN at sample {gaps.argmax()}. Its slow states go on as if it had "
                "kept its last value."
            )


def warn_if_level_is_guessed(model: Definition, doubt: np.ndarray | float) -> None:
    """Say if the measured outputs were too few to tell a baseline from the plant's own state."""
    if model.baseline and np.max(doubt) > 0.9:
        warn(
            "The measured outputs are too few to tell the baseline from the plant's own state, so "
            "the level is largely a guess. Give more of them."
        )
