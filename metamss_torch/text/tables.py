"""Rows of text as a table: plain, in HTML, or through pandas. The first row is the header."""

from __future__ import annotations

import html
from types import ModuleType


def text_table(rows: list[list[str]]) -> str:
    """Rows as a plain text table, with all columns but the first aligned right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]])


def escaped(text: str) -> str:
    """Text escaped for HTML, and against a notebook's typesetting of mathematics."""
    # Notebooks typeset whatever stands between dollar signs, unless each is in its own element.
    return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_table(rows: list[list[str]]) -> str:
    """Rows as an HTML table, with the first row as its header."""

    def line(row: list[str], tag: str) -> str:
        first = f'<{tag} style="text-align:left">{escaped(row[0])}</{tag}>'
        return f"<tr>{first}{''.join(f'<{tag}>{escaped(c)}</{tag}>' for c in row[1:])}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def pandas_for(feature: str) -> ModuleType:
    """Import pandas, or raise an error that names the feature that needs it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{feature} needs pandas: install the 'frames' extra.") from error
    return pandas
