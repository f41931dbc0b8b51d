"""Outputs whose measurements are each repeated until the next, as many logs do with lab values."""

import numpy as np

from ..records import Records
from ..records.runs import runs_of
from .suspects import repeats_of

_LEAST = 8  # flats, which are runs of one repeated value
_SHARE = 0.1  # of the samples must be repeats
_MOST = 0.9  # of the changes must follow a pattern for it to count
_COARSE = 3  # a quantised signal enters a flat by no more of its steps than this
_MATTERS = 0.05  # standard deviations: smaller jumps do no harm
_DELAYS = 32  # samples after an input's step in which a change of the output may answer it


def held_repeats(records: Records, output: int) -> np.ndarray:
    """The repeats of an output that is logged like this, and else nothing; shape (samples,)."""
    signal = records.signals[output]
    same = repeats_of(signal, records.lengths)
    if same.sum() < max(_SHARE * (~np.isnan(signal)).sum(), _LEAST):
        return np.zeros_like(same)
    taken = runs_of(same, records.lengths)[:, 0] - 1
    taken = taken[(records.age[taken] > 0) & ~np.isnan(signal[taken - 1])]
    if len(taken) < _LEAST:
        return np.zeros_like(same)
    regular = _on_a_grid(records, signal, same)
    held = regular or _abrupt(signal, taken)
    return same & (held and not _as_flat_as_the_inputs(records, signal, taken, regular))


def _on_a_grid(records: Records, signal: np.ndarray, same: np.ndarray) -> bool:
    changes = np.flatnonzero(~same & (records.age > 0) & ~np.isnan(signal))
    spacings = np.diff(changes)[np.diff(records.number[changes]) == 0]
    period = np.bincount(spacings, minlength=2).argmax()
    return bool(
        period > 1 and (spacings % period == 0).mean() > _MOST and np.median(spacings) == period
    )


def _abrupt(signal: np.ndarray, taken: np.ndarray) -> bool:
    """Whether flats begin with a jump, at many levels, and too often for a coarse sensor."""
    known, steps = signal[~np.isnan(signal)], np.abs(np.diff(signal))
    resolution = max(np.diff(np.unique(known)).min(initial=np.inf), 1e-9 * np.ptp(known))
    by_chance = ((steps > 0) & (steps < 1.5 * resolution)).sum()
    commonest = np.unique(signal[taken], return_counts=True)[1].max()
    usual = np.median(steps[taken - 1])
    jumps = usual > max(_COARSE * resolution, _MATTERS * known.std())
    return bool(jumps and (steps == 0).sum() > 2 * by_chance and 4 * commonest <= len(taken))


def _as_flat_as_the_inputs(
    records: Records, signal: np.ndarray, taken: np.ndarray, regular: bool
) -> bool:
    """Whether it changes only after the inputs' steps, as with no feedback and no noise."""
    inputs = np.nan_to_num(records.signals[len(records.outputs) :][: len(records.inputs)])
    changed, due = np.abs(np.diff(signal)) > 0, np.zeros(len(signal) + _DELAYS, bool)
    delays, steps = set[int](), 0
    for sizes in np.abs(np.diff(inputs)):
        moves = np.flatnonzero(sizes > 8 * np.median(sizes))
        if len(early := moves[moves < len(changed) - _DELAYS]) >= _LEAST / 2:
            own = np.flatnonzero(changed[early[:, None] + np.arange(_DELAYS)].mean(axis=0) > 0.7)
            due[moves[:, None] + own], steps = True, steps + len(moves) * bool(own.size)
            delays.update(own.tolist())
    if due[: len(changed)][changed].mean() < _MOST:
        return False
    # Measurements may just keep pace with the steps. Then each tells of the one before.
    if changed.sum() < 1.2 * steps:
        return not _remembers(signal, inputs, taken, delays)
    return not regular


def _remembers(signal: np.ndarray, inputs: np.ndarray, rows: np.ndarray, delays: set[int]) -> bool:
    """Whether the step before explains most of what the inputs leave of each new value."""
    least = np.full(2, np.inf)
    for delay in delays:
        own = inputs[:, (rows - delay).clip(min=0)]
        own = (own - own.mean(axis=1, keepdims=True)) / own.std(axis=1, keepdims=True).clip(1e-300)
        now = np.vstack([np.ones(len(rows)), own, own**2, own**3]).T
        before = np.column_stack([now[:-1, 1:], signal[rows[:-1]]])
        for i, columns in enumerate((now[1:], np.hstack([now[1:], before]))):
            coef, _, rank, _ = np.linalg.lstsq(columns, signal[rows[1:]], rcond=None)
            left = np.square(signal[rows[1:]] - columns @ coef).sum() + 1e-12 * signal[rows].var()
            least[i] = min(
                least[i], left / (len(columns) - rank) if 2 * rank < len(rows) else np.inf
            )
    return bool(3 * least[1] < least[0])
