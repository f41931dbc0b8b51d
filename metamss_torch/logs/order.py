"""Putting a log's rows in the order in which they happened."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .notes import Notes, counted, lines

_HOUR, _DAY = 3600 * 10**9, 86_400 * 10**9
# One zone for each widespread set of dates and hours at which clocks are changed.
_ZONES = (
    "Europe/Berlin America/New_York Europe/London Europe/Athens Australia/Sydney Pacific/Auckland "
    "America/Mexico_City America/Santiago America/Sao_Paulo Asia/Jerusalem Africa/Cairo"
)
_STRAY, _FAR = 0.05, 100  # the most of the rows at either end; the least periods from the rest
_OVERLAP = 3  # rows: fewer that go back over logged times are corrections


def usual_step(ticks: np.ndarray) -> float:
    """The median step between distinct times, or zero if there is none."""
    steps = np.diff(np.unique(ticks))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0.0


def in_order(frame: Any, times: Any, notes: Notes) -> tuple[Any, np.ndarray]:
    """The rows, oldest first and each once, and their times in nanoseconds."""
    ticks = times.as_unit("ns").asi8
    if (np.diff(ticks) < 0).sum() > (np.diff(ticks) > 0).sum():
        frame, ticks = frame[::-1], ticks[::-1]
        notes.append("The newest row came first, so the order is reversed.")
    frame, ticks = _without_strays(frame, ticks, notes)
    if isinstance(times, pd.DatetimeIndex) and times.tz is None:
        ticks = _without_clock_changes(ticks, notes)
    twice = frame.set_axis(range(frame.shape[1]), axis=1).assign(time=ticks).duplicated().to_numpy()
    # Where rows come several to a stamp, equal ones are samples too.
    if twice.any() and 2 * len(np.unique(ticks)) > (~twice).sum() * 1.5:
        notes.append(
            f"{counted(twice.sum(), 'repeated row')} left out: {lines(frame.index[twice])}."
        )
        frame, ticks = frame[~twice], ticks[~twice]
    if (late := ticks < np.maximum.accumulate(ticks)).any():
        _check_overlap(frame, ticks, late)
        notes.append(f"Rows that are out of order are sorted, from line {frame.index[late][0]}.")
    order = np.argsort(ticks, kind="stable")
    return frame.iloc[order], ticks[order]


def _without_strays(frame: Any, ticks: np.ndarray, notes: Notes) -> tuple[Any, np.ndarray]:
    """Leave out a few rows that lie further from the rest than those span, as in 1970."""
    known, few = np.sort(ticks), int(np.ceil(_STRAY * len(ticks)))
    if len(known) < 2 * few + 2:
        return frame, ticks
    far = max(known[-few - 1] - known[few], _FAR * usual_step(known[few:-few]))
    gaps = np.flatnonzero(np.diff(known.astype(float)) > far)
    first, last = (
        gaps[gaps < few].max(initial=-1) + 1,
        gaps[gaps >= few].min(initial=len(known) - 1),
    )
    if (stray := (ticks < known[first]) | (ticks > known[last])).any():
        notes.append(
            f"{counted(stray.sum(), 'row')} with a time far from all others left out: "
            f"{lines(frame.index[stray])}."
        )
    return frame[~stray], ticks[~stray]


def _without_clock_changes(ticks: np.ndarray, notes: Notes) -> np.ndarray:
    """Undo the changes of daylight saving time of the zone that makes the log most regular."""
    step = usual_step(ticks)

    def faults(ticks: np.ndarray) -> int:
        return int((np.abs(np.diff(np.sort(ticks)) - step) > step * 0.75).sum())

    if not 0 < step < 1.5 * _HOUR or not (fewest := faults(ticks)):
        return ticks
    best, said = ticks, []
    for zone in _ZONES.split():
        if changes := _changes(zone, ticks.min(), ticks.max()):
            shifted = ticks - sum(by * _after(ticks, at, by, step) for at, by in changes)
            if (count := faults(shifted)) < fewest:
                best, fewest, said = shifted, count, [at for at, _ in changes]
    if said:
        days = ", ".join(f"{pd.Timestamp(at):%Y-%m-%d}" for at in said[:4])
        notes.append(
            f"The clock changed for daylight saving time on {days}{', ...' * (len(said) > 4)}. "
            "Later rows are given the time that it would have shown without that."
        )
    return best


def _changes(zone: str, first: int, last: int) -> list[tuple[int, int]]:
    """The times of day in this span at which a zone's clocks were changed, and by how much."""
    with suppress(KeyError):  # this machine lacks the zone
        hours = pd.date_range(first - first % _HOUR - _DAY, last + _DAY, freq="h", tz="UTC")
        wall = hours.tz_convert(zone).tz_localize(None).as_unit("ns").asi8
        jumps = np.diff(wall) - _HOUR
        changes = [(wall[i] + _HOUR, jumps[i]) for i in np.flatnonzero(jumps)]
        return [(at, by) for at, by in changes if first < at <= last - min(by, 0)]
    return []


def _after(ticks: np.ndarray, at: int, by: int, step: float) -> np.ndarray:
    """Which rows were logged after the clock was changed ``by`` so much, when it showed ``at``."""
    if by > 0:
        return ticks >= at + by // 2 - (step >= by) * by // 4
    reached = np.append(ticks.min() - _DAY, np.maximum.accumulate(ticks)[:-1])
    again = (ticks < reached + step / 2) & (ticks > at + by - step / 2) & (ticks < at + step / 2)
    return again | ((ticks > at - step / 2) & (np.cumsum(again) >= again.any()))


def _check_overlap(frame: Any, ticks: np.ndarray, late: np.ndarray) -> None:
    """Refuse rows that go back over logged times with other values, as a second run does."""
    order = np.argsort(ticks, kind="stable")
    close = np.diff(ticks[order]) < usual_step(ticks[~late]) / 2
    clash = order[1:][close & (late[order[1:]] != late[order[:-1]])]
    if len(clash) >= _OVERLAP:
        raise ValueError(
            f"At line {frame.index[late][0]} the clock goes back, and {len(clash):,} rows repeat "
            "earlier times with other values. If these are separate runs, pass time=False, and "
            "give fit their lengths. If they are separate sensors, give each a column."
        )
