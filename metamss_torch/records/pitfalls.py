"""Signals whose readings are right, but which no fit can take as they are."""

import numpy as np

from ..alerts import warn
from .categories import indicator_names
from .records import Records

_TIED = 0.01  # of an input's standard deviation: less than this is left by the others
_ROWS_EACH = 10  # for each input, or any of them may follow from the others by chance
_MOST_INPUTS = 500
_TURNS = {"360": 360.0, "2*np.pi": 2 * np.pi, "180": 180.0, "np.pi": np.pi}
_TURNS |= {str(2**bits): 2.0**bits for bits in (10, 12, 14, 15, 16, 32)}
_SMOOTH = 5.0  # times the usual step: across a wrap, the signal goes on as ever


def warn_of_tied_inputs(records: Records) -> None:
    """Name inputs that follow from others by a linear rule, so that their effects are mixed."""
    # A category's indicators add up to one by design.
    spare = {indicator_names(column, labels)[0] for column, labels in records.categories.items()}
    names = [name for name in records.inputs if name not in spare]
    if not 2 <= len(names) <= _MOST_INPUTS:
        return
    values = records.signals[[records.names.index(name) for name in names]]
    values = values[:, ~np.isnan(values).any(axis=0)]
    if values.shape[1] < _ROWS_EACH * len(names):
        return
    values = values / np.abs(values).max(axis=1, keepdims=True).clip(min=1e-300)
    if len(moving := np.flatnonzero(np.ptp(values, axis=1) > 1e-12)) < 2:
        return
    correlation, free, ties = np.corrcoef(values[moving]), [0], []
    for i in range(1, len(moving)):
        weights = np.linalg.solve(correlation[np.ix_(free, free)], correlation[free, i])
        if 1 - weights @ correlation[free, i] > _TIED**2:
            free.append(i)
            continue
        others = [
            names[moving[j]] for j, weight in zip(free, weights, strict=True) if abs(weight) > _TIED
        ]
        ties.append(f"{names[moving[i]]!r} follows from {' and '.join(map(repr, others[:5]))}")
    if ties:
        warn(
            f"All through these data, {'; '.join(ties[:5])}. No fit can tell their effects apart, "
            "so the model holds only while they move together. Leave one out, or add a record in "
            "which they differ."
        )


def warn_of_wraps(records: Records) -> None:
    """Name each signal that jumps from one end of its range to the other, as an angle does."""
    for name, signal in zip(records.outputs + records.inputs, records.signals, strict=False):
        rows = np.flatnonzero(~np.isnan(signal))
        known, inside = signal[rows], np.diff(records.number[rows]) == 0
        if not inside.any():
            continue
        steps, low, high = np.abs(np.diff(known))[inside], known.min(), known.max()
        counts = bool((known % 1 == 0).all())
        turns = {
            text: turn
            for text, turn in _TURNS.items()
            if (low >= 0 and high <= 1.02 * turn) or max(-low, high) <= 0.51 * turn
            if not (counts and turn % 1)
        }
        # A set point may be a sawtooth of any height. An output that fills its range has wrapped.
        if name in records.outputs and _fills_its_range(known):
            turn = high - low + counts  # a counter's last value is one short of its turn
            turns[f"{turn:.0f}" if counts else f"{turn:.3g}"] = turn
        for text, turn in turns.items():
            if (jumps := steps > 0.75 * turn).any() and _goes_on(steps, jumps, turn):
                warn(
                    f"{name!r} seems to wrap around between {low:.4g} and {high:.4g}, as an angle "
                    f"or a counter does, first at row {rows[1:][inside][jumps.argmax()]}. No "
                    f"polynomial can follow that. Undo it with np.unwrap(values, period={text}) "
                    "on the rows without NaN"
                    + ("." if name in records.outputs else ", or pass its sine and cosine.")
                )
                break


def _fills_its_range(values: np.ndarray) -> bool:
    quarters = np.searchsorted(values.min() + np.ptp(values) * np.array([0.25, 0.5, 0.75]), values)
    return bool(np.bincount(quarters, minlength=4).min() > len(values) / 20)


def _goes_on(steps: np.ndarray, jumps: np.ndarray, turn: float) -> bool:
    """Whether jumps stand apart from the other steps, and are like them without a whole turn."""
    others = steps[~jumps]
    if 2 * (others > turn / 4).sum() >= jumps.sum() or not len(others):
        return False
    return bool(
        np.median(np.abs(turn - steps[jumps]))
        < _SMOOTH * turn * np.sqrt(np.mean((others / turn) ** 2))
    )
