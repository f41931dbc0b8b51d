"""A model's answer to a step in one input, and the figures that are read from it."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...records import Records
from ...records.categories import as_label, unseen_label_error
from ..core.definition import Definition
from .local import why_no_steady_state
from .probing import MAX_PROBE_SAMPLES, Rest
from .rest import resting_level

_STEP = 0.1  # of an input's training range
_SETTLING = 25  # time constants in a first run
_SETTLED = 1e-5  # of the largest move: what the last quarter of a run may still change by
_SHOWN = 1e-3  # a response is cut off once it stays so near its end
_BEGUN = 0.05  # of the largest change in a sample
_OVERSHOOT = 0.1  # past which no one time constant describes a response


class StepResponse(NamedTuple):
    """An output after a step in one input at time 0. Times are in seconds, or else in samples.

    Attributes
    ----------
    t, y : ndarray of shape (samples,)
        ``y`` begins at the output's rest, in its own units.
    gain : float
        The output's final change over the input's. NaN if the output does not settle.
    time_constant : float
        From the end of the dead time until 63.2% of that change. NaN after an overshoot of 10%.
    dead_time : float
        For how long the output stays at rest.
    """

    t: np.ndarray
    y: np.ndarray
    gain: float
    time_constant: float
    dead_time: float


class StepTest(NamedTuple):
    """A step, and each output's response."""

    size: float  # 1 for a change of label
    responses: list[StepResponse]
    remarks: list[str]  # where figures alone would mislead, as words that follow an output's name
    records: Records  # as `Definition.driven` read them
    run: np.ndarray  # (outputs, samples), without any baseline


def stepped_inputs(
    model: Definition, name: Any, size: Any, inputs: np.ndarray
) -> tuple[np.ndarray, float]:
    """The inputs after a step in a column, given by its name or number; and the step's size."""
    column, after = model.column_of(name), inputs.copy()
    places = [model.inputs.index(signal) for signal in model.columns[column]]
    if labels := model.categories.get(column):
        if as_label(size) not in labels:
            raise unseen_label_error(size, labels, f"size, the label that {column!r} changes to,")
        after[places] = np.eye(len(labels))[labels.index(as_label(size))]
        return after, 1.0
    if size is None:
        low, high = model.input_ranges.get(column, (0, 0))
        size = _STEP * (high - low) or 1.0
        size *= -1 if low < high < inputs[places[0]] + size else 1
    size = size.item() if getattr(size, "ndim", None) == 0 else size
    if isinstance(size, bool) or not (isinstance(size, Real) and np.isfinite(float(size)) and size):
        raise ValueError(f"size must be a finite number other than 0; got {size!r}.")
    after[places] += size
    return after, float(size)


def simulate_step(
    model: Definition, before: np.ndarray, after: np.ndarray, size: float
) -> StepTest:
    """Simulate a step from the inputs ``before`` to those ``after``, until all has settled.

    The run begins at the rest for ``before``, or else at the default state.
    """
    rest = Rest.of(model, before, after)
    known = [~np.isnan(own.signals[:, : len(model.outputs)]) for own in rest.found]
    resting, settles = np.mean(known, axis=0) > 0.5  # each of shape (outputs,)
    most = MAX_PROBE_SAMPLES // len(rest.found)
    if 4 * model.max_lag > most:
        raise ValueError(f"A lag of {model.max_lag:,} is too long for a step response.")
    length = int(min(4 * model.max_lag + _SETTLING * rest.time_constant, most))

    def held_at(inputs: np.ndarray, samples: int) -> tuple[Records, np.ndarray]:
        return rest.run(inputs[:, None].repeat(samples, 1), np.array([samples]))

    if not (resting & settles).all():
        length = max(length, min(model.samples, 1000), 100)
    while True:
        records, run = held_at(after, length)
        # What an output would have drifted anyway is no part of its answer.
        unmoved = held_at(before, 1 if resting.all() else length)[1]
        moves = run - unmoved
        if _settled(moves)[settles].all() or 4 * length > most or not np.isfinite(run).all():
            break
        # One more look, as a nonlinear model may be slower between its rests than at them.
        length, most = 4 * length, 4 * length
    why = (
        ""
        if (resting & settles).all()
        else why_no_steady_state(model, after if resting.all() else before)
    )
    period, responses, remarks = model.dt or 1.0, [], []
    for o, (move, first) in enumerate(
        zip(moves, unmoved[:, 0] + resting_level(model), strict=True)
    ):
        gain, constant, dead, remark = _figures(
            move, "" if resting[o] and settles[o] else why, model
        )
        if not model.members and not remark and not np.isnan(rest.found[0].others[:, o]).all():
            remark = "has several equilibria, and these figures hold only near this one"
        y = first + move[: _shown(move, model.max_lag)]
        times = [float(period * time) for time in (constant, dead)]
        responses.append(StepResponse(period * np.arange(len(y)), y, gain / size + 0, *times))
        remarks.append(remark)
    return StepTest(size, responses, remarks, records, run)


def _settled(moves: np.ndarray) -> np.ndarray:
    return np.ptp(moves[..., -(moves.shape[-1] // 4) :], axis=-1) <= _SETTLED * np.abs(moves).max(
        -1
    )


def _shown(move: np.ndarray, depth: int) -> int:
    if not _settled(move):
        return len(move)
    moving = np.flatnonzero(np.abs(move - move[-1]) > _SHOWN * np.abs(move).max())
    return min(max(int(1.2 * moving.max(initial=0)), depth) + 5, len(move))


def _figures(move: np.ndarray, why: str, model: Definition) -> tuple[float, float, float, str]:
    """The final change, the time constant and the dead time in samples, and any remark."""
    known = move[np.isfinite(move)]
    changes, peak = np.abs(np.diff(known, prepend=0)), np.abs(known).max(initial=0)
    if len(known) == len(move) and peak == 0:
        return 0.0, np.nan, np.nan, ""
    # An output that runs away changes fastest at the end, which says nothing of its start.
    early = changes if _settled(move) else changes[: model.max_lag + 1]
    still = int(np.argmax(changes > _BEGUN * early.max(initial=0))) - 1 if len(known) else np.nan
    dead = float(max(still, 0))
    if not _settled(move):
        if not why and len(known) < len(move):
            why = "diverges"
        elif not why:
            swings = np.ptp(np.sign(np.diff(move[len(move) // 2 :]))) == 2
            why = "keeps oscillating" if swings else f"has not settled after {len(move):,} samples"
        return np.nan, np.nan, dead, why
    if why and _held(move):
        return np.nan, np.nan, dead, f"{why}, and only a limit stops it"
    if abs(final := float(move[-1])) < _SHOWN * peak:
        return final, np.nan, dead, "moves, and then returns to where it was"
    share = np.append(0, move / final)  # from the sample before the step
    if (overshoot := share.max() - 1) > _OVERSHOOT:
        sides = np.sign(share - 1)[places := np.flatnonzero(np.abs(share - 1) > _SHOWN)]
        remark = f"overshoots by {overshoot:.0%}"
        if len(crossings := places[1:][np.diff(sides) != 0]) > 2:
            period = written_time(2 * np.diff(crossings[:8]).mean() * (model.dt or 1), model)
            remark = f"oscillates with a period of {period}, and {remark}"
        return final, np.nan, dead, remark
    past = int(np.argmax(share >= 1 - np.exp(-1)))
    left = np.log((1 - share[past - 1 : past + 1]).clip(min=1e-300))
    # An exponential between the two samples makes this exact for a first-order lag.
    between = (left[0] + 1) / (left[0] - left[1]) if share[past] < 1 else 0.0
    constant = max(past - 2 + between - still, 0.0)
    return final, constant, dead, "first moves the other way" * bool(share.min() < -_OVERSHOOT)


def _held(move: np.ndarray) -> bool:
    """Whether a run ends abruptly, as at a limit, where one that settles does so by degrees."""
    last = np.flatnonzero(np.diff(move, prepend=0)).max(initial=0)
    return bool(abs(move[last] - move[last - 1]) > _SETTLED * np.abs(move).max())


def written_time(time: float, model: Definition) -> str:
    """A time with its unit."""
    if not np.isfinite(time):
        return "-"
    if model.dt is None:
        return f"{time:.4g} sample{'s' * (f'{time:.4g}' != '1')}"
    units = {"days": 86_400, "h": 3600, "min": 60}
    long = next((f" ({time / n:.3g} {unit})" for unit, n in units.items() if time >= 5 * n), "")
    return f"{time:.0f} s{long}" if time >= 1000 else f"{time:.4g} s{long}"
