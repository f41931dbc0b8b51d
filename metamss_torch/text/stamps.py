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
    r"(?:(?P<days>\d{1,4}) days?,? )?(?:(?P<hour>\d{1,4}):|(?=\d\d?:\d\d[.,]\d))"
    r"(?P<minute>[0-5]?\d)(?::(?P<second>[0-6]\d)(?:[.,:](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(
    rf"^(?=.)(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})(?:$|[ ,T_-]+))?"
    rf"(?:{_TIME})?$",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)")
_YEARS = 1700, 2250  # about what nanoseconds can count
_MIDNIGHT = 0.75  # days: a time of day that jumps by more has wrapped
_UNEVEN = 1.5  # times the usual step


def stamp_kind(text: str) -> str | None:
    """What a cell holds: a "date", a "time" of day, "both", or None."""
    if (found := _STAMP.match(text.strip())) is None:
        return None
    return "time" if not found["date"] else "both" if found["minute"] else "date"


class Stamps(NamedTuple):
    """One way to read a column of stamps."""

    times: Any  # a pandas index of dates or of durations, with NaT where a cell holds neither
    order: str = "ymd"  # of the year, month and day in a date that does not show it

    @property
    def faults(self) -> tuple[int, int]:
        """The number of unreadable cells, and of uneven steps between the other cells."""
        steps = np.diff(self.times.dropna().asi8)
        steps = steps[steps != 0]
        uneven = np.abs(steps) > _UNEVEN * np.median(np.abs(steps)) if len(steps) else steps
        return int(self.times.isna().sum()), int(uneven.sum())


def read_stamps(cells: Any, dayfirst: bool | None = None) -> list[Stamps]:
    """The ways to read a series of text, the likeliest first."""
    import pandas as pd

    parts = cells.str.strip().str.extract(_STAMP)
    clock = _time_of_day(parts)
    if 2 * parts["date"].count() < parts["minute"].count():
        return [Stamps(_past_midnight(clock.where(parts["minute"].notna() & parts["date"].isna())))]
    codes, dates = pd.factorize(parts["date"])
    years = [found[1] for date in dates if (found := _YEAR_LAST.fullmatch(date))]
    orders = ["dmy", "mdy", *["ymd"] * all(len(year) == 2 for year in years)] if years else ["ymd"]
    readings = []
    for order in orders if dayfirst is None or not years else ["dmy" if dayfirst else "mdy"]:
        days = pd.DatetimeIndex([*(_day(date, order) for date in dates), pd.NaT]).as_unit("ns")
        readings.append(Stamps(_zoned(days[codes] + clock, parts), order))
    return sorted(readings, key=lambda reading: reading.faults)


def _past_midnight(times: Any) -> Any:
    """Times of day that go on counting when a day ends, whichever way they are sorted."""
    day, known = np.timedelta64(1, "D"), times.dropna()
    if len(known) == 0 or known.max() > day:
        return times
    steps = np.diff((known / day).to_numpy(), prepend=known[0] / day)
    days = np.zeros(len(times), np.int64)
    days[times.notna()] = np.cumsum(-np.sign(steps) * (np.abs(steps) > _MIDNIGHT))
    return times + (days - days.min()) * day


def _day(date: str, order: str) -> Any:
    import pandas as pd

    try:
        if _YEAR_LAST.fullmatch(date):  # pandas would swap a day and month that do not fit
            form = "/".join(f"%{part}" for part in order)
            form = form.replace("y", "Y") if date[-4:].isdigit() else form
            day = datetime.datetime.strptime(re.sub(r"[-.]", "/", date), form)
        else:
            day = pd.Timestamp(date)
    except ValueError:
        return pd.NaT
    return day if _YEARS[0] <= day.year <= _YEARS[1] else pd.NaT


def _time_of_day(parts: Any) -> Any:
    import pandas as pd

    days, hour, minute, second = (
        parts[name].fillna("0").astype(np.int64) for name in ("days", "hour", "minute", "second")
    )
    half = parts["half"].fillna("")
    hour = hour.where(half == "", hour % 12 + 12 * half.isin(["p", "P"]))
    codes, fractions = pd.factorize(parts["fraction"])
    nanoseconds = np.array([*(int(digits[:9].ljust(9, "0")) for digits in fractions), 0])[codes]
    total = (3600 * (24 * days + hour) + 60 * minute + second).to_numpy() * 10**9 + nanoseconds
    return pd.TimedeltaIndex(total.astype("timedelta64[ns]"))


def _zoned(times: Any, parts: Any) -> Any:
    """Times with their written UTC offsets applied, in the zone of the earliest time."""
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
