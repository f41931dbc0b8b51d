"""`read_log`: the steps from a file to a frame. pandas is imported only when it is called."""

from __future__ import annotations

import numbers
import os
from importlib.util import find_spec
from typing import Any

from ..alerts import warn
from .notes import Notes


def read_log(
    path: Any,
    *,
    time: Any = None,
    period: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read a CSV, TSV or xlsx log into a pandas frame on a regular clock.

    One warning lists all that was changed or left out. Where a file is ambiguous, the error names
    the argument that settles it. A file may have up to 200 MB and 30 million cells.

    Parameters
    ----------
    path : str, path or open file
    time : str, pair of str, or False, optional
        The column of times, or those of the date and the time of day. False keeps every row
        where it is, and makes no clock.
    period : float or str, optional
        The time between samples, in seconds or as in ``"5min"``. Rows within one are averaged.
    dayfirst : bool, optional
        Whether 01/02/2026 is the first of February.
    decimal : {".", ","}, optional
        The decimal mark, for cells such as 1,234 that can have either.
    encoding : str, optional
        By default Unicode, or else Windows' Western European.
    sheet : str or int, optional
        A workbook's sheet; by default the longest.

    Returns
    -------
    A frame of shape (samples, columns), oldest first, of float64 and categories, with NaN where
    nothing was logged. Its index has dates or durations. ``attrs["units"]`` has any units.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("Time;Flow\\n13.03.2026 08:00;1,5\\n13.03.2026 08:10;2,5")
    >>> read_log(file)["Flow"].tolist()
    [1.5, 2.5]
    """
    if find_spec("pandas") is None:
        raise ImportError("read_log needs pandas: pip install 'metamss-torch[frames]'.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True, False or None; got {dayfirst!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.', ',' or None; got {decimal!r}.")
    period, notes = _period(period), Notes()
    name = os.path.basename(path) if isinstance(path, str | os.PathLike) else "the log"
    try:
        frame = _read(path, time, period, dayfirst, decimal, encoding, sheet, notes)
    except ValueError as error:
        raise ValueError(f"Cannot read {name}. {error}") from None
    if notes:
        warn("\n- ".join([f"In reading {name}:", *notes]))
    return frame


def _period(period: Any) -> Any:
    import pandas as pd

    if period is None:
        return None
    try:
        if isinstance(period, numbers.Real) and not isinstance(period, bool):
            length = pd.Timedelta(round(float(period) * 1e9))
        elif isinstance(period, str):
            length = pd.Timedelta(period if period[:1] in "0123456789.-" else f"1{period}")
            length = pd.NaT if period.replace(".", "").isdigit() else length
        else:
            length = pd.Timedelta(period)
    except (ValueError, TypeError, OverflowError):
        length = pd.NaT
    if not length > pd.Timedelta(0):
        raise ValueError(
            f"period must be positive seconds, or text such as '5min'; got {period!r}."
        )
    return length


def _read(
    path: Any,
    time: Any,
    period: Any,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    notes: Notes,
) -> Any:
    import pandas as pd

    from . import cells, columns, grid, header, order, times

    text, separator = cells.read_cells(path, encoding, sheet, notes)
    body, units = header.split_header(text, separator, notes)

    def values(text: Any, notes: Notes) -> Any:
        return columns.read_columns(text, separator, decimal, units, notes)

    if clock := times.time_columns(body, time):
        stamps = times.read_times(body[clock], dayfirst, lambda t: values(t, []), units, notes)
        body, stamps = body[stamps.notna()].drop(columns=clock), stamps.dropna()
    if (frame := values(body, notes)).empty:
        raise ValueError("It has no column of numbers or labels, beside any times.")
    if clock:
        frame = grid.on_a_grid(*order.in_order(frame, stamps, notes), stamps, period, notes)
    elif period is not None:
        frame.index = pd.timedelta_range("0s", periods=len(frame), freq=period, name="time")
    else:
        frame = frame.reset_index(drop=True)
    if not clock and time is None:
        notes.append("No column of times is found, so rows stay as they are. Name one with time.")
    frame.attrs["units"] = {name: unit for name, unit in units.items() if name in frame}
    return frame
