"""The regressor matrix, described to the kernels a block of rows at a time and never held whole."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices.memory import CPU
from ..kernels import Regressors
from ..kernels.contract import ABSENT
from ..records import Records
from ..terms import Dictionary
from ..terms.factor import value_of
from .ragged import stacked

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
    """One search's terms, and the samples at which they are fitted to its first signal."""

    signals: np.ndarray  # (signals, samples)
    samples: np.ndarray  # (rows,), in increasing order
    dictionary: Dictionary
    weight: np.ndarray | None = None  # (samples,)

    @classmethod
    def of(cls, records: Records, samples: np.ndarray, dictionary: Dictionary) -> Rows:
        """The terms at these samples of the records, with their weights."""
        return cls(records.signals, samples, dictionary, records.weight)

    def take(self, index: np.ndarray) -> Rows:
        """The same rows of only some terms."""
        return self._replace(dictionary=self.dictionary.take(index))

    def block(self, part: slice) -> tuple[np.ndarray, ...]:
        """The signals that some rows read, the rows among those, their weights and variables."""
        rows = self.samples[part]
        start, stop = (max(rows[0] - self.dictionary.max_lag, 0), rows[-1]) if len(rows) else (0, 0)
        signals, variables = with_function_rows(self.signals[:, start : stop + 1], self.dictionary)
        weights = np.ones(len(rows)) if self.weight is None else self.weight[rows]
        return signals, rows - start, weights, variables


def blocks(each: Sequence[Rows], device: torch.device = CPU, size: int = 0) -> Iterator[Regressors]:
    """Yield each search's terms, padded, and last its target; ``size`` rows at a time."""
    weighted, factors = any(own.weight is not None for own in each), list[Tensor]()
    for first in range(0, max(len(own.samples) for own in each), size := size or BLOCK):
        parts = (own.block(slice(first, first + size)) for own in each)
        signals, rows, weights, variables = zip(*parts, strict=True)
        if not factors:  # the blocks share them
            factors += (torch.as_tensor(part, device=device) for part in _factors(each, variables))
        data = stacked(signals), stacked(rows, -1), *([stacked(weights)] if weighted else [])
        values, *rest = (torch.as_tensor(part, device=device) for part in data)
        yield Regressors(values, factors[0], factors[1], *rest)


def _factors(each: Sequence[Rows], variables: Sequence[np.ndarray]) -> np.ndarray:
    """Each factor's signal and lag, shape (2, searches, terms + 1, degree)."""
    shapes = [own.dictionary.factors.shape for own in each]
    terms, degree = map(max, zip(*shapes, strict=True))
    table = np.zeros((2, len(each), terms + 1, degree), np.int64)
    table[0] = -1
    for i, (own, (count, width)) in enumerate(zip(each, shapes, strict=True)):
        table[:, i, :count, :width] = variables[i].T[:, own.dictionary.factors]
        table[0, i, count:, 0] = ABSENT
    table[0, :, -1, 0] = 0
    return table
