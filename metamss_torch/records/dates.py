"""What frames' indexes say of when their rows were sampled. pandas is needed only if it is used."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..alerts import warn
from ..text.stamps import read_stamps, stamp_kind

Named = tuple[str, Any]  # an argument's name, and its index if it has one
_SLACK = 1.5  # half a step lets clock jitter and months of unequal length pass
_ALIKE = 0.2  # sampling intervals may differ by this share
_DAY = 86_400  # seconds
_MONTH = 27.5 * _DAY
_REGULAR = 0.75  # the share of steps that are alike in a clock that keeps time
KINDS = ("date", "period", "duration", "number")
_DATED = {"DatetimeIndex": "date", "PeriodIndex": "period", "TimedeltaIndex": "duration"}


def with_dates_parsed(index: Any, sure: bool = True) -> Any:
    """An index of dates in place of one that has them as text, and any other index as it is.

    If it must be ``sure`` of the dates, and not only of their steps, ambiguous ones stay text.
    """
    if not hasattr(index, "equals") or index.dtype.kind != "O" or is_dated(index) or index.empty:
        return index

    def text(label: Any) -> str:
        return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)

    if not (stamp_kind(text(index[0])) or stamp_kind(text(index[-1]))):
        return index
    import pandas as pd

    best, *others = read_stamps(pd.Series([*map(text, index)], dtype=object))
    ambiguous = others and others[0].faults == best.faults and others[0].order != "ymd"
    return index if sure and (ambiguous or best.times.hasnans) else best.times


def ticks_of(index: Any) -> tuple[str, np.ndarray] | None:
    """An index's kind, and its values: in seconds if it is dated, else as they are."""
    if not hasattr(index, "equals") or len(index) == 0:
        return None
    if (kind := _DATED.get(type(index).__name__)) is None:
        return ("number", np.asarray(index, np.float64)) if index.dtype.kind in "iuf" else None
    return kind, _seconds(index)


def _seconds(index: Any) -> np.ndarray:
    index = index.to_timestamp() if type(index).__name__ == "PeriodIndex" else index
    values = (index.tz_convert(None) if getattr(index, "tz", None) else index).to_numpy()
    return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")


def _calendar_step(index: Any) -> str | None:
    """The name of the calendar's step that these dates follow, if any."""
    import pandas as pd

    edges = (f"{span}{edge}" for span in ("Month", "Quarter", "Year") for edge in ("Begin", "End"))
    for name in ("Day", "BusinessDay", *edges):
        step = getattr(pd.offsets, name)()
        if index.equals(pd.date_range(index[0], periods=len(index), freq=step)):
            return step.freqstr
    return None


def period_of(index: Any) -> float | None:
    """The seconds between rows, if the index is a clock that keeps time, but for some gaps."""
    if (clock := Clock.of(index := with_dates_parsed(index))) is None or clock.period is None:
        return None
    regular = np.abs(np.diff(_seconds(index)) / clock.period - 1) < _ALIKE
    return clock.period if regular.mean() >= _REGULAR else None


class Clock(NamedTuple):
    """When a record ended, and how often it was sampled."""

    kind: str
    last: str  # as pandas writes and reads it
    step: float  # in seconds, or in the index's own numbers; 0 if it is not known
    zone: str | None = None
    frequency: str | None = None  # by pandas' name, if the calendar sets the steps

    @classmethod
    def of(cls, index: Any) -> Clock | None:
        """The clock of an index, if it counts time."""
        if (found := ticks_of(index := with_dates_parsed(index))) is None or np.isnan(found[1][-1]):
            return None
        (kind, ticks), zone = found, getattr(index, "tz", None)
        steps, frequency = np.diff(ticks), getattr(index, "freqstr", None)
        step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
        if kind in ("date", "duration") and step:  # seconds since 1970 have lost digits
            step = (index[1:] - index[:-1])[steps > 0].median().total_seconds() or step
        if kind == "date" and frequency is None and step > _DAY / _SLACK:
            frequency = _calendar_step(index[-30:])
        return cls(kind, str(index[-1]), step, zone and str(zone), frequency)

    @property
    def period(self) -> float | None:
        """The step in seconds, unless it has no unit, or is a month or a business day."""
        uneven = self.step > _MONTH or (self.frequency or "").startswith(("B", "C"))
        return None if self.kind == "number" or uneven else self.step or None

    def paced_like(self, other: Clock | None) -> Clock:
        """This clock with the step of a longer record's, unless the two clearly differ."""
        if other is None or other.kind != self.kind or not other.step:
            return self
        alike = not self.step or abs(self.step / other.step - 1) < _ALIKE
        return self._replace(step=other.step, frequency=other.frequency) if alike else self

    def following(self, count: int) -> Any:
        """The index of the next ``count`` samples."""
        import pandas as pd

        if self.kind == "number":
            values = float(self.last) + (self.step or 1) * np.arange(1, count + 1)
            return pd.Index(values if (values % 1).any() else values.astype(np.int64))
        if self.kind == "period":
            return pd.period_range(self.last, periods=count + 1, freq=self.frequency)[1:]
        if not (step := self.frequency or pd.Timedelta(seconds=self.step)):
            return pd.RangeIndex(count)
        if self.kind == "duration":
            return pd.timedelta_range(self.last, periods=count + 1, freq=step)[1:]
        last = pd.Timestamp(self.last)
        with suppress(KeyError, ValueError):  # a zone without a known name keeps its offset
            last = last.tz_convert(self.zone) if self.zone else last
        return pd.date_range(last, periods=count + 1, freq=step)[1:]

    def leads_to(self, index: Any, steps: int = 1) -> bool | None:
        """Whether an index starts so many samples later; None unless both are dated alike."""
        other = Clock.of(index[:3]) if is_dated(index := with_dates_parsed(index)) else None
        if other is None:
            return None
        if self.kind != other.kind and {self.kind, other.kind} != {"date", "period"}:
            return None
        clock = self if self.step or self.frequency else self._replace(step=other.step)
        if not (clock.step or clock.frequency):
            return None
        (due, after), (first,) = _seconds(clock.following(steps + 1)[-2:]), _seconds(index[:1])
        return bool(abs(first - due) <= (_SLACK - 1) * (after - due))


class Ticker:
    """Checks the dates of single samples, and warns of the first that is not the next."""

    def __init__(self, clock: Clock | None) -> None:
        self.clock, self.count = clock, -1

    def check(self, x: Any, y: Any, count: int) -> None:
        """Check the dates of one sample's inputs and outputs, which follow ``count`` samples."""
        date, other = _date_of(x), _date_of(y)
        if date is not None and other is not None and date != other:
            warn(f"x is dated {date} and y {other}, but they are taken as one sample.")
        if self.clock is None or (date := other if date is None else date) is None:
            return
        import pandas as pd

        clock, index = self.clock, pd.Index([date])
        self.clock, steps, self.count = clock._replace(last=str(date)), count - self.count, count
        if clock.leads_to(index, steps) is False:
            self.clock = None
            warn(f"This step is dated {date}, but is taken as the sample after {clock.last}.")


def _date_of(row: Any) -> Any:
    """The date of a frame's row, whether that is a series, a frame or a named tuple."""
    index: Any = getattr(row, "index", None)
    date = index[0] if is_dated(index) else getattr(row, "Index", getattr(row, "name", None))
    return date if type(date).__name__ in ("Timestamp", "Period", "Timedelta") else None


def is_dated(index: Any) -> bool:
    """Whether an index holds dates, periods or durations."""
    return type(index).__name__ in _DATED and len(index) > 0 and not index.hasnans


def warn_unless_paired(first: Named, second: Named) -> None:
    """Warn if two arguments whose rows go together have different indexes."""
    (name, index), (other_name, other) = first, second
    if not (hasattr(index, "equals") and hasattr(other, "equals")) or len(index) != len(other):
        return
    ticks, others = ticks_of(index), ticks_of(other)
    if ticks and others and ticks[0] == others[0]:
        same = (ticks[1] == others[1]) | (np.isnan(ticks[1]) & np.isnan(others[1]))
    else:
        same = np.array([index.equals(other)])
    if not same.all():
        row = int(same.argmin())
        warn(
            f"{name} and {other_name} have different indexes: row {row} is {index[row]} and "
            f"{other[row]}. Their rows are paired by position, not by index."
        )


def warn_unless_even(index: Any, lengths: np.ndarray) -> None:
    """Warn if an index shows that a record's rows are not consecutive samples."""
    if (found := ticks_of(with_dates_parsed(index, sure=False))) is None or len(index) < 3:
        return
    steps = np.diff(found[1])
    inside = np.ones(len(steps), dtype=bool)
    inside[np.cumsum(lengths)[:-1] - 1] = False
    if not inside.any():
        return
    faults = {"is not in increasing order": ~(steps > 0)}
    faults["has a gap"] = steps > _SLACK * np.median(steps[inside])
    for fault, where in faults.items():
        if (where & inside).any():
            row = int(np.argmax(where & inside)) + 1
            warn(
                f"The time index {fault} at row {row} ({index[row - 1]}, then {index[row]}). "
                "Rows are read as evenly spaced: sort them, and mark gaps with NaN or lengths. "
                "read_log does so for a file."
            )
            return


def warn_unless_same_rate(trained: Clock | None, index: Any) -> None:
    """Warn if dates show another sampling interval than the training data had."""
    if trained is None or trained.kind == "number" or not trained.step or index is None:
        return
    if not is_dated(index := with_dates_parsed(index[:100], sure=False)):
        return
    steps = np.diff(_seconds(index))
    step = np.quantile(steps, 0.5, method="lower") if len(steps) > 1 else trained.step
    if step > 0 and abs(step / trained.step - 1) > _ALIKE:
        warn(
            f"These rows are {step:.6g} s apart, but the model was fitted to rows "
            f"{trained.step:.6g} s apart, and holds only for that. Resample them."
        )


def warn_unless_next(before: Clock | None, what: str, after: Named) -> None:
    """Warn if an argument's dates do not go on from where something ended."""
    name, index = after
    if before is not None and before.leads_to(index) is False:
        warn(
            f"{name} starts at {index[0]}, but {what} ends at {before.last}. It is taken as the "
            "very next sample: pass the samples just before it as y_past and X_past."
        )


def check_start(start: Any, index: Any) -> None:
    """Check that the index of a run's first outputs is that of its first rows."""
    if not (is_dated(start) and is_dated(index)):
        first, rows = ticks_of(start), ticks_of(index)
        if first and rows and first[1][-1] + 1 == rows[1][0]:  # rows by their numbers
            warn_unless_paired(("y_init", start), ("X", index[: len(start)]))
        return
    clock = Clock.of(start)
    if clock is not None and clock.leads_to(index):
        raise ValueError(
            f"y_init ends at {start[-1]}, just before X starts at {index[0]}, but it must hold the "
            "outputs of X's own first rows. To go on from the past, use "
            "forecast(len(X), X, y_past=..., X_past=...)."
        )
    warn_unless_paired(("y_init", start), ("X", index[: len(start)]))
