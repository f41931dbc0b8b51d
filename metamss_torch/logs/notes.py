"""Phrases for the notes on what reading a log has changed."""

from collections.abc import Sequence
from typing import Any

Notes = list[str]  # sentences, which end in one warning
_LISTED, _LONGEST = 4, 40


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[Any]) -> str:
    """The first few items as a phrase. Text is quoted, and cut short."""
    shown = [repr(a[:_LONGEST]) if isinstance(a, str) else str(a) for a in items[:_LISTED]]
    return ", ".join(shown) + f" and {len(items) - _LISTED:,} more" * (len(items) > _LISTED)


def lines(numbers: Sequence[int]) -> str:
    """Line numbers as a phrase, as in "line 3" and "lines 3, 7"."""
    return f"line{'s' * (len(numbers) > 1)} {listed(sorted(numbers))}"
