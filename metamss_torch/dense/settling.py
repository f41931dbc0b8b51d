"""Keeping dense models quiet where their data say nothing: out of band, and in the long run."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..solvers.pool import Proposals
from ..solvers.ragged import joined, stacked, taken
from ..solvers.refiner import Refiner
from ..solvers.shooting import Batch
from .strides import Strided

_CHARGE = 0.01  # of the squared error, for a linear term that is as large as its output
_DAMPED = (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3, 8e-3, 1.6e-2)  # added to every pole's decay in a step
_DOUBLINGS = 15  # a start must have shrunk after two to this power of steps


def charges_of(views: Sequence[Strided], device: torch.device) -> Tensor:
    """A squared linear coefficient's cost as a share of the error, (searches, outputs, signals).

    Large coefficients that cancel would give a model huge gains at frequencies that its data do
    not excite.
    """
    variances = (np.square([*view.spreads.values()]) for view in views)
    ratios = [own / own[: len(views[0].source.outputs), None] for own in variances]
    return _CHARGE * torch.as_tensor(stacked(ratios), device=device)


def by_term(charges: Tensor, batch: Batch) -> Tensor:
    """Values like `charges_of` at each linear term, and else zero; (agents, outputs, terms)."""
    linear = ((batch.signal >= 0).sum(3) == 1) & (batch.functions[..., 0] == 0).all(3)
    return charges[batch.search].gather(2, batch.signal.amax(3).clamp(min=0)) * linear


def made_to_settle(
    refiner: Refiner, best: Proposals, effort: tuple[int, float]
) -> tuple[Refiner, Proposals]:
    """Each search's model, damped and refined again if small motions in it do not die out.

    A run of finite length gains from a mode that grows slowly, and cannot show where that ends.
    The refiner that is returned gives such a model an infinite error.
    """
    refiner = replace(refiner, admits=functools.partial(_settles, refiner.shooting.layout.depth))
    unsettled = ~_settles(refiner.shooting.layout.depth, refiner.batch(best))
    if len(rows := unsettled.nonzero()[:, 0]) == 0:
        return refiner, best
    tries = taken(best, rows.repeat_interleave(len(_DAMPED)))
    batch, radii = refiner.batch(tries), 1 - best.coef.new_tensor(_DAMPED).repeat(len(rows))
    # To scale each lag by a power of one radius draws every pole in by that.
    tries.coef.mul_(radii[:, None, None] ** (batch.lag.amax(3) * _fed_back(batch)))
    damped = refiner.refined(refiner.best(refiner.simulated(tries)), effort)
    both = joined([taken(best, ~unsettled), damped])
    return refiner, taken(both, both.search.argsort())


def _fed_back(batch: Batch) -> Tensor:
    """Which terms are one output or a function of one, shape (agents, outputs, terms)."""
    return ((batch.signal >= 0).sum(3) == 1) & (batch.signal.amax(3) < batch.coef.shape[1])


def _settles(order: int, batch: Batch) -> Tensor:
    """Whether small motions about the means die out in each agent, shape (agents,).

    The only function may be ``tanh``, and no lag is over ``order``.
    """
    (agents, outputs, _), (signal, factor) = batch.coef.shape, batch.signal.max(3, keepdim=True)
    slopes = batch.coef * _fed_back(batch)
    if batch.functions.numel():
        kind, scale = (batch.functions[..., i].gather(3, factor)[..., 0] for i in (0, 1))
        slopes *= scale.where(kind > 0, 1.0)
    size = order * outputs
    places = ((batch.lag.gather(3, factor) - 1) * outputs + signal)[..., 0].clamp(0, size - 1)
    power = slopes.new_ones(agents, size - outputs).diag_embed(-outputs)
    power[:, :outputs] = slopes.new_zeros(agents, outputs, size).scatter_add_(2, places, slopes)
    for _ in range(_DOUBLINGS):
        power = power @ power
        power *= power.abs() > 1e-100  # a CPU is very slow with numbers that underflow
    return power.abs().amax((1, 2)) < 1
