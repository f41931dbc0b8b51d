"""Logistic regression for a whole population, by Newton's method or first by minibatch SGD.

Wald tests hold only at the optimum, so Newton's method always finishes the fit, and supplies the
covariance. An agent stops once it has converged, so its result does not depend on the others.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..kernels.contract import ROW_BLOCK, Design, Labels
from .cholesky import ridged_cholesky

# A charge on the mean squared logit. It is negligible unless the classes are separable, and
# then it keeps the coefficients finite.
RIDGE = 1e-3
_BATCH, _EPOCHS, _NEWTON_STEPS = 1024, 3, 40
_SETTLED = 0.25  # an epoch's RMS change of the logits, as a share of their size
TO_COMPARE, TO_REPORT = 0.3, 1e-9  # the deviance that the last Newton step may remove


class LogisticFit(NamedTuple):
    """Each agent's maximum likelihood fit."""

    beta: Tensor  # (agents, terms)
    covariance: Tensor  # (agents, terms, terms)
    deviance: Tensor  # (agents,)


def in_whole_blocks(rows: Tensor) -> Tensor:
    """Pad the last axis with zeros to a multiple of `ROW_BLOCK`, as the kernels need."""
    return pad(rows, (0, -rows.shape[-1] % ROW_BLOCK)).contiguous()


def logits(design: Tensor, beta: Tensor) -> Tensor:
    """The log-odds, shape (agents, rows), from a design of shape (agents, terms, rows)."""
    return (beta[:, None] @ design)[:, 0]


def sgd_fit(
    design: Tensor, target: Tensor, weight: Tensor, inverse: Tensor, beta: Tensor
) -> Tensor:
    """Minibatch SGD from the warm start ``beta``, shape (agents, terms), on shuffled rows.

    The ``target`` and the ``weight`` have shape (agents, rows).

    Gradients are scaled by each agent's ``inverse`` Gram matrix, so the columns' units and
    correlations do not matter, and by the mean curvature of the loss.
    """
    _, terms, rows = design.shape
    parts = max(1, rows // max(_BATCH, 16 * terms))
    batches = list(zip(*(t.tensor_split(parts, -1) for t in (design, target, weight)), strict=True))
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
        if not moving.any():
            break
    return beta


def newton_fit(
    design: Design, labels: Labels, rows: Tensor, beta: Tensor, tolerance: float = TO_COMPARE
) -> LogisticFit:
    """Fit by Newton's method from ``beta``, on each search's real ``rows``. Padding stays at 0."""
    agents, terms = beta.shape
    identity = torch.eye(terms, dtype=beta.dtype, device=beta.device)
    fit = LogisticFit(
        beta.clone(), identity.repeat(agents, 1, 1), beta.new_full((agents,), torch.inf)
    )
    agent = torch.arange(agents, device=beta.device)
    anchor, least = torch.zeros_like(beta), fit.deviance.clone()  # the best point so far
    for turn in range(_NEWTON_STEPS):
        products = kernels.newton_equations(design, labels, beta, RIDGE / rows.double())
        hessian, slope, deviance = products[:, :-1, :-1], products[:, :-1, -1:], products[:, -1, -1]
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        diagonal += 1e-14 * diagonal + (diagonal == 0)
        factor = ridged_cholesky(hessian)
        step = torch.cholesky_solve(slope, factor)[..., 0]
        gain = torch.linalg.vecdot(step, slope[..., 0])
        better = (deviance <= least + 1e-9) & gain.isfinite()
        least, anchor = deviance.where(better, least), beta.where(better[:, None], anchor)
        # A step that overshot is halved.
        beta = (beta + step).where(better[:, None], (beta + anchor) / 2)
        close = better & (gain < tolerance)
        if turn == _NEWTON_STEPS - 1:  # those that never settled keep their best
            beta, gain, close = anchor, torch.zeros_like(gain), least.isfinite()
        if len(done := close.nonzero()[:, 0]):
            finished, left = agent[done], (~close).nonzero()[:, 0]
            fit.beta[finished], fit.deviance[finished] = beta[done], (least - gain)[done]
            fit.covariance[finished] = torch.cholesky_solve(identity, factor[done])
            if len(left) == 0:
                break
            design = design.take(left)
            agent, beta, anchor, least = (t[left] for t in (agent, beta, anchor, least))
    return fit
