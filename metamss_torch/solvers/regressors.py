"""The regressor matrix, described to the kernels a block of rows at a time and never held whole."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import CPU
from ..kernels import Regressors
from ..records import Records
from ..terms import Dictionary
from ..terms.factor import value_of

BLOCK = 8192  # rows, after which a fit may stop


def with_function_rows(
    signals: np.ndarray, dictionary: Dictionary
) -> tuple[np.ndarray, np.ndarray]:
    """The signals with a row for each function that the terms apply, at whatever lag.

    Also returns the dictionary's variables as rows of the result and lags, shape (variables, 2).
    """
    if not dictionary.functions:
        return signals, dictionary.variables
    variables, factors = dictionary.variables.copy(), dictionary.factors
    used = np.unique(factors[factors >= dictionary.n_plain])
    shapes = [dictionary.functions[i].shape for i in (used - dictionary.n_plain).tolist()]
    rows = {shape: i for i, shape in enumerate(dict.fromkeys(shapes), len(signals))}
    variables[used, 0] = [rows[shape] for shape in shapes]
    named = dict(zip(dictionary.names, signals, strict=False))
    values = [value_of(f, functools.partial(_delayed, named[f.name])) for f in rows]
    return np.vstack([signals, *values]), variables


def _delayed(signal: np.ndarray, lag: int) -> np.ndarray:
    return np.roll(signal, lag) if lag else signal  # no row reads the samples that wrap round


class Rows(NamedTuple):
    """Samples at which terms are fitted to the first signal."""

    signals: np.ndarray  # (signals, samples)
    samples: np.ndarray  # (rows,), in increasing order
    weight: np.ndarray | None = None  # (samples,)
    device: torch.device = CPU

    @classmethod
    def of(cls, records: Records, samples: np.ndarray, device: torch.device = CPU) -> Rows:
        """The rows at these samples of the records, with their weights."""
        return cls(records.signals, samples, records.weight, device)

    def blocks(self, dictionary: Dictionary, size: int = 0) -> Iterator[Regressors]:
        """Yield the terms and then the target, ``size`` rows at a time, with the signals read."""
        factors: list[Tensor] = []
        for first in range(0, len(self.samples), size := size or BLOCK):
            rows = self.samples[first : first + size]
            start = max(rows[0] - dictionary.max_lag, 0)
            signals, variables = with_function_rows(
                self.signals[:, start : rows[-1] + 1], dictionary
            )
            if not factors:  # the blocks share them
                table = np.empty((2, len(dictionary) + 1, dictionary.factors.shape[1]), np.int64)
                table[:, :-1] = variables.T[:, dictionary.factors]
                table[0, -1], table[1, -1], table[0, -1, 0] = -1, 0, 0
                factors += map(self._sent, table)
            weights = None if self.weight is None else self._sent(self.weight[rows])
            yield Regressors(
                self._sent(signals), factors[0], factors[1], self._sent(rows - start), weights
            )

    def _sent(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), device=self.device)
