"""Errors and warnings for data that were probably read or passed wrongly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..alerts import warn
from ..text.labels import marks_a_gap, spellings
from ..text.numbers import read_number
from ..text.stamps import stamp_kind

STACK = "If these are separate records, stack them with np.concatenate, and pass their lengths."
_SAMPLE = 1000  # cells
_WIDE = 5  # outputs: fewer are too few samples for a record
_ROWS_EACH = {False: 4, True: 50}  # for each output of an array, and of a list
_REMEDIES = {
    "dates or times": "Make them the index, as read_log does.",
    "numbers written as text": "Convert them, as read_log does with decimal commas and units.",
}


def _looks_like(texts: Sequence[str]) -> str | None:
    """The kind of value that most of these texts hold (dates or numbers), or None for labels."""
    for kind, read in zip(_REMEDIES, (stamp_kind, read_number), strict=True):
        if 2 * sum(read(text) is not None for text in texts) > len(texts):
            return kind
    return None


def text_error(raw: np.ndarray, what: str) -> ValueError:
    """The error for an array that holds text. It names a cell, and the remedy."""
    cells = [cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in raw.flat]
    texts = {i: str(cell) for i, cell in enumerate(cells) if isinstance(cell, str)}
    odd = [i for i, text in texts.items() if not _is_plain(text)]
    words = [i for i in odd[:_SAMPLE] if read_number(texts[i]) is None]
    kind = _looks_like([texts[i] for i in odd[:_SAMPLE]]) if odd else "numbers written as text"
    place = (words if kind is None else odd or [*texts])[0]
    row, *column = np.unravel_index(place, raw.shape or (1,))
    if kind is not None:
        remedy = f"They look like {kind}. {_REMEDIES[kind]}"
    elif len(odd) == len(cells):
        remedy = "Drop it or, if it is an input's labels, give it a frame's dtype 'category'."
    elif odd[-1] < raw.size // len(raw):
        remedy = "If that row holds units or names, skip it, as read_log does."
    else:
        remedy = "Put NaN there, as read_log and pandas.to_numeric(errors='coerce') do."
    where = f"row {row}" + "".join(f", column {number}" for number in column[:1])
    return ValueError(f"{what} holds text, not numbers: {texts[place][:60]!r} at {where}. {remedy}")


def _is_plain(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def warn_of_labels(labels: Sequence[Any], what: str, column: Any, numbered: bool = False) -> None:
    """Warn if a column's labels look like something else. Classes may well be ``numbered``."""
    texts = [label for label in labels if isinstance(label, str)]
    if groups := spellings(texts):
        warn(
            f"{what} has labels that differ only in spelling, and each is taken apart: "
            f"{'; '.join(', '.join(map(repr, group)) for group in groups)}. Merge them, as "
            "read_log and .str.strip().str.lower() do."
        )
    if hasattr(getattr(column, "dtype", None), "categories"):
        return
    keep = "If they are labels, give the column the dtype 'category'."
    if not numbered and (kind := _looks_like(texts)):
        warn(
            f"{what} is taken for {len(labels)} labels, but they look like {kind}, such as "
            f"{texts[-1]!r}. {_REMEDIES[kind]} {keep}"
        )
    elif len(texts) > 2 and (marks := [t for t in texts if marks_a_gap(t) or not t.strip()]):
        warn(f"{what} has the labels {marks}, which look like gaps. Put NaN there. {keep}")


def check_rows_are_samples(y: Any, shape: tuple[int, ...], inputs: int | None) -> None:
    """Refuse outputs of this shape if their rows are more likely records than samples."""
    (rows, width), listed = shape, isinstance(y, list | tuple)
    if width < _WIDE or inputs not in (None, width) or hasattr(y, "columns"):
        return
    message = f"y is read as {rows:,} samples of {width:,} outputs"
    if rows < _ROWS_EACH[listed] * width:
        raise ValueError(f"{message}. {STACK} If they are outputs, pass them in a frame.")
    if listed:
        warn(f"{message}. {STACK} If they are outputs, pass an array or a frame.")
