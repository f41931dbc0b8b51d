"""From a CSV, TSV or xlsx file to its cells, as text."""

from __future__ import annotations

import csv
import io
import json
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from .notes import Notes, listed

MAX_BYTES, MAX_CELLS = 200_000_000, 30_000_000
_SEPARATORS = "\t;|,"  # a comma may be a decimal mark, so it comes last
_SAMPLE = 200  # lines
_TOO_LARGE = "Split it, or read it with pandas and pass that frame to fit."


def read_cells(path: Any, encoding: str | None, sheet: Any, notes: Notes) -> tuple[Any, str]:
    """A frame of text without blank rows, indexed by line number; and the separator, if any."""
    data = _content(path)
    if isinstance(data, bytes) and data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old .xls workbook, or has a password. Save it as xlsx or CSV.")
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        cells, separator = _sheet(data, sheet, notes), ""
    else:
        cells, separator = _table(data if isinstance(data, str) else _text(data, encoding, notes))
    cells = cells.fillna("").map(str.strip).astype(object)
    cells.index += 1
    filled = (cells != "").to_numpy()
    return cells.loc[filled.any(axis=1), filled.any(axis=0)], separator


def _content(path: Any) -> bytes | str:
    if hasattr(path, "read"):
        data = path.read(MAX_BYTES + 1)
    elif isinstance(path, str | os.PathLike):
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    else:
        raise TypeError(f"path must be a file's name or an open file; got {type(path).__name__}.")
    if len(data) > MAX_BYTES:
        raise ValueError(f"It is past the limit of {MAX_BYTES // 10**6} MB. {_TOO_LARGE}")
    return data


def _text(data: bytes, encoding: str | None, notes: Notes) -> str:
    # Detectors of code pages misread a file of digits with one degree sign, so none is used.
    try:
        return data.decode(encoding or json.detect_encoding(data))
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"encoding={encoding!r} does not fit it: {error}.") from None
    text = data.decode("cp1252", "replace")
    if odd := re.search(r"[^\x00-\x7f]{3,}|\ufffd", text):
        notes.append(
            f"It is not Unicode, and is read as Western European, which gives {listed([odd[0]])}. "
            "If that is wrong, pass encoding, such as 'cp1251' or 'gbk'."
        )
    return text


def _table(text: str) -> tuple[Any, str]:
    text = re.sub(r"\r\n?", "\n", text.replace("\x00", "").lstrip("\ufeff"))
    rows = text.split("\n")
    if not (filled := [row for row in rows if row.strip()]):
        raise ValueError("It is empty.")
    separator = _separator(filled[:: -(-len(filled) // _SAMPLE)])
    if separator == " ":  # NumPy marks its header as a comment; a unit belongs to its name
        text = re.sub(
            r"(?<=\w) +(?=[\[(][^\W\d]|[\[(][%°])", "\xa0", re.sub(r"(?m)^[#%] +", "", text)
        )
    width = 1 + max(row.count(separator) if separator != " " else len(row.split()) for row in rows)
    if width * len(rows) > MAX_CELLS:
        raise ValueError(f"It is past the limit of {MAX_CELLS:,} cells. {_TOO_LARGE}")
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"It is not a table, or has an unclosed quote. {error}") from None
    return cells, separator


def _separator(rows: list[str]) -> str:
    """The first separator that splits the later lines. Earlier ones may be a long title."""
    rows = [row[: csv.field_size_limit() - 1] for row in rows[len(rows) // 2 :]]
    for separator in _SEPARATORS:
        split = [len(next(csv.reader([row.strip(" ")], delimiter=separator))) > 1 for row in rows]
        if 2 * sum(split) >= len(rows):
            return separator
    return " " if 2 * sum(len(row.split()) > 1 for row in rows) > len(rows) else "\t"


def _sheet(data: bytes, sheet: Any, notes: Notes) -> Any:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES:
            raise ValueError(f"Unpacked, it is past the limit of {MAX_BYTES // 10**6} MB.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it lacks
            options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
            sheets = pd.read_excel(io.BytesIO(data), None if sheet is None else [sheet], **options)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"It is a zip file, but no whole xlsx workbook: {error}") from None
    name = max(sheets, key=lambda name: len(sheets[name]))
    if others := [other for other in sheets if other != name and len(sheets[other]) > 1]:
        notes.append(f"The longest sheet, {name!r}, is read. Pass sheet to read {listed(others)}.")
    if sheets[name].empty:
        raise ValueError("It is empty.")
    return sheets[name].map(_as_text)


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        # A fourth decimal shows that the point does not part thousands.
        return "#N/A" if value != value else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)
