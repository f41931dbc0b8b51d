"""One product of lagged signals, and its text form."""

from __future__ import annotations

import functools
import json
import re
from collections import Counter
from dataclasses import dataclass
from numbers import Integral

MAX_DEGREE = 20

Factor = tuple[str, int]

_LAG = r"\(\s*k\s*(?:-\s*(?P<lag>[0-9]+)\s*)?\)"
# Every factor ends in "(k-n)", so a name may hold "*" or brackets without quotes.
_FACTOR = re.compile(
    rf'\s*(?P<name>"(?:[^"\\]|\\.)*"|(?:(?!\(\s*k\s*[-+)]).)+?)\s*{_LAG}'
    r"(?:\s*\^\s*(?P<power>[0-9]+))?\s*(?P<more>\*|\Z)"
)
_NEEDS_QUOTES = re.compile(r'\A[\s"]|\s\Z|\(\s*k\s*[-+)]')


@functools.lru_cache(maxsize=2**16)
def _factor_order(factor: Factor) -> tuple[int, str, int]:
    name, lag = factor
    # The field writes outputs first and noise last.
    role = 0 if re.fullmatch(r"y\d*", name) else 2 if re.fullmatch(r"e\d*", name) else 1
    return role, re.sub(r"[0-9]+", lambda n: n[0].zfill(9), name) + "\0" + name, lag


@functools.lru_cache(maxsize=2**16)
def _term_order(factors: tuple[Factor, ...]) -> tuple:
    return len(factors), *map(_factor_order, factors)


def signal_text(name: str, lag: int) -> str:
    """Write one lagged signal, quoting a name that could be misread."""
    if _NEEDS_QUOTES.search(name) or not name.isprintable():
        name = json.dumps(name, ensure_ascii=not name.isprintable())
    return f"{name}(k-{lag})" if lag else f"{name}(k)"


@dataclass(frozen=True, repr=False)
class Term:
    """A product of lagged signals. Terms compare and hash by value.

    Parameters
    ----------
    factors : tuple of (signal name, lag)
        Repeated for powers, and empty for the constant. They are kept in one canonical order.

    Examples
    --------
    >>> term = Term.parse("x1(k-2) * y(k-2) * x1(k-2)")
    >>> print(term)
    y(k-2)*x1(k-2)^2
    >>> term.factors
    (('y', 2), ('x1', 2), ('x1', 2))
    """

    factors: tuple[Factor, ...] = ()

    def __post_init__(self) -> None:
        for name, lag in self.factors:
            if not (isinstance(name, str) and name and isinstance(lag, Integral) and lag >= 0):
                raise ValueError(
                    f"A factor is a signal name and a whole lag of 0 or more; got {(name, lag)!r}."
                )
        factors = [(str(name), int(lag)) for name, lag in self.factors]
        object.__setattr__(self, "factors", tuple(sorted(factors, key=_factor_order)))

    @classmethod
    def parse(cls, text: str | Term) -> Term:
        """Read a term as ``str`` writes it: ``y(k-2)*x1(k-2)^2``, ``x1(k)`` or ``1``."""
        if isinstance(text, Term):
            return text
        if not isinstance(text, str):
            raise TypeError(f"A term is text such as 'y(k-1)*x1(k-2)^2'; got {text!r}.")
        if text.strip() == "1":
            return cls()
        factors: list[Factor] = []
        position = 0
        while found := _FACTOR.match(text, position):
            name, power = found["name"], int(found["power"] or 1)
            if power < 1 or len(factors) + power > MAX_DEGREE:
                raise ValueError(
                    f"Powers start at 1 and add up to at most {MAX_DEGREE}; got {text!r}."
                )
            if re.fullmatch(r'"(?:[^"\\]|\\.)*"', name):
                name = json.loads(name)
            factors += [(name, int(found["lag"] or 0))] * power
            if not found["more"]:
                return cls(tuple(factors))
            position = found.end()
        raise ValueError(
            f"Cannot read the term {text!r}. Terms look like 'y(k-1)*x1(k-2)^2', 'x1(k)' or '1'."
        )

    @property
    def degree(self) -> int:
        """The number of factors."""
        return len(self.factors)

    @property
    def max_lag(self) -> int:
        """The longest lag among the factors."""
        return max((lag for _, lag in self.factors), default=0)

    def __str__(self) -> str:
        parts = [
            signal_text(*factor) + (f"^{power}" if power > 1 else "")
            for factor, power in Counter(self.factors).items()
        ]
        return "*".join(parts) or "1"

    def __repr__(self) -> str:
        return f"Term.parse({str(self)!r})"

    def __lt__(self, other: Term) -> bool:
        return _term_order(self.factors) < _term_order(other.factors)
