"""Placing rows on a regular clock."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .notes import Notes, counted, lines
from .order import usual_step

MAX_EMPTY_CELLS = 10_000_000
_SECOND = 10**9
_UNITS = 86_400 * _SECOND, 3600 * _SECOND, 60 * _SECOND, _SECOND
_MONTH = 27 * _UNITS[0]
_CROWDED = 0.1  # a log has no period of its own if a larger share of its rows lacks a place
_CHANCE = 2.5  # times the stamps' scatter: a rounder clock that errs by less is the true one


class Grid(NamedTuple):
    """A regular clock in nanoseconds, and each row's place on it."""

    start: int
    period: float
    places: np.ndarray

    def errors(self, ticks: np.ndarray) -> np.ndarray:
        """How much later than its place each row was logged."""
        return (ticks - self.start) - self.period * self.places


def on_a_grid(frame: Any, ticks: np.ndarray, like: Any, period: Any, notes: Notes) -> Any:
    """The sorted rows on a regular clock, whose index is of the same kind as ``like``."""
    step, dated = usual_step(ticks), isinstance(like, pd.DatetimeIndex)
    zone = like.tz if dated else None
    if zone is not None:
        ticks = ticks + pd.Timedelta(zone.utcoffset(None)).value
    if period is None and dated and step > _MONTH:
        places, index = _months(pd.DatetimeIndex(ticks.astype("datetime64[ns]")))
    else:
        grid = (
            _inferred(ticks, step) if period is None else _given(ticks, step, period.value, notes)
        )
        if period is None:
            _check_regular(frame, ticks, grid)
        _check_size(frame, ticks, grid)
        places, index = grid.places, _index(grid, dated)
        if (moved := np.abs(grid.errors(ticks)).max()) > 1e-4 * grid.period and (
            grid.period < 1.5 * step
        ):
            notes.append(f"Times are moved by up to {_text(moved)}, onto a regular clock.")
    frame = _merged(frame, ticks, places, notes).reindex(range(len(index)))
    if len(absent := np.setdiff1d(frame.index, places)):
        notes.append(
            f"NaN fills {counted(len(absent), 'row')} that the log lacks, of {len(index):,} that "
            f"are {_text((index[1] - index[0]).value)} apart; the first is at {index[absent[0]]}."
        )
    return frame.set_axis(index.tz_localize(zone) if zone else index).rename_axis("time")


def _text(nanoseconds: float) -> str:
    unit = next((length for length in _UNITS if nanoseconds >= length), _SECOND)
    return f"{nanoseconds / unit:.4g} {('d', 'h', 'min', 's')[_UNITS.index(unit)]}"


def _months(dates: Any) -> tuple[np.ndarray, Any]:
    months = (12 * dates.year + dates.month).to_numpy()
    count = max(int(np.gcd.reduce(months - months[0])), 1)
    step = pd.DateOffset(months=count)
    if dates.is_month_start.all() or dates.is_month_end.all():
        step = (pd.offsets.MonthBegin if dates[0].day == 1 else pd.offsets.MonthEnd)(count)
    places = (months - months[0]) // count
    return places, pd.date_range(str(dates[0]), periods=places[-1] + 1, freq=step)


def _nearest(ticks: np.ndarray, period: float) -> Grid:
    """The grid that puts each row at the nearest tick of a clock whose phase suits the rows."""
    turns = (ticks - ticks[0]) / period
    phase = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    return _centred(ticks, period, np.round(turns - phase).astype(np.int64))


def _centred(ticks: np.ndarray, period: float, places: np.ndarray) -> Grid:
    """The grid of these places, after a row that shares one has moved to a free one beside it."""
    steps = np.diff(places)
    later = np.flatnonzero((steps[:-1] == 0) & (steps[1:] == 2)) + 1
    places[later] += 1
    steps = np.diff(places)
    places[np.flatnonzero((steps[:-1] == 2) & (steps[1:] == 0)) + 1] -= 1
    grid = Grid(int(ticks[0]), period, places - places[0])
    return grid._replace(start=grid.start + round(grid.errors(ticks).mean()))


def _inferred(ticks: np.ndarray, step: float) -> Grid:
    """The roundest clock among those that leave the fewest gaps and shared places."""
    if not step or not (np.diff(ticks) % int(step)).any():
        period = step or _SECOND
        return _rounded(ticks, _centred(ticks, period, (ticks - ticks[0]) // int(period)))
    steps = np.diff(ticks)
    mean = steps[(steps > 0) & (steps < 2.5 * step)]
    mean = mean.sum() / max(np.round(mean / step).sum(), 1)
    # Counting steps follows a logger that drifts, or starts again out of phase.
    counted_places = np.append(0, np.round(steps / mean).cumsum()).astype(np.int64)
    periods = [
        float(f"{mean / unit:.{digits}g}") * unit
        for digits in range(1, 8)
        for unit in _UNITS
        if unit < 1.1 * mean or unit == _SECOND
    ]
    periods = [candidate for candidate in dict.fromkeys(periods) if abs(candidate / mean - 1) < 0.1]
    ranks = []
    for period in periods:
        for grid in _nearest(ticks, period), _centred(ticks, period, counted_places.copy()):
            ranks.append(((np.diff(grid.places) != 1).sum(), grid.errors(ticks).std()))
    faults, scatter = min(ranks)
    best = next(i for i, (f, s) in enumerate(ranks) if f == faults and s <= 1.5 * scatter)
    period = periods[best // 2]
    grid = _centred(ticks, period, counted_places) if best % 2 else _nearest(ticks, period)
    return _rounded(ticks, grid)


def _rounded(ticks: np.ndarray, grid: Grid) -> Grid:
    """The grid with the roundest start that the scatter of the stamps allows."""
    slack = min(_CHANCE * grid.errors(ticks).std(), grid.period / 2)
    for unit in (round(grid.period), *_UNITS[1:], *(10**power for power in range(8, -1, -1))):
        if abs(off := (grid.start + unit // 2) % unit - unit // 2) <= slack:
            break
    return grid._replace(start=grid.start - off)


def _given(ticks: np.ndarray, step: float, period: int, notes: Notes) -> Grid:
    """The grid of a period that the user chose."""
    distinct, first, each = np.unique(ticks, return_index=True, return_counts=True)
    if period < step and np.median(each) > 1:
        notes.append("Rows that share a stamp are taken as consecutive samples.")
        begins = (distinct - distinct[0]) // period
        begins[0] += max(round(step / period) - each[0], 0)  # the log began within that stamp
        places = np.repeat(begins - first, each) + np.arange(len(ticks))
        return Grid(int(ticks[0] + period * begins[0]), period, places - places[0])
    if period < 1.5 * step or not step:
        return _rounded(ticks, _nearest(ticks, period))
    # Like pandas' resample, a row stands for the period that begins at its time.
    places = (ticks + int(step) // 2) // period
    return Grid(int(places[0] * period), period, places - places[0])


def _check_regular(frame: Any, ticks: np.ndarray, grid: Grid) -> None:
    shared = np.append(False, np.diff(grid.places) == 0)
    if shared.sum() <= max(_CROWDED * len(ticks), 2):
        return
    if 2 * (np.diff(ticks) == 0).sum() > shared.sum():
        period = grid.period / np.median(np.unique(ticks, return_counts=True)[1])
        raise ValueError(
            f"{shared.sum():,} rows share their time with another, from line "
            f"{frame.index[shared][0]}. If the stamps lack digits, pass the true period, such as "
            f"period={period / _SECOND:.4g}. If the rows are of separate sensors, give each a "
            f"column. To merge them, pass period={grid.period / _SECOND:.4g}."
        )
    raise ValueError(
        f"Its rows are not evenly spaced, from line {frame.index[shared][0]}. Pass the seconds "
        f"between samples, such as period={float(f'{grid.period / _SECOND:.2g}'):g}. Rows within "
        "one period are averaged."
    )


def _check_size(frame: Any, ticks: np.ndarray, grid: Grid) -> None:
    if (int(grid.places[-1]) + 1 - len(ticks)) * frame.shape[1] > MAX_EMPTY_CELLS:
        row = np.diff(ticks).argmax()
        raise ValueError(
            f"A clock of {_text(grid.period)} would need {grid.places[-1] + 1:,} rows for the "
            f"{len(ticks):,} that were logged, past the limit of {MAX_EMPTY_CELLS:,} empty cells. "
            f"The longest gap, of {_text(ticks[row + 1] - ticks[row])}, lies between "
            f"{lines(frame.index[row : row + 2])}. Mend those times, or pass a longer period, or "
            "pass time=False and give fit the lengths of the parts."
        )


def _index(grid: Grid, dated: bool) -> Any:
    # By way of text, the index gets the resolution that pandas would give it.
    start = str((pd.Timestamp if dated else pd.Timedelta)(grid.start))
    make = pd.date_range if dated else pd.timedelta_range
    return make(start, periods=grid.places[-1] + 1, freq=pd.Timedelta(round(grid.period)))


def _merged(frame: Any, ticks: np.ndarray, places: np.ndarray, notes: Notes) -> Any:
    """One row for each place that has any, indexed by the place."""
    if not (shared := pd.Index(places).duplicated()).any():
        return frame.set_axis(places)
    notes.append(
        f"{counted(shared.sum(), 'row')} merged with another, from line {frame.index[shared][0]}: "
        "of one stamp the last value stands, and numbers within one period are averaged."
    )
    stamps = frame.groupby([places, ticks]).last().groupby(level=0)
    return stamps.agg({name: "mean" if frame[name].dtype == float else "last" for name in frame})
