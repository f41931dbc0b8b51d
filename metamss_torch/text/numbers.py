"""Numbers as people write them: with either decimal mark, grouped digits, and a unit."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

_SPACES = " '\u2019"  # between groups of digits, in any country
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<digits>[.,]?\d(?:[\d.,]|[{_SPACES}](?=\d{{3}}))*)"
    r"(?P<power>[eE][-+]?\d+)?(?P<late>-?) ?"
    r"(?P<unit>(?:[^\W\d]|[%°‰$€£]|(?<= )1/)\S{0,11}(?: ?[CF])?)?"
)


def _written_with(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+"
    return re.compile(rf"(?:{grouped}|\d*)(?:[{mark}]\d*)?")


_FORMS = {".": _written_with(".", ","), ",": _written_with(",", ".")}


class Number(NamedTuple):
    """A cell's value under each decimal mark that it can have, and its unit."""

    values: dict[str, float]
    unit: str

    @property
    def ambiguous(self) -> bool:
        """Whether the decimal mark decides its value, as with 1,234."""
        return len(set(self.values.values())) > 1


def read_number(text: str) -> Number | None:
    """The number in a cell, or None if it holds none.

    >>> read_number("2.000,5 V")
    Number(values={',': 2000.5}, unit='V')
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    if (text := text.strip()).startswith("(") and text.endswith(")"):  # as accountants write
        text = "-" + text[1:-1]
    if (found := _NUMBER.fullmatch(text)) is None:
        return None
    sign, digits, power, late, unit = found.groups("")
    values = {}
    for mark, form in _FORMS.items():
        if form.fullmatch(digits):
            whole, _, fraction = digits.partition(mark)
            whole = whole if whole.isdigit() else re.sub(r"\D", "", whole)
            values[mark] = float(f"{late or sign}{whole}.{fraction}{power}")
    return Number(values, unit) if values else None
