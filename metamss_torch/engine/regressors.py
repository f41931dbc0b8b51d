"""The regressor matrix, made one block of rows at a time and never held whole."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import cache_budget
from ..kernels.contract import products_of
from ..terms import Dictionary
from ..terms.factor import value_of

_SPEEDUP = 32  # a matrix product is about this much faster, for each sum, than forming a term


def derived(signals: Tensor, dictionary: Dictionary, used: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The signals with a row for each function that some variables apply, at whatever lag.

    Also returns those variables as rows of the result and lags, shape (variables, 2).
    """
    variables, applying = dictionary.variables[used], used >= dictionary.n_plain
    if not applying.any():
        return signals, variables
    shapes = [dictionary.functions[i].shape for i in used[applying] - dictionary.n_plain]
    rows = {shape: i for i, shape in enumerate(dict.fromkeys(shapes), len(signals))}
    variables[applying, 0] = [rows[shape] for shape in shapes]
    own = dict(zip(dictionary.names, signals, strict=False))
    values = [value_of(f, functools.partial(_delayed, own[f.name]), torch) for f in rows]
    return torch.vstack([signals, *values]), variables


def _delayed(signal: Tensor, lag: int) -> Tensor:
    return signal.roll(lag) if lag else signal  # no row reads the samples that wrap round


def regressor_blocks(
    signals: Tensor, dictionary: Dictionary, rows: np.ndarray, roots: np.ndarray | None = None
) -> Iterator[Tensor]:
    """Yield each term's values, then the first signal's, shape (terms + 1, rows in the block).

    Each row is multiplied by the root of its weight, shape (rows,), if those are given.
    """
    device = signals.device
    used, factors = np.unique(dictionary.factors, return_inverse=True)
    signals, variables = derived(signals, dictionary, used)
    # Variable 0 is the number one and variable 1 the target, which makes the target one more term.
    variables = np.vstack([[-1, 0], [0, 0], variables])
    degree = dictionary.factors.shape[1]
    table = np.vstack([factors.reshape(-1, degree) + 2, [1] + [0] * (degree - 1)])
    columns = torch.as_tensor(table, device=device)
    flat = torch.cat([signals, torch.ones_like(signals[:1])]).flatten()
    starts = (variables[:, 0] % (len(signals) + 1)) * signals.shape[1] - variables[:, 1]
    offsets = torch.as_tensor(starts, device=device)
    size = max(256, cache_budget(device) // (2 * (len(table) + len(variables))))
    for first in range(0, len(rows), size):
        block = rows[first : first + size]
        if (np.diff(block) == 1).all():  # each variable is then one slice
            values = flat.unfold(0, len(block), 1)[offsets + int(block[0])]
        else:
            values = flat.take(offsets[:, None] + torch.as_tensor(block, device=device))
        products = products_of(values, columns)
        yield products if roots is None else products * flat.new_tensor(roots[first : first + size])


class TermSums:
    """Weighted sums of many terms over rows, without forming the terms.

    Each is a shorter term times one variable, and the shorter ones are far fewer. So one matrix
    product of those with the weighted variables gives every sum. Terms that share too little for
    that are formed after all, a few at a time.
    """

    def __init__(self, factors: np.ndarray, device: torch.device) -> None:
        """``factors`` has shape (terms, degree), and variable 0 is the number one."""
        heads = np.pad(factors, ((0, 0), (int(factors.shape[1] == 1), 0)))[:, :-1]
        heads, head = np.unique(heads, axis=0, return_inverse=True)
        self._shared = len(heads) * factors.max() <= _SPEEDUP * len(factors)
        parts = heads if self._shared else factors, head.reshape(-1), factors[:, -1]
        self._heads, self._head, self._last = (torch.as_tensor(a, device=device) for a in parts)

    def __call__(self, values: Tensor, weight: Tensor) -> Tensor:
        """The sums, shape (terms,), from the variables' values, shape (variables, rows)."""
        weighted = (values * weight).T if self._shared else weight
        size = max(64, cache_budget(values.device) // len(weight))
        table = torch.cat([products_of(values, own) @ weighted for own in self._heads.split(size)])
        return table[self._head, self._last] if self._shared else table
