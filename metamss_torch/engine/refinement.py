"""Levenberg-Marquardt on the simulation error, for a whole population at once.

What is minimised is the sum over the outputs of the log of each squared error, so that an
output's units, and how well it can be fitted, do not matter.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .device import in_batches
from .shooting import Batch, Shooting

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-14, 1e3
_SPREAD = 30.0  # each step tries the last damping, and this many times less and more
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
    """Fit each agent's free coefficients on all but its held-out fold.

    With ``trust``, shape (outputs,), the starts are fitted too, and a measured start counts as
    that many residuals. An agent stops once a step gains less than the ``tolerance``.
    """

    def work(*parts: Tensor) -> tuple[Tensor, ...]:
        return _descend(shooting, Batch(*parts), trust, iterations, tolerance, stop)

    outputs, columns = batch.coef.shape[1], int(batch.free.sum((1, 2)).max()) + 1
    cost = 6 * outputs * len(shooting.fold) + (batch.starts[0].numel() + 8 * columns) * columns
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
    batch = batch._replace(coef=batch.coef.clone(), starts=batch.starts.clone())
    trace, error = _measured(shooting, batch, trust)
    damping = error.new_full((len(error),), _FIRST_DAMPING)
    factors = damping.new_tensor([1 / _SPREAD, 1, _SPREAD])
    active = (error < 1e250).all(1).nonzero()[:, 0]
    for _ in range(iterations):
        if len(active) == 0 or stop():
            break
        now, dampings = batch.take(active), damping[active, None] * factors
        trials, promised = _steps(shooting, now, trace[active], error[active], trust, dampings)
        traces, errors = _measured(shooting, trials, trust)
        after, which = errors.log().sum(1).view(len(active), -1).min(1)
        best = which + len(factors) * torch.arange(len(active), device=which.device)
        gain = error[active].log().sum(1) - after
        moved, best = active[gain > 0], best[gain > 0]
        batch.coef[moved], batch.starts[moved] = trials.coef[best], trials.starts[best]
        trace[moved], error[moved] = traces[best], errors[best]
        chosen = torch.where(gain > 0, factors[which], _SPREAD**3)
        damping[active] = (damping[active] * chosen).clamp(min=_LEAST_DAMPING * _SPREAD)
        # A small gain under a damping that is still falling says little about the next.
        searching = (gain <= 0) | (which == 0)
        going = (promised > tolerance) & ((gain > tolerance) | searching)
        active = active[going & (damping[active] < _MOST_DAMPING * _SPREAD)]
    return batch.coef, batch.starts


def _measured(shooting: Shooting, batch: Batch, trust: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each agent's trace, and the squared error that it minimises, shape (agents, outputs)."""
    trace = shooting.run(batch)
    error = shooting.squared_errors(trace).mul_(shooting.fitted_rows(batch)[:, None]).sum(2)
    if trust is not None:
        error += trust * (batch.starts - shooting.measured_starts).square().sum((1, 3))
    return trace, error.nan_to_num(1e300) + EXACT * shooting.rows * shooting.spread


def _steps(
    shooting: Shooting,
    batch: Batch,
    trace: Tensor,
    error: Tensor,
    trust: Tensor | None,
    dampings: Tensor,
) -> tuple[Batch, Tensor]:
    """Every agent after a step at each of its dampings, and what an undamped one would gain."""
    agents, tries = dampings.shape
    each = None if trust is None else trust.expand_as(error)
    products, start_moves = shooting.linearised(batch, trace, error.rsqrt(), each)
    lengths = products.diagonal(dim1=1, dim2=2)[:, :-1].sqrt()
    scale = torch.where(lengths > 0, 1 / lengths, 0.0)
    unit, slope = products[:, :-1, :-1] * scale[:, None] * scale[..., None], products[:, -1, :-1]
    ridges = torch.cat([dampings, dampings.new_full((agents, 1), _LEAST_DAMPING * _SPREAD)], 1)
    damped = unit[:, None].repeat(1, tries + 1, 1, 1)
    damped.diagonal(dim1=2, dim2=3).add_(ridges[..., None])
    factor, failed = torch.linalg.cholesky_ex(damped)
    steps = torch.cholesky_solve((slope * scale)[:, None, :, None], factor)[..., 0] * scale[:, None]
    steps = steps.masked_fill(failed[..., None] > 0, 0.0).nan_to_num(0.0, 0.0, 0.0)
    # With these weights the error is one for each output, before the starts are moved.
    promised = error.shape[1] - products[:, -1, -1] + (steps @ slope[..., None]).amax((1, 2))
    steps = steps[:, :-1]
    trials = batch.take(torch.arange(agents, device=steps.device).repeat_interleave(tries))
    used = torch.arange(steps.shape[2], device=steps.device) < trials.free.sum((1, 2))[:, None]
    trials.coef[trials.free] += steps.flatten(0, 1)[used]
    if trust is not None:
        weights = torch.cat([-steps, 1 / (1 + dampings[..., None])], 2)
        trials.starts.add_(
            torch.einsum("apsc,atc->atps", start_moves, weights).reshape_as(trials.starts)
        )
    return trials, promised
