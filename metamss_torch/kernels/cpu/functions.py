"""Functions of signals, as more rows of a kernel's window.

Each distinct one is computed once for a sample, however many lags and terms read it.
"""

from typing import Any

import numpy as np

from ...terms.functions import FUNCTIONS
from .lanes import inlined, kernel, part


def _either(number: int, formula: Any, otherwise: Any) -> Any:
    compiled = inlined(formula)

    def choose(kind: float, v: float) -> tuple[float, float]:
        return compiled(np, v) if kind == number else otherwise(kind, v)

    return inlined(choose)


@inlined
def _value_and_slope(kind: float, v: float) -> tuple[float, float]:
    return np.nan, np.nan


for _number, _function in enumerate(FUNCTIONS.values(), 1):
    _value_and_slope = _either(_number, _function.value_and_slope, _value_and_slope)


@kernel
def _most_functions(numbers: np.ndarray) -> int:
    most = 0
    for a in range(len(numbers)):
        count = 0
        for i in range(0, numbers.shape[1], 4):
            count += numbers[a, i] != 0
        most = max(most, count)
    return most


def most_functions(functions: np.ndarray) -> int:
    """The most factors that apply a function in any agent."""
    return _most_functions(functions.reshape(len(functions), -1)) if functions.size else 0


@part
def extent(signal: np.ndarray, lag: np.ndarray, functions: np.ndarray) -> tuple[int, int]:
    """The longest lag that one agent reads, and one past the last signal that it does."""
    (outputs, terms, degree), reach = signal.shape, 0
    count = outputs
    for o in range(outputs):
        for j in range(terms):
            for d in range(degree):
                if signal[o, j, d] >= 0:
                    older = functions.size > 0 and functions[o, j, d, 3] != 0
                    reach, count = max(reach, lag[o, j, d] + older), max(count, signal[o, j, d] + 1)
    return reach, count


@part
def find_or_add(function: np.ndarray, signal: int, table: np.ndarray, count: int) -> int:
    """Find a function's row among the first ``count`` of a table, or put it in the next row.

    A row is the contract's four numbers, and then the signal.
    """
    for i in range(count):
        same = table[i, 4] == signal
        for c in range(4):
            same &= table[i, c] == function[c]
        if same:
            return i
    for c in range(4):
        table[count, c] = function[c]
    table[count, 4] = signal
    return count


@part
def alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tables list the same functions."""
    same = len(first) == len(second)
    for i in range(len(first) if same else 0):
        for c in range(5):
            same &= first[i, c] == second[i, c]
    return same


@inlined
def applied(function: np.ndarray, now: float, before: float) -> tuple[float, float]:
    """A function's value and its slope by the signal, from the signal's last two samples."""
    signal = now - before if function[3] else now
    value, slope = _value_and_slope(function[0], (signal - function[2]) * function[1])
    return value, slope * function[1]


@part
def in_lanes(
    function: np.ndarray, window: np.ndarray, row: int, first: int, last: int, lanes: int
) -> None:
    """Write a function's values to a row of a window, (rows, time, lanes), in the lanes in use."""
    source = window[int(function[4])]
    for t in range(first, last):
        for lane in range(lanes):
            window[row, t, lane] = applied(function, source[t, lane], source[t - 1, lane])[0]


@part
def with_slopes(table: np.ndarray, window: np.ndarray, first_row: int) -> None:
    """Fill two rows of a window, shape (rows, time), for each function: its value and slope."""
    for i in range(len(table)):
        source, row = window[int(table[i, 4])], first_row + 2 * i
        for t in range(window.shape[1]):
            window[row, t], window[row + 1, t] = applied(table[i], source[t], source[t - 1])
