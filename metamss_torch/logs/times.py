"""Finding the column that says when each row was logged, and reading it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..text.stamps import read_stamps, stamp_kind
from .notes import Notes, counted, lines, listed

_SAMPLE = 200  # cells
_UNREADABLE = 0.1  # a larger share of the rows is no footer and no slip
_NAMED = re.compile(
    r"(?:(?:elapsed|unix|epoch|rel(?:ative)?|log|sample|run)[ _.]?)?"
    r"(?:(?-i:t)|ts|time|time[ _]?stamp|date|date[ _/]?time|elapsed|epoch|unix"
    r"|zeit|zeitstempel|datum|temps|tiempo|tempo|tijd|fecha)"
    r"(?:\s*[\[(].*[\])]|(?:[ _/]+| in )(?:[mµun]?s|sec|seconds|min|minutes|h|hours|d|days|utc))?"
    r"|secs?|seconds|minutes|hours|millis|x_value",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])[T_ -]?([0-2]\d)?([0-5]\d)?([0-5]\d)?$"
)
_COMPACT_TIME = re.compile(r"^([0-2]?\d)([0-5]\d)([0-5]\d)$")
_SECONDS = {
    "ns": 1e-9,
    "[uµμ]s|microsec.*": 1e-6,
    "ms|msec|millis.*": 1e-3,
    "s|secs?|seconds?": 1,
    "min|mins|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86_400,
}
_DATES = 631_152_000, 4_102_444_800  # 1990 to 2100, in seconds since 1970
_SERIAL_ZERO = 25_569  # the day that spreadsheets count for the start of 1970
_STATE = "If that is wrong, state its unit in the header, as in 'time (min)'."
_REMEDY = "Name the column of times with time, or pass time=False to take the rows as they are."


def _kind(cells: Any) -> str | None:
    cells = cells[cells != ""]
    sample = cells.iloc[:: len(cells) // _SAMPLE + 1].tolist()
    kinds = Counter(kind for text in sample if (kind := stamp_kind(text)))
    if 2 * kinds.total() <= len(sample):
        return None
    if kinds["both"] and not all(text.endswith(" 00:00:00") for text in sample if ":" in text):
        return "both"
    return "time" if kinds.most_common(1)[0][0] == "time" else "date"


def time_columns(body: Any, time: Any) -> list[str]:
    """The column with the times, or those with the date and the time of day, or none."""
    if time is False:
        return []
    if time is not None:
        names = [time] if isinstance(time, str) else time
        if not (isinstance(names, Sequence) and 1 <= len(names) <= 2):
            raise ValueError(f"time must be a column's name, two of them, or False; got {time!r}.")
        if missing := [name for name in names if name not in body]:
            raise ValueError(f"time names {missing}, but the columns are {list(body)}.")
        return sorted(names, key=lambda name: _kind(body[name]) == "time")
    kinds = {name: _kind(body[name]) for name in body}
    both, dates, clocks = ([n for n in body if kinds[n] == k] for k in ("both", "date", "time"))
    named = [name for name in body if not kinds[name] and _NAMED.fullmatch(name)]
    # A spreadsheet may have turned the date, the time of day or both into numbers.
    if not both and not (dates and clocks) and len(dates + clocks + named) == 2:
        pair = sorted(dates + clocks + named, key=lambda name: "dat" not in name.lower())
        if "dat" in pair[0].lower() and not kinds[pair[0]]:
            return pair
    groups = [both] if both else [g for g in (dates, clocks) if g] or [named]
    if rivals := next((group for group in groups if len(group) > 1), None):
        raise ValueError(
            f"{listed(rivals)} all look like times. Name the one to use, as in time={rivals[0]!r}."
        )
    return [name for group in groups for name in group]


def read_times(
    columns: Any,
    dayfirst: bool | None,
    as_numbers: Callable[[Any], Any],
    units: Mapping[str, str],
    notes: Notes,
) -> Any:
    """When each row was logged, as a pandas index with NaT for the rows that do not say."""
    columns = columns.apply(_spelled_out)
    if all(_kind(columns[name]) for name in columns):
        times = _of_text(columns, dayfirst, notes)
    else:
        numbers, (name, *second) = as_numbers(columns), columns
        if name not in numbers or numbers[name].dtype != float or numbers[name].isna().all():
            raise ValueError(f"{name!r} holds no times that can be read. {_REMEDY}")
        times = _of_numbers(numbers[name], units.get(name, ""), notes)
        for name in second:
            if _kind(columns[name]):
                times += _of_text(columns[[name]], None, []) % pd.Timedelta(days=1)
            elif name in numbers and numbers[name].dtype == float and numbers[name].max() <= 1:
                times += _durations(numbers[name], 86_400, 1e-3)
            else:
                raise ValueError(f"{name!r} holds no times of day that can be read. {_REMEDY}")
    _check_readable(times, columns, notes)
    return times


def _spelled_out(cells: Any) -> Any:
    """A column with marks between the parts of stamps such as 202603141000 or 095900."""
    sample = [text for text in cells[:_SAMPLE] if text]
    if not (sample and all(text[0].isdigit() and len(text) > 4 for text in sample)):
        return cells
    if all(map(_COMPACT.fullmatch, sample)):
        return cells.str.replace(
            _COMPACT, lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), regex=True
        )
    # Seconds that are counted have no leading zero, and do not leap from 59 to 100.
    if all(map(_COMPACT_TIME.fullmatch, sample)):
        steps = np.abs(np.diff(np.array(sample, np.int64)))
        if sample[0][0] == "0" or (steps == 40 + steps.min(initial=999)).any():
            return cells.str.replace(_COMPACT_TIME, r"\1:\2:\3", regex=True)
    return cells


def _of_text(columns: Any, dayfirst: bool | None, notes: Notes) -> Any:
    """The stamps in one column, or in a date's and a time's, as a pandas index."""
    cells = columns.iloc[:, 0]
    if columns.shape[1] == 2:  # a date is often written only when it changes
        dates = cells.mask(cells == "").ffill().fillna("").str.removesuffix(" 00:00:00")
        cells = (dates + " " + columns.iloc[:, 1]).where(columns.iloc[:, 1] != "", "")
    best, *others = read_stamps(cells, dayfirst)
    first = int(best.times.notna().argmax())
    if isinstance(best.times, pd.TimedeltaIndex) and re.fullmatch(r"\d+:\d\d", cells.iloc[first]):
        notes.append(f"{cells.iloc[first]!r} is read as hours and minutes.")
    others = [o for o in others if o.faults[0] == best.faults[0] and not o.times.equals(best.times)]
    if not others:
        return best.times
    row = int(np.argmax(best.times.asi8 != others[0].times.asi8))
    line, text = cells.index[row], cells.iloc[row]
    tied = {reading.order for reading in (best, *others) if reading.faults == best.faults}
    dotted = re.search(r"\d\.\d\d?\.\d", text)  # nobody puts the month first with dots
    if tied >= {"dmy", "mdy"} and not dotted:
        raise ValueError(
            f"{text!r} in line {line} may have the day or the month first, and no other line "
            "tells. Pass dayfirst=True or dayfirst=False."
        )
    read = f"{text!r} is read as {best.times[row]:%d %B %Y}. If that is wrong,"
    if rival := next((reading for reading in others if reading.order != "ymd"), None):
        notes.append(f"{read} pass dayfirst={rival.order == 'dmy'}.")
    elif len(tied) > 1 and not dotted:
        notes.append(f"{read} save the years with four digits.")
    return best.times


def _of_numbers(values: Any, unit: str, notes: Notes) -> Any:
    """Dates for a series of Unix times or of a spreadsheet's days, and else durations."""
    name = values.name
    words = [unit, *re.findall(r"[^\W_]+", name.lower())]
    stated = [s for word in words for form, s in _SECONDS.items() if re.fullmatch(form, word)]
    middle = values.median()
    for seconds in stated[:1] or (1, 1e-3, 1e-6, 1e-9):
        if _DATES[0] < middle * seconds < _DATES[1]:
            notes.append(f"{name!r} is read as Unix time, in UTC.")
            return pd.Timestamp(0) + _durations(values, seconds, 1e-6)
    days = values - _SERIAL_ZERO
    if (
        not stated
        and _DATES[0] < 86_400 * days.quantile(0.05) <= 86_400 * days.median() < _DATES[1]
    ):
        notes.append(f"{name!r} is read as a spreadsheet's dates. {_STATE}")
        return pd.Timestamp(0) + _durations(days, 86_400, 1e-3)
    if not stated:
        notes.append(f"{name!r} is read as seconds. {_STATE}")
    seconds = stated[0] if stated else 1
    step = 1e9 * seconds * values.diff().abs().median()
    if step > 0 and abs(np.round(step) / step - 1) > 1e-3:
        raise ValueError(
            f"Its rows are {step:.4g} ns apart, but pandas counts whole ones. Pass time=False."
        )
    return _durations(values, seconds, 1e-9)


def _durations(values: Any, seconds: float, resolution: float) -> Any:
    ticks = (values * (seconds / resolution)).round().where((values * seconds).abs() < 8e9)
    whole = ticks.fillna(0).to_numpy().astype(np.int64) * round(resolution * 1e9)
    return pd.TimedeltaIndex(whole.astype("timedelta64[ns]")).where(ticks.notna().to_numpy())


def _check_readable(times: Any, columns: Any, notes: Notes) -> None:
    """Note the rows without a time, such as a footer's. Refuse a file that has many."""
    if len(lost := columns[times.isna()]) == 0:
        return
    texts = [" ".join(row).strip() for row in lost[:_SAMPLE].to_numpy()]
    where = f"{listed(list(dict.fromkeys(texts)))}, at {lines(lost.index.tolist())}"
    if len(lost) == len(times) or len(lost) > max(_UNREADABLE * len(times), 5):
        raise ValueError(
            f"{len(lost):,} of {len(times):,} rows have no time that can be read: {where}. "
            f"Check dayfirst, and that all are written alike. {_REMEDY}"
        )
    notes.append(f"{counted(len(lost), 'row')} without a time left out: {where}.")
