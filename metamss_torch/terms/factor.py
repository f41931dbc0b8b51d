"""One factor of a term: a lagged signal, or a function of one."""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .functions import FUNCTIONS

Variable = tuple[str, int]  # a signal's name, and a lag
_NEEDS_QUOTES = re.compile(r'\A[\s"]|\s\Z|\(\s*k\s*[-+)]')
# Inside a function, such a name must be quoted.
LIKE_ARITHMETIC = re.compile(r"[-+(.0-9]|abs\s*\(|k\s*[-+)]|.*\*")


class Applied(NamedTuple):
    """The factor ``function(scale * (signal - shift))``.

    With ``difference``, the signal at its lag is first less the signal one sample earlier.
    """

    name: str
    lag: int
    function: str
    scale: float = 1.0
    shift: float = 0.0
    difference: bool = False

    @property
    def shape(self) -> Applied:
        """The same function of the same signal at lag 0, which stands for it at every lag."""
        return self.at(0)

    def at(self, lag: int) -> Applied:
        """The same function of the same signal at another lag."""
        return tuple.__new__(Applied, (self.name, lag, *self[2:]))  # far quicker than `_replace`

    @property
    def needs_a_positive_signal(self) -> bool:
        """Whether the factor is defined just where its signal is above zero."""
        plain = self.scale > 0 and not (self.shift or self.difference)
        return plain and FUNCTIONS[self.function].positive

    def argument(self, at: Callable[[int], Any]) -> Any:
        """What the function is applied to, given the signal's values ``at`` any lag."""
        signal = at(self.lag) - at(self.lag + 1) if self.difference else at(self.lag)
        return (signal - self.shift) * self.scale

    def value_and_slope(self, at: Callable[[int], Any], maths: Any = np) -> tuple[Any, Any]:
        """The factor, and its derivative by the signal, for NumPy or PyTorch ``maths``."""
        with np.errstate(all="ignore"):
            value, slope = FUNCTIONS[self.function].value_and_slope(maths, self.argument(at))
            return value, slope * self.scale

    def written(
        self, signal: Callable[[str, int], str], number: Callable[[float], str], times: str
    ) -> str:
        """The argument as text, given the spelling of its parts."""
        text, scale, shift = signal(self.name, self.lag), self.scale, self.shift
        if self.difference:
            text += f"-{signal(self.name, self.lag + 1)}"
        elif scale == -1:
            return f"{number(shift) if shift else ''}-{text}"
        if shift:
            text += f"{'-' if shift > 0 else '+'}{number(abs(shift))}"
        if scale == 1:
            return text
        return number(scale) + times + (f"({text})" if shift or self.difference else text)


Factor = Variable | Applied


def canonical_factor(factor: Any) -> Factor:
    """Validate a factor, and return it in its canonical types."""
    name, lag, *more = factor
    if not (isinstance(name, str) and name and isinstance(lag, int | Integral) and int(lag) >= 0):
        raise ValueError(f"A factor is a signal name and a whole lag of 0 or more; got {factor!r}.")
    if not more:
        return str(name), int(lag)
    _, _, function, scale, shift, difference = Applied(*factor)
    if function not in FUNCTIONS:
        raise ValueError(f"{function!r} is not among the functions {list(FUNCTIONS)}.")
    if not (
        all(isinstance(n, float | Real) and math.isfinite(n) for n in (scale, shift)) and scale
    ):
        raise ValueError(f"{function} needs a finite shift, and a finite scale other than 0.")
    return Applied(
        str(name), int(lag), function, float(scale), float(shift) + 0.0, bool(difference)
    )


def variables_in(factor: Factor) -> tuple[Variable, ...]:
    """The lagged signals that a factor reads."""
    name, lag = factor[:2]
    both = isinstance(factor, Applied) and factor.difference
    return ((name, lag), (name, lag + 1)) if both else ((name, lag),)


def value_of(factor: Factor, at: Callable[[int], Any], maths: Any = np) -> Any:
    """A factor's values, given a function ``at`` that returns its signal's values at a lag."""
    return factor.value_and_slope(at, maths)[0] if isinstance(factor, Applied) else at(factor[1])


@functools.lru_cache(maxsize=2**16)
def factor_order(factor: Factor) -> tuple:
    """A factor's sort key: outputs first and noise last, with functions after the plain signals."""
    name, lag, *more = factor
    role = 0 if re.fullmatch(r"y\d*", name) else 2 if re.fullmatch(r"e\d*", name) else 1
    natural = re.sub(r"[0-9]+", lambda n: n[0].zfill(9), name) + "\0" + name
    return bool(more), role, natural, lag, *more


def signal_text(name: str, lag: int, quoted: bool = False) -> str:
    """Write one lagged signal, quoting a name that could be misread."""
    if quoted or _NEEDS_QUOTES.search(name) or not name.isprintable():
        name = json.dumps(name, ensure_ascii=not name.isprintable())
    return f"{name}(k-{lag})" if lag else f"{name}(k)"


def factor_text(factor: Factor) -> str:
    """Write a factor with all its digits."""
    if not isinstance(factor, Applied):
        return signal_text(*factor)
    signal = functools.partial(signal_text, quoted=bool(LIKE_ARITHMETIC.match(factor.name)))
    argument = factor.written(signal, lambda number: repr(number).removesuffix(".0"), "*")
    return f"{factor.function}({argument})"
