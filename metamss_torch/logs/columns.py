"""From columns of text to numbers and categories."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..records.categories import MAX_LABELS
from ..text.labels import marks_a_gap, spellings, tidied
from ..text.numbers import Number, read_number
from ..text.stamps import stamp_kind
from .notes import Notes, counted, lines, listed

_TRUTHS = {"true": 1.0, "false": 0.0}
_AGREEING = 0.9  # of a column's numbers must have one unit, or none
_MARKS = {".": "point", ",": "comma"}


class Column:
    """A column's distinct cells, and the numbers that they hold."""

    def __init__(self, cells: Any) -> None:
        self.cells, self.name = cells, cells.name
        self.codes, distinct = pd.factorize(cells)
        self.texts, self.counts = distinct.tolist(), np.bincount(self.codes)
        self.plain = self._plain()
        self.numbers = [] if self.plain is not None else [*map(_number, self.texts)]

    def _plain(self) -> np.ndarray | None:
        """The values, if all are as Python writes them and show that a point is decimal."""
        with suppress(ValueError):
            values = np.array([text or "nan" for text in self.texts], object).astype(float)
            clean = np.isfinite(values).sum() == len(self.texts) - ("" in self.texts)
            shown = (read_number(text) for text in self.texts if "." in text)
            if clean and any(number and "," not in number.values for number in shown):
                return None if "_" in "".join(self.texts) else values
        return None

    def marks(self) -> Counter[str]:
        """For each decimal mark, how many distinct cells can be read only with that mark."""
        if self.plain is not None:
            return Counter({".": len(self.texts)})
        return Counter(next(iter(n.values)) for n in self.numbers if n and len(n.values) == 1)


def _number(text: str) -> Number | None:
    if (truth := _TRUTHS.get(text.lower())) is not None:
        return Number(dict.fromkeys(_MARKS, truth), "")
    return read_number(text)


def read_columns(
    body: Any, separator: str, decimal: str | None, units: dict[str, str], notes: Notes
) -> Any:
    """A frame of numbers and categories. Units that stand in the cells are added to ``units``."""
    columns = [Column(body[name]) for name in body]
    shown = sum((column.marks() for column in columns), Counter[str]())
    result = {}
    if empty := [column.name for column in columns if column.texts == [""]]:
        notes.append(f"There is no value at all in {listed(empty)}.")
    for column in columns:
        if column.plain is not None:
            result[column.name] = column.plain[column.codes]
        elif (unit := _unit(column)) is not None:
            mark = decimal or _decimal_mark(column, shown, separator, notes)
            result[column.name] = _values(column, mark, unit, notes)
            if unit:
                units[column.name] = unit
                notes.append(f"The unit {unit!r} is taken off the cells of {column.name!r}.")
        elif (labels := _labels(column, notes)) is not None:
            result[column.name] = labels
    return pd.DataFrame(result, index=body.index)


def _unit(column: Column) -> str | None:
    """The unit of a column of numbers, which may be empty; None if it holds labels."""
    units, words = Counter[str](), []
    for text, number, count in zip(column.texts, column.numbers, column.counts, strict=True):
        if number:
            units[number.unit] += count
        elif text and not marks_a_gap(text):
            words.append(count)
    if sum(words) > units.total() and len(words) >= sum(map(bool, column.numbers)):
        return None
    unit = max(
        units,
        key=lambda unit: (bool(unit) and 2 * units[unit] > units[""], units[unit]),
        default="",
    )
    return unit if sum(units[u] for u in {unit, ""}) >= _AGREEING * units.total() else None


def _decimal_mark(column: Column, shown: Counter[str], separator: str, notes: Notes) -> str:
    """The mark that a column shows, or else the whole file, or else the separator suggests."""
    pairs = zip(column.texts, column.numbers, strict=True)
    if (example := next((text for text, n in pairs if n and n.ambiguous), None)) is None:
        return "."
    written, in_column = "." if "." in example else ",", column.marks()
    if in_column or len(shown) == 1:
        mark = (in_column or shown).most_common(1)[0][0]
        if mark != written and not in_column:
            notes.append(
                f"In {column.name!r}, {example!r} is read as thousands, since other columns have "
                f"a decimal {_MARKS[mark]}. If that is wrong, pass decimal={written!r}."
            )
        return mark
    if not shown and (written == ",") == (separator == ";"):
        return written
    line = column.cells.index[column.cells == example][0]
    raise ValueError(
        f"In line {line} of {column.name!r}, the {_MARKS[written]} in {example!r} may mark "
        "decimals or thousands. Pass decimal='.' or decimal=','."
    )


def _values(column: Column, mark: str, unit: str, notes: Notes) -> np.ndarray:
    values = np.array(
        [
            n.values.get(mark, next(iter(n.values.values())))
            if n and n.unit in (unit, "")
            else np.nan
            for n in column.numbers
        ]
    )
    values[np.isinf(values)] = np.nan
    _note_gaps(column, np.isnan(values), "no number", notes)
    return values[column.codes]


def _note_gaps(column: Column, lost: np.ndarray, reason: str, notes: Notes) -> None:
    cells = column.cells[lost[column.codes] & (column.cells != "")]
    if len(cells):
        notes.append(
            f"{column.name!r} has NaN for {counted(len(cells), 'cell')} with {reason}: "
            f"{listed(cells.unique().tolist())}, at {lines(cells.index.tolist())}."
        )


def _labels(column: Column, notes: Notes) -> Any:
    """A categorical with one spelling of each label; None if the text is no label."""
    texts, counts = [*map(tidied, column.texts)], Counter[str]()
    lost = np.array([not text or marks_a_gap(text) for text in texts])
    for i in np.flatnonzero(~lost):
        counts[texts[i]] += column.counts[i]
    groups = spellings(label for label, _ in counts.most_common())
    usual = {label: group[0] for group in groups for label in group[1:]}
    units = sorted({number.unit for number in column.numbers if number})
    kind = f"numbers in the units {listed(units)}" if len(units) > 1 else "free text"
    dated = 2 * sum(stamp_kind(label) is not None for label in counts) > len(counts)
    if dated or len(counts) - len(usual) > MAX_LABELS:
        notes.append(f"{column.name!r} is left out: it holds {'times' if dated else kind}.")
        return None
    if len(units) > 1:
        notes.append(f"{column.name!r} is read as labels, as it has {kind}.")
    if usual:
        merged = "; ".join(f"{listed(group[1:])} as {group[0]!r}" for group in groups)
        notes.append(f"In {column.name!r}, spellings are merged: {merged}.")
    _note_gaps(column, lost, "no label", notes)
    labels = [None if gap else usual.get(t, t) for t, gap in zip(texts, lost, strict=True)]
    return pd.Categorical(labels)[column.codes]
