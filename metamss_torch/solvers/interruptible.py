"""The Gram matrix of a long record, for a fit that may have to end before it is complete."""

from collections.abc import Callable

import numpy as np
import torch

from ..kernels import Gram
from ..records import Records, rows_of
from ..records.runs import cut
from ..terms import Dictionary
from .gram import gram_of
from .regressors import Rows

_ROWS, _PIECES = 4096, 64  # of the sample that stands in for the record


def interruptible_gram(
    records: Records,
    device: torch.device,
    dictionary: Dictionary,
    segments: np.ndarray,
    n_forced: int,
    stop: Callable[[], bool],
) -> tuple[Gram, np.ndarray]:
    """The Gram matrix and its segments: those given or, after a ``stop``, spread short pieces.

    A stop is ignored if those pieces hold less than half the output's variance, or if included
    terms must be told apart, which may take every row.
    """
    rows, pieces = rows_of(segments), segments
    if len(rows) > 2 * _ROWS and not dictionary.degrees[:n_forced].any():
        pieces = cut(segments, _PIECES)
        pieces[:, 1] = pieces[:, 0] + np.ceil(_ROWS / len(rows) * np.diff(pieces)[:, 0])
    target = records.measured[0]
    may_end = pieces is not segments and 2 * target[rows_of(pieces)].var() > target[rows].var()
    gram = gram_of(Rows.of(records, rows, device), dictionary, lambda: stop() and may_end)
    if int(gram.rows) == len(rows):
        return gram, segments
    return gram_of(Rows.of(records, rows_of(pieces), device), dictionary), pieces
