"""One product of lagged signals and of functions of them."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from .factor import (
    Applied,
    Factor,
    Variable,
    canonical_factor,
    factor_order,
    factor_text,
    variables_in,
)
from .parsing import read_factors


@dataclass(frozen=True, repr=False)
class Term:
    """A product of lagged signals, and of functions of them. Terms compare and hash by value.

    Parameters
    ----------
    factors : tuple of (signal name, lag)
        Repeated for powers, and empty for the constant. They are kept in one canonical order.
        A function is a named tuple ``(name, lag, function, scale, shift, difference)``.

    Examples
    --------
    >>> term = Term.parse("x1(k-2) * y(k-2) * x1(k-2)")
    >>> print(term)
    y(k-2)*x1(k-2)^2
    >>> term.factors
    (('y', 2), ('x1', 2), ('x1', 2))
    >>> Term.parse("abs(y(k-1)) * y(k-1)")
    Term.parse('y(k-1)*abs(y(k-1))')
    """

    factors: tuple[Factor, ...] = ()

    def __post_init__(self) -> None:
        factors = sorted(map(canonical_factor, self.factors), key=factor_order)
        object.__setattr__(self, "factors", tuple(factors))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.factors)

    def __getstate__(self) -> dict[str, object]:
        return {"factors": self.factors}  # another process hashes text differently

    @classmethod
    def parse(cls, text: str | Term) -> Term:
        """Read a term as ``str`` writes it: ``y(k-2)*x1(k-2)^2``, ``x1(k)`` or ``1``."""
        if isinstance(text, Term):
            return text
        if not isinstance(text, str):
            raise TypeError(f"A term is text such as 'y(k-1)*x1(k-2)^2'; got {text!r}.")
        return cls(() if text.strip() == "1" else read_factors(text))

    @property
    def degree(self) -> int:
        """The number of factors."""
        return len(self.factors)

    @functools.cached_property
    def functions(self) -> tuple[Applied, ...]:
        """The factors that apply a function."""
        return tuple(factor for factor in self.factors if isinstance(factor, Applied))

    @functools.cached_property
    def linear(self) -> bool:
        """Whether the term is the constant or one lagged signal."""
        return len(self.factors) < 2 and not self.functions

    @functools.cached_property
    def variables(self) -> tuple[Variable, ...]:
        """Each signal and lag that the factors read."""
        return tuple(variable for factor in self.factors for variable in variables_in(factor))

    @functools.cached_property
    def max_lag(self) -> int:
        """The longest lag among the factors."""
        return max((lag for _, lag in self.variables), default=0)

    def with_functions(self, change: Callable[[Applied], Applied]) -> Term:
        """The term with a change made to each factor that applies a function."""
        factors = tuple([change(f) if isinstance(f, Applied) else f for f in self.factors])
        return self if factors == self.factors else term_of(factors)

    def __str__(self) -> str:
        parts = [
            factor_text(factor) + (f"^{power}" if power > 1 else "")
            for factor, power in Counter(self.factors).items()
        ]
        return "*".join(parts) or "1"

    def __repr__(self) -> str:
        return f"Term.parse({str(self)!r})"

    def __lt__(self, other: Term) -> bool:
        return self.order < other.order

    @functools.cached_property
    def order(self) -> tuple:
        """What terms are sorted by: the simplest come first."""
        return len(self.factors), len(self.functions), *map(factor_order, self.factors)


# For factors that other terms have checked. Checking and ordering them takes a while.
term_of = functools.lru_cache(maxsize=2**15)(Term)
