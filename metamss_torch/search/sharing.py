"""What the searches of several settings share: their rows, and their Gram matrices."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from ..engine.gram import Gram
from ..engine.regressors import regressor_blocks
from ..records import Records, rows_of
from ..terms import Dictionary

_KEPT = 32  # matrices


def variables_of(names: Sequence[str], each: Iterable[Mapping[str, Sequence[int]]]) -> np.ndarray:
    """Every (signal, lag) in any of these lags by name, after the number one; (variables, 2)."""
    pairs = {(names.index(name), lag) for lags in each for name in lags for lag in lags[name]}
    return np.array([(-1, 0), *sorted(pairs)])


class _Entry(NamedTuple):
    records: Records
    places: dict[tuple, int]
    gram: Gram
    segments: np.ndarray


@dataclass(frozen=True, eq=False)
class Shared:
    """The lags of all the settings, and the Gram matrices that have been built for them."""

    lags: Sequence[Mapping[str, Sequence[int]]]
    _entries: deque[_Entry] = field(default_factory=lambda: deque(maxlen=_KEPT))

    def segments(self, records: Records) -> np.ndarray:
        """The rows at which every setting can be fitted, so that their errors compare."""
        known = [{n: own[n] for n in own if n in records.names} for own in self.lags]
        return records.segments(variables_of(records.names, known))

    def find(self, records: Records, dictionary: Dictionary) -> tuple[Gram, np.ndarray] | None:
        """These terms' matrix and its segments, if they are part of an earlier one.

        A fold's matrix is the whole one less that of its held-out block.
        """
        keys = dictionary.products(dictionary.factors)
        read = np.union1d(0, dictionary.signal.clip(min=0))
        for entry in self._entries:
            if (
                entry.records.names == records.names
                and all(key in entry.places for key in keys)
                and np.array_equal(entry.records.signals[read], records.signals[read], True)
            ):
                break
        else:
            return None
        device, rows = entry.gram.rhs.device, rows_of(entry.segments)
        gram = entry.gram.take(torch.tensor([entry.places[key] for key in keys], device=device))
        if records.held_out == (0, 0):
            return gram, entry.segments
        segments, signals = self.segments(records), torch.as_tensor(records.signals, device=device)
        block = np.setdiff1d(rows, rows_of(segments), assume_unique=True)
        blocks = regressor_blocks(signals, dictionary, block, records.roots(block))
        return gram.without(Gram.from_blocks(blocks)), segments

    def add(
        self, records: Records, dictionary: Dictionary, gram: Gram, segments: np.ndarray
    ) -> None:
        """Keep a matrix of all the rows, unless it reads noise, whose estimate keeps changing."""
        if records.held_out == (0, 0) and not dictionary.reads(records.noise).any():
            places = {key: i for i, key in enumerate(dictionary.products(dictionary.factors))}
            self._entries.append(_Entry(records, places, gram, segments))
