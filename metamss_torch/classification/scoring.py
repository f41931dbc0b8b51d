"""Fit and score: each structure's loss on blocks of time that its coefficients have not seen."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ..search import centring
from ..search.validation import count_folds, fold_of
from ..terms import Term
from .fitter import Fitter
from .proposals import Search, residuals


class Trial(NamedTuple):
    """A structure, and how it did."""

    search: Search
    terms: tuple[Term, ...]
    cost: np.ndarray  # (2,): of its linear terms, and of its products
    deviance: float  # twice the mean weighted log loss
    residual: np.ndarray  # (rows,): in time order
    odds: np.ndarray | None  # (samples,): held-out log-odds

    @property
    def varies(self) -> bool:
        """Whether it is more than a constant."""
        return any(term.factors for term in self.terms)


def held_out(search: Search, validate: bool) -> list[Trial]:
    """Score a search's structures. Where no block can be held out, the training loss stands in."""
    candidates, fitter, structures = search.candidates, search.fitter, search.structures
    target, weight = fitter.labels
    logits = fitter.logits(fitter.fit(structures))
    blocks = _blocks(fitter) if validate else []
    for block in blocks:
        rest = replace(fitter, labels=fitter.labels._replace(weight=weight * ~block))
        logits = torch.where(block, fitter.logits(rest.fit(structures)), logits)
    losses = binary_cross_entropy_with_logits(logits, target.expand_as(logits), reduction="none")
    deviances = (2 * losses @ weight / len(weight)).nan_to_num(torch.inf).tolist()
    in_time = np.argsort(fitter.order)
    errors = residuals(fitter, logits)
    odds = np.full((len(structures), candidates.records.signals.shape[1]), np.nan)
    if blocks:
        unseen = logits.masked_fill(~torch.stack(blocks).any(0), torch.nan)
        odds[:, candidates.rows] = unseen.cpu().numpy()[:, in_time]
    constant = np.array([centring.CONSTANT_COST * bool(search.offsets), 0])
    return [
        Trial(
            search,
            terms,
            candidates.costs_of(terms) + constant,
            deviances[i],
            errors[i],
            odds[i] if blocks else None,
        )
        for i, terms in enumerate(candidates.terms(structures))
    ]


def _blocks(fitter: Fitter) -> list[Tensor]:
    """Masks of the blocks that can be held out, which are those that leave both classes."""
    target, rows = fitter.labels.target, len(fitter.order)
    fold = torch.as_tensor(fold_of(rows)[fitter.order], device=target.device)
    masks = [fold == k for k in range(count_folds(rows))]
    return [mask for mask in masks if 0 < target[~mask].mean() < 1]
