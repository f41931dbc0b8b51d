"""Logistic regression for a whole population: minibatch SGD, then a Newton finish.

SGD gets close cheaply. Wald tests hold only at the optimum, so Newton's method finishes the fit
and supplies the covariance. An agent stops moving once it has converged, so its result does not
depend on the others.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .device import can_peek

# A charge on the mean squared logit. It is negligible unless the classes are separable, and
# then it keeps the coefficients finite.
RIDGE = 1e-3
_BATCH, _EPOCHS, _NEWTON_STEPS = 1024, 3, 40
_LONG = 8192
_SETTLED = 0.25  # an epoch's RMS change of the logits, as a share of their size
_CONVERGED = 0.3  # the deviance that the last Newton step may remove


class Labels(NamedTuple):
    """What is fitted. Rows must be in shuffled order, as each minibatch is a slice."""

    target: Tensor  # (rows,): 0 or 1
    weight: Tensor  # (rows,), with mean 1


class LogisticFit(NamedTuple):
    """Each agent's maximum likelihood fit."""

    beta: Tensor  # (agents, terms)
    covariance: Tensor  # (agents, terms, terms)
    deviance: Tensor  # (agents,)


def logits(design: Tensor, beta: Tensor) -> Tensor:
    """Shape (agents, rows), from a design of shape (agents, terms, rows)."""
    return (beta[:, None] @ design)[:, 0]


def descend(design: Tensor, labels: Labels, inverse: Tensor, beta: Tensor) -> Tensor:
    """Minibatch SGD from the warm start ``beta``, shape (agents, terms).

    Gradients are scaled by each agent's ``inverse`` Gram matrix, so the columns' units and
    correlations do not matter, and by the mean curvature of the loss.
    """
    _, terms, rows = design.shape
    parts = max(1, rows // max(_BATCH, 16 * terms))
    batches = list(zip(*(t.tensor_split(parts, -1) for t in (design, *labels)), strict=True))
    moving, step = beta.new_ones(len(beta), 1), 0
    for _ in range(_EPOCHS):
        before = beta
        for columns, target, weight in batches:
            chance = logits(columns, beta).sigmoid()
            curvature = (weight * chance * (1 - chance)).mean(1, keepdim=True).clamp(min=0.02)
            gradient = (weight * (target - chance))[:, None] @ columns.mT
            step += 1
            rate = parts * 2 / (1 + step)
            beta = beta + moving * rate / curvature * (gradient @ inverse)[:, 0]
        change, size = (logits(batches[0][0], b).square().mean(1) for b in (beta - before, beta))
        moving = moving * (change > _SETTLED**2 * (1 + size))[:, None]
        if can_peek(beta.device) and not moving.any():
            break
    return beta


def finish(
    design: Tensor, labels: Labels, beta: Tensor, tolerance: float = _CONVERGED
) -> LogisticFit:
    """Newton's method from ``beta``. Columns of zeros are padding, and keep a zero coefficient."""
    agents, terms, rows = design.shape
    target, weight = labels
    identity = torch.eye(terms, dtype=beta.dtype, device=beta.device)
    least, anchor = beta.new_full((agents,), torch.inf), torch.zeros_like(beta)
    fit = LogisticFit(beta, identity.expand(agents, -1, -1), least)
    going = torch.ones_like(least, dtype=torch.bool)
    scratch = torch.empty_like(design)
    for turn in range(_NEWTON_STEPS):
        logit = logits(design, beta)
        chance, pull = logit.sigmoid(), RIDGE / rows * logit
        other = 1 - chance
        # The log loss, with one logarithm that cannot overflow.
        loss = logit.clamp(min=0).addcmul_(target, logit, value=-1) - chance.maximum(other).log_()
        deviance = 2 * loss @ weight + (pull * logit).sum(1)
        gradient = (weight * (target - chance) - pull)[:, None] @ design.mT
        # On a long record, a share of the rows gives the first step's curvature well enough.
        seen = rows // 8 if turn == 0 and rows >= _LONG else rows
        curvature = (weight[:seen] * chance[:, :seen] * other[:, :seen] + RIDGE / rows)[:, None]
        weighted = torch.mul(design[..., :seen], curvature, out=scratch[..., :seen])
        hessian = weighted @ design[..., :seen].mT * (rows / seen)
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        diagonal += 1e-14 * diagonal + (diagonal == 0)
        root = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(hessian).L, identity, upper=False
        )
        covariance = root.mT @ root
        step = (gradient @ covariance)[:, 0]
        gain = (step * gradient[:, 0]).sum(1)
        better = going & (deviance <= least + 1e-9) & gain.isfinite()
        close = better & (gain < tolerance) & (seen == rows)
        fit = LogisticFit(
            torch.where(better[:, None], beta + close[:, None] * step, fit.beta),
            torch.where(better[:, None, None], covariance, fit.covariance),
            torch.where(better, deviance - close * gain, fit.deviance),
        )
        least, anchor = (
            torch.where(better, deviance, least),
            torch.where(better[:, None], beta, anchor),
        )
        # A step that overshot is halved.
        beta, going = torch.where(better[:, None], beta + step, (beta + anchor) / 2), going & ~close
        if not going.any():
            break
    return fit
