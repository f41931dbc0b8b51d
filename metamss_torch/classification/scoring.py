"""Fit and score: each structure's loss on blocks of time that its coefficients have not seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from ..engine.logistic import TO_REPORT
from ..equations.validation import blocks_of
from ..search import centring
from ..terms import Equation
from .fitter import Fitter
from .proposals import Search, residuals


class Trial(NamedTuple):
    """A structure, and how it did."""

    search: Search
    equation: Equation  # fitted to all the rows
    cost: np.ndarray  # (2,): of its linear terms, and of its products
    deviance: float  # twice the mean weighted log loss
    residual: np.ndarray  # (rows,): in time order
    odds: np.ndarray | None  # (samples,): held-out log-odds
    setting: int = 0  # the index of the setting that proposed it

    @property
    def varies(self) -> bool:
        """Whether it is more than a constant."""
        return bool(self.equation.signals)


def held_out(search: Search, folds: int, only_best: bool) -> list[Trial]:
    """Score a search's structures: all of them, or with ``only_best`` the first.

    Where no block can be held out, the training loss stands in.
    """
    candidates, fitter = search.candidates, search.fitter
    structures = search.structures[: 1 if only_best else None]
    target, weight, fit = fitter.target, fitter.weight, fitter.fit(structures, TO_REPORT)
    blocks, place = _blocks(fitter, folds), fitter.labels.place[: len(target)]
    beta, fold = fit.beta[:, None], torch.zeros_like(place, dtype=torch.int64)
    if blocks:
        beta = torch.cat([beta, fitter.without(fit, structures.new_tensor(blocks))], 1)
    for k, (start, stop) in enumerate(blocks):
        fold.masked_fill_((start <= place) & (place < stop), k + 1)
    logits = fitter.logits(fit.structures, beta).gather(1, fold.expand(len(beta), 1, -1))[:, 0]
    losses = binary_cross_entropy_with_logits(logits, target.expand_as(logits), reduction="none")
    deviances = (2 * losses @ weight / len(weight)).nan_to_num(torch.inf).tolist()
    errors = residuals(fitter, logits)
    odds = np.full((len(structures), candidates.records.signals.shape[1]), np.nan)
    if blocks:
        unseen = logits.masked_fill(fold == 0, torch.nan)
        odds[:, candidates.rows] = fitter.in_time_order(unseen)
    constant = np.array([centring.CONSTANT_COST * bool(search.offsets), 0])
    coef = fit.beta * fitter.scale[fit.structures]
    return [
        Trial(
            search,
            equation,
            candidates.costs_of(equation.terms) + constant,
            deviances[i],
            errors[i],
            odds[i] if blocks else None,
        )
        for i, equation in enumerate(candidates.equations(fit.structures, coef))
    ]


def _blocks(fitter: Fitter, folds: int) -> list[list[int]]:
    """The start and stop of the blocks that can be held out: those that leave both classes."""
    target = fitter.in_time_order(fitter.target)
    blocks = blocks_of(len(target), folds).tolist()
    return [block for block in blocks if np.ptp(np.delete(target, slice(*block)))]
