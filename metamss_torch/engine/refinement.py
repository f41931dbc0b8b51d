"""Levenberg-Marquardt on the simulation error, for a whole population at once.

What is minimised is the sum over the outputs of the log of each squared error, so that an
output's units, and how well it can be fitted, do not matter.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices.memory import in_batches
from ..kernels import NormalEquations
from .shooting import Batch, Shooting

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-13, 3e4
_SPREAD = 30.0
# Each step tries these times the last damping. The last, undamped, only shows what is left to gain.
_TRIES, _FACTORS = 3, np.array([1 / _SPREAD, 1, _SPREAD, 0])
_SMALL = 4  # tolerances
EXACT = 1e-22  # a relative squared error below this is rounding
# The most iterations, and the gain that ends them: enough to compare models, and to report one.
ROUGHLY, TO_CONVERGENCE = (15, 1e-3), (40, 1e-5)


def refined(
    shooting: Shooting,
    batch: Batch,
    trust: Tensor | None,
    iterations: int = ROUGHLY[0],
    tolerance: float = ROUGHLY[1],
    stop: Callable[[], bool] = lambda: False,
) -> Batch:
    """Fit each agent's free coefficients on all but its held-out samples.

    With ``trust``, shape (outputs,), the starts are fitted too, and a measured start counts as
    that many residuals. An agent stops once a step gains less than the ``tolerance``.
    """

    def work(*parts: Tensor) -> tuple[Tensor, ...]:
        return _descend(shooting, Batch(*parts), trust, iterations, tolerance, stop)

    outputs, samples = batch.coef.shape[1], shooting.run_data.signals.shape[1]
    columns = batch.columns + 1
    cost = outputs * samples + (batch.starts[0].numel() + 8 * columns) * columns
    coef, starts = in_batches(work, cost, *batch)
    return batch._replace(coef=coef, starts=starts)


def _descend(
    shooting: Shooting,
    batch: Batch,
    trust: Tensor | None,
    iterations: int,
    tolerance: float,
    stop: Callable[[], bool],
) -> tuple[Tensor, Tensor]:
    """The coefficients and the starts. The host steers, by a few numbers for each agent."""
    batch = batch._replace(coef=batch.coef.clone(), starts=batch.starts.clone())
    sizes = batch.free.sum((1, 2)).cpu().numpy()
    floor = EXACT * shooting.rows * shooting.spread.cpu().numpy()
    error, damping = _objective(shooting, batch, trust) + floor, np.full(len(sizes), _FIRST_DAMPING)
    active = np.flatnonzero(np.isfinite(error).all(axis=1))

    def sent(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=batch.coef.device)

    for _ in range(iterations):
        if len(active) == 0 or stop():
            break
        now = batch if len(active) == len(sizes) else batch.take(sent(active))
        dampings = np.maximum(damping[active, None] * _FACTORS, _LEAST_DAMPING)
        weights = sent(1 / error[active])
        equations = shooting.linearised(now, int(sizes[active].max()), weights, trust)
        trials, least = _stepped(now, equations, sent(dampings))
        errors = _objective(shooting, trials, trust).reshape(len(active), _TRIES, -1) + floor
        gains = np.log(error[active]).sum(axis=1, keepdims=True) - np.log(errors).sum(axis=2)
        gain, which = gains.max(axis=1), gains.argmax(axis=1)
        better = np.flatnonzero(gain > 0)
        moved, best = sent(np.array([active[better], _TRIES * better + which[better]]))
        batch.coef[moved], batch.starts[moved] = trials.coef[best], trials.starts[best]
        error[active[better]] = errors[better, which[better]]
        damping[active] *= np.where(gain > 0, _FACTORS[which], _SPREAD**3)
        damping = np.maximum(damping, _LEAST_DAMPING)
        # With these weights the error is one for each output, before the starts are moved.
        promised = error.shape[1] - least.cpu().numpy()
        # A small step that gains what was promised has left nothing for the next.
        left = np.abs(promised - np.maximum(gain, 0) * (promised < _SMALL * tolerance))
        # A small gain under a damping that is still falling says little about the next.
        settled = (gain > 0) & (gain <= tolerance) & (which > 0)
        active = active[(left > tolerance) & ~settled & (damping[active] < _MOST_DAMPING)]
    return batch.coef, batch.starts


def _objective(shooting: Shooting, batch: Batch, trust: Tensor | None) -> np.ndarray:
    """The squared error that each agent minimises, shape (agents, outputs)."""
    error = shooting.run(batch).sse
    if trust is not None:
        error = error.addcmul(
            trust, (batch.starts - shooting.measured_starts).square_().sum((1, 3))
        )
    return np.fmin(error.cpu().numpy(), np.inf)  # NaN becomes infinite


def _stepped(batch: Batch, equations: NormalEquations, dampings: Tensor) -> tuple[Batch, Tensor]:
    """Every agent after a step at each damping but the last, and its least error in reach."""
    products, start_moves = equations
    curvature, slope = products[:, None, :-1, :-1], products[:, None, :-1, -1:]
    ridge = (dampings[..., None] * curvature.diagonal(dim1=2, dim2=3)).clamp_(min=1e-300)
    factor, failed = torch.linalg.cholesky_ex(torch.diag_embed(ridge).add_(curvature))
    steps = torch.cholesky_solve(slope, factor)[..., 0].masked_fill_(failed[..., None] > 0, 0.0)
    least = products[:, -1, -1] - (steps.nan_to_num_(0.0, 0.0, 0.0) @ slope[:, 0]).amax((1, 2))
    trials, steps = batch.repeated(_TRIES), pad(steps[:, :_TRIES], (1, 0))
    # Each coefficient's column, counted from 1. A fixed one reads the zero before them.
    place = trials.free.flatten(1).cumsum(1).mul_(trials.free.flatten(1))
    trials.coef.add_(steps.flatten(0, 1).gather(1, place).view_as(trials.coef))
    if start_moves.numel():
        weights = torch.cat([steps[..., 1:], (-1 - dampings[:, :_TRIES, None]).reciprocal_()], 2)
        trials.starts.sub_((weights @ start_moves.flatten(1, 2).mT).view_as(trials.starts))
    return trials, least
