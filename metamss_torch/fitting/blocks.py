"""Blocks of time, and a fixed model that is fitted again without each."""

from collections.abc import Sequence

import numpy as np
import torch

from ..records import Records, rows_of
from ..records.limits import Limits
from ..solvers.population import Model
from ..solvers.problem import Problem
from ..solvers.qr import fits_without_each
from ..solvers.refinement import refined
from ..solvers.shooting import Shooting
from ..terms import Equation

FOLDS = 4
_LEAST_ROWS = 4  # in a block


def blocks_of(rows: int, folds: int = FOLDS) -> np.ndarray:
    """The start and stop of each block among the usable rows, shape (folds, 2).

    A short record has fewer blocks, or none if its rows are too few to hold any out.
    """
    count = min(folds, rows // _LEAST_ROWS)
    count = count if count > 1 else 0
    return -(-rows * (np.arange(count)[:, None] + [0, 1]) // max(count, 1))


def fold_models(
    model: Model, records: Records, segments: np.ndarray, blocks: np.ndarray, limits: Limits | None
) -> list[Model]:
    """The model refitted without each block of rows in turn; ``blocks`` has shape (folds, 2).

    It is fitted by least squares, with the records' noise, or else refined within ``limits``.
    """
    coef: list
    if limits is None:
        rows = [rows_of(segments)[start:stop] for start, stop in blocks]
        coef = [
            fits_without_each(equation, records.focus(output), rows) if len(equation) else []
            for output, equation in zip(records.outputs, model, strict=True)
        ]
    else:
        shooting = Shooting.of([Problem(records, segments, max(e.max_lag for e in model), limits)])
        batch = shooting.by_folds(shooting.batch([model]), blocks)
        batch, _ = refined(shooting, batch, torch.ones_like(shooting.spread))
        coef = list(batch.coef.numpy().swapaxes(0, 1))
    return [_with(model, coef, fold) for fold in range(len(blocks))]


def _with(model: Model, coef: Sequence, fold: int) -> Model:
    pairs = zip(model, coef, strict=True)
    return tuple(
        Equation(e.terms, by_fold[fold][: len(e)]) if len(e) else e for e, by_fold in pairs
    )
