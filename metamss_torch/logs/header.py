"""Finding a table's names and units among the lines above its data."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np

from ..text.labels import marks_a_gap, tidied
from ..text.numbers import read_number
from ..text.stamps import stamp_kind
from .notes import Notes, lines, listed

_TOP = 500  # lines, of which the later half is data
_TITLE = 16  # lines with numbers that may stand above the header
_UNIT = re.compile(
    r"[\[(].*[\])]|-|.*[%°℃µ²³/].*|[kmMu]?(?:[VAWKsgmJN]|Pa|Hz|Wh|bar)|deg ?[CF]?|[CFhlL]|min|sec"
    r"|(?i:deg ?[CF]|degrees?|percent|(?:volt|amp|watt|second)s?)|TS|RN"
    r"|rpm|rad|psi|ppm|Nm|[yYmMdDhHsS]{2,4}(?:[-.:/ ]+[yYmMdDhHsS]{2,4})+"
)


def _kind(text: str) -> str:
    if not text or marks_a_gap(text):
        return "gap"
    if stamp_kind(text):
        return "stamp"
    return "number" if read_number(text) else "word"


def split_header(cells: Any, separator: str, notes: Notes) -> tuple[Any, dict[str, str]]:
    """The rows of data under their columns' names, and the units that a row gives for them."""
    kinds = cells[:_TOP].map(_kind).to_numpy()
    first = _first_of_data(kinds)
    above, body = cells[:first].map(tidied), cells[first:]
    used = (body != "").any().to_numpy()
    header = _header(above.loc[:, used], kinds[:first, used])
    names, units = [""] * cells.shape[1], dict[str, str]()
    if header is not None:
        names = above.loc[header].tolist()
        names[0] = names[0].removeprefix("# ")
        _check_width(body, names, header)
        _check_order(body, names)
        if separator == " " and names[-1] and not used[-1]:
            raise ValueError(
                f"Line {header} has more names than the rows have cells. Where spaces part the "
                "columns, a name with a space needs quotes."
            )
    unnamed = [i for i, name in enumerate(names) if not name and used[i]]
    kept = [bool(name) or is_used for name, is_used in zip(names, used, strict=True)]
    names = _distinct([name or f"column {i + 1}" for i, name in enumerate(names)], notes)
    left = [line for line in above.index if line != header]
    if header is None:
        notes.append(
            f"No header is found, so the columns are {listed([names[i] for i in unnamed])}."
        )
    elif below := [line for line in left if line > header]:
        row = above.loc[line := max(below, key=lambda line: _share_of_units(above.loc[line]))]
        units = {name: unit.strip("[]()") for name, unit in zip(names, row, strict=True) if unit}
        notes.append(f"Line {line} is taken for units, which are in attrs['units'].")
        left.remove(line)
    if left:
        title = next(cell for cell in above.loc[left[0]] if cell)
        notes.append(f"Above the data, {lines(left)} ({listed([title])}) is left out.")
    return body.set_axis(names, axis=1).loc[:, kept], units


def _first_of_data(kinds: np.ndarray) -> int:
    """The position of the first row of data: the first whose cells are like the later rows'."""
    later = kinds[len(kinds) // 2 :]
    stamps, numbers, words = ((later == kind).sum(axis=0) for kind in ("stamp", "number", "word"))
    if 2 * stamps.max() >= len(later):
        alike = kinds[:, stamps.argmax()] == "stamp"
    else:
        numeric = kinds[:, numbers > words]
        alike = (numeric == "number").sum(axis=1) > (numeric == "word").sum(axis=1)
    # A title may have dates or numbers too, but it lacks readings, or has words in their place.
    read = alike & ((kinds[:, numbers > words] == "number").any(axis=1) | ~(numbers > words).any())
    if not read.any():
        raise ValueError("It has no rows of numbers.")
    first = np.flatnonzero(read)[:_TITLE]
    first = first[(kinds[first][:, numbers + stamps > words] != "word").all(axis=1).argmax()]
    return int(np.flatnonzero(~np.append(False, alike)[: first + 1])[-1])


def _share_of_units(row: Any) -> float:
    return float(np.mean([_UNIT.fullmatch(cell) is not None for cell in row if cell]))


def _header(above: Any, kinds: np.ndarray) -> int | None:
    """The line of names: one that spans the data, is no row of units, and has the most words."""
    ranks = {
        line: (_share_of_units(row) <= 0.5, (kind == "word").sum(), row.nunique(), line)
        for (line, row), kind in zip(above.iterrows(), kinds, strict=True)
        if 2 * (row != "").sum() >= len(row) and (kind == "word").any()
    }
    return max(ranks, key=ranks.__getitem__, default=None)


def _check_width(body: Any, names: list[str], header: int) -> None:
    """Refuse cells past the last name that shift the others, as unquoted decimal commas do."""
    last = max(i for i, name in enumerate(names) if name)
    beyond = body.iloc[:, last + 1 :]
    numeric = beyond[(beyond != "").any(axis=1)].map(lambda cell: _kind(cell) == "number")
    if numeric.any(axis=None):
        raise ValueError(
            f"Line {numeric.any(axis=1).idxmax()} has more numbers than the header in line "
            f"{header} has names, so it is unclear which is which. Name every column, and save "
            "numbers that have a comma with another separator, or in quotes."
        )


def _check_order(body: Any, names: list[str]) -> None:
    """Refuse a header that comes again with its names in other places."""
    again = body[body.iloc[:, 0].isin([name for name in names if name])]
    moved = (again.isin([name for name in names if name]) & (again != names)).sum(axis=1) > 1
    if moved.any():
        raise ValueError(
            f"Line {moved.idxmax()} repeats the header with the columns in another order. Save the "
            "parts as files of their own."
        )


def _distinct(names: list[str], notes: Notes) -> list[str]:
    counts, seen, result = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} {seen[name]}" in counts:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    if renamed := [new for new, old in zip(result, names, strict=True) if new != old]:
        notes.append(f"Columns that share a name are numbered: {listed(renamed)}.")
    return result
