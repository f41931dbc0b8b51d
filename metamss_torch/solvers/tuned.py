"""The scales and shifts inside functions, as more columns of a refinement.

A number's sensitivity is a finite difference of those of the terms that hold it. So each such term
gets a nudged copy, at a coefficient of zero, and a basis takes their columns to the number's.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import NormalEquations, dot_products
from .shooting import Batch

_NUDGE = 1e-3
_FARTHEST = 0.5  # that a step moves a number, as the linearisation holds only nearby


class Tuned(NamedTuple):
    """The tuned numbers in agents of one output. Their columns follow the coefficients'."""

    # (agents, numbers, terms, degree, 2): what one unit adds to a factor's log scale and its shift
    moves: Tensor
    bounds: Tensor  # (agents, terms, degree, 2, 2): the least and the most scale, and shift
    pairs: Tensor  # (agents, pairs, 2): a number and a term that holds it; then -1

    def widened(self, batch: Batch) -> Batch:
        """The agents with a nudged copy of a term for each pair."""
        (number, term), agent = self.pairs.unbind(2), _counted(batch.coef)[:, None]
        signal, lag, functions = (
            p[agent, 0, term] for p in (batch.signal, batch.lag, batch.functions)
        )
        functions = _moved(functions, _NUDGE * self.moves[agent, number, term])
        more = {"coef": 0.0 * batch.coef[agent, 0, term], "signal": signal, "lag": lag}
        more |= {"functions": functions, "free": number >= 0}
        wider = {k: torch.cat([getattr(batch, k), part[:, None]], 2) for k, part in more.items()}
        return batch._replace(**wider)

    def reduced(self, batch: Batch, wide: NormalEquations) -> NormalEquations:
        """The equations of the `widened` agents, with the numbers in place of the copies."""
        (number, term), agent = self.pairs.unbind(2), _counted(batch.coef)[:, None]
        size, width = batch.free.sum(2), wide.products.shape[1]
        rows = width - term.shape[1] + self.moves.shape[1]
        column, row = (torch.arange(n, device=size.device) for n in (width, rows))
        basis = ((row[:, None] == column) & (column < size[..., None])).double()
        slope = batch.coef[agent, 0, term].where(number >= 0, 0.0) / _NUDGE
        copy = size + torch.arange(term.shape[1], device=size.device)
        change = (column == copy[..., None]).double() - (column == term[..., None]).double()
        owner = (row[:, None] == (size + number)[:, None]).double()
        basis += dot_products(owner, (slope[..., None] * change).mT)
        basis[:, -1, -1] = 1
        products = dot_products(basis, dot_products(basis, wide.products))
        starts = dot_products(basis, wide.starts.flatten(1, 2)).mT
        return NormalEquations(products, starts.unflatten(1, wide.starts.shape[1:3]))

    def stepped(self, batch: Batch, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Steps, (agents, tries, columns), cut short if need be; and the functions after each."""
        numbers = batch.free.sum(2)[..., None] + _counted(self.moves[0])
        own = steps.gather(2, numbers.expand(-1, steps.shape[1], -1))
        share = (_FARTHEST / own.abs().amax(2, keepdim=True)).clamp_(max=1)
        # Small dampings hardly shorten a step that overshoots, so each try is half the one before.
        share /= 2 ** _counted(steps[0])[:, None]
        moves = (own * share) @ self.moves.flatten(2)  # of which one at most is not zero
        functions = _moved(batch.functions, moves.unflatten(2, self.moves.shape[2:]))
        functions[..., 1:3].clamp_(*self.bounds[:, None].unbind(5))
        return steps * share, functions.flatten(0, 1)[:, None]


def _counted(rows: Tensor) -> Tensor:
    return torch.arange(len(rows), device=rows.device)


def _moved(functions: Tensor, moves: Tensor) -> Tensor:
    """Factors' functions, (..., 4), after moves of their log scales and shifts, (..., 2)."""
    # Unlike `exp`, this gives the same bits at any place in a tensor; and it is as good a step.
    factor = (2 + moves[..., :1]) / (2 - moves[..., :1])
    return functions * pad(factor, (1, 2), value=1.0) + pad(moves[..., 1:], (2, 1))
