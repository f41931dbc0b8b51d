"""Labels, and the marks that stand for a missing value."""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = re.compile(
    r"#\S*[!?]|#+|#?n[./]?[av]\.?|[-+]?(?:nan|inf|infinity)|nat|null|<na>|unavailable|unknown|[-\u2013\u2014?]+",
    re.IGNORECASE,
)


def marks_a_gap(text: str) -> bool:
    """Whether a cell says that there is no value, as ``#N/A`` and ``unavailable`` do."""
    return _MISSING.fullmatch(text.strip()) is not None


def tidied(text: str) -> str:
    """A text with single spaces inside it and none around it, and with composed accents."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def spellings(labels: Iterable[str]) -> list[list[str]]:
    """The groups of labels that differ only in case, spacing or a last stop, in the given order."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold()
        groups.setdefault(" ".join(plain.replace("_", " ").split()).rstrip("."), []).append(label)
    return [group for group in groups.values() if len(group) > 1]
