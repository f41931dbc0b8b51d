"""Dates and times of day as text. pandas is imported only to read them."""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}-\d\d|\d{8}(?=[ T]\d\d?:)"
    rf"|\d\d?[-/. ]*{_MONTH}[-/ ,]*(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|{_MONTH} \d{{4}}"
)
_TIME = (
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d)(?:[.,:](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(
    rf"^(?=.)(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})(?:$|[ ,T_-]+))?"
    rf"(?:{_TIME})?$",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)")
_YEARS = 1700, 2250  # about what nanoseconds can count
_UNEVEN = 1.5  # times the usual step


def stamp_kind(text: str) -> str | None:
    """What a cell holds: a "date", a "time" of day, "both", or None."""
    if (found := _STAMP.match(text.strip())) is None:
        return None
    return "time" if not found["date"] else "both" if found["hour"] else "date"


class Stamps(NamedTuple):
    """One way to read a column of stamps."""

    times: Any  # a pandas index of dates or of durations, with NaT where a cell holds neither
    dayfirst: bool | None  # None if the order of day and month is plain to see

    @property
    def faults(self) -> tuple[int, int]:
        """How many cells it cannot read, and how many steps between the others are uneven."""
        steps = np.diff(self.times.dropna().asi8)
        steps = steps[steps != 0]
        uneven = np.abs(steps) > _UNEVEN * np.median(np.abs(steps)) if len(steps) else steps
        return int(self.times.isna().sum()), int(uneven.sum())


def read_stamps(cells: Any, dayfirst: bool | None = None) -> list[Stamps]:
    """The ways to read a series of text, the likeliest first. All but two mean one order."""
    import pandas as pd

    parts = cells.str.strip().str.extract(_STAMP)
    clock = _time_of_day(parts)
    if 2 * parts["date"].count() < parts["hour"].count():
        return [Stamps(clock.where(parts["hour"].notna() & parts["date"].isna()), None)]
    codes, dates = pd.factorize(parts["date"])
    plain = not any(map(_YEAR_LAST.fullmatch, dates))
    readings = []
    for order in [None] if plain else [True, False] if dayfirst is None else [dayfirst]:
        days = pd.DatetimeIndex([*(_day(date, order) for date in dates), pd.NaT]).as_unit("ns")
        readings.append(Stamps(_zoned(days[codes] + clock, parts), order))
    return sorted(readings, key=lambda reading: reading.faults)


def _day(date: str, dayfirst: bool | None) -> Any:
    import pandas as pd

    try:
        if _YEAR_LAST.fullmatch(date):  # pandas would swap a day and month that do not fit
            form = ("%d/%m/" if dayfirst else "%m/%d/") + ("%Y" if date[-4:].isdigit() else "%y")
            day = datetime.datetime.strptime(re.sub(r"[-.]", "/", date), form)
        else:
            day = pd.Timestamp(date)
    except ValueError:
        return pd.NaT
    return day if _YEARS[0] <= day.year <= _YEARS[1] else pd.NaT


def _time_of_day(parts: Any) -> Any:
    import pandas as pd

    hour, minute, second = (
        parts[name].fillna("0").astype(np.int64) for name in ("hour", "minute", "second")
    )
    half = parts["half"].fillna("")
    hour = hour.where(half == "", hour % 12 + 12 * half.isin(["p", "P"]))
    codes, fractions = pd.factorize(parts["fraction"])
    nanoseconds = np.array([*(int(digits[:9].ljust(9, "0")) for digits in fractions), 0])[codes]
    total = (3600 * hour + 60 * minute + second).to_numpy() * 10**9 + nanoseconds
    return pd.TimedeltaIndex(total.astype("timedelta64[ns]"))


def _zoned(times: Any, parts: Any) -> Any:
    """Times with the offsets from UTC that were written beside them, in the earliest one's."""
    import pandas as pd

    offsets = parts["offset"].mask(
        parts["offset"].isna() & parts["zone"].isin(["Z", "z", "UTC", "GMT"]), "+00"
    )
    if offsets.isna().all() or times.isna().all():
        return times
    codes, written = pd.factorize(offsets.ffill().bfill())
    minutes = [60 * int(s[:3]) + int(s[0] + (s[3:].lstrip(":") or "0")) for s in written]
    shifts = pd.to_timedelta(np.array(minutes)[codes], unit="min")
    zone = datetime.timezone(shifts[times.argmin()].to_pytimedelta())
    return (times - shifts).tz_localize("UTC").tz_convert(zone)
