"""Levenberg-Marquardt on the simulation error, for a whole population at once.

What is minimised is the sum over the outputs of the log of each squared error, so that an
output's units, and how well it can be fitted, do not matter.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices.memory import in_batches
from .shooting import Batch, Shooting

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-13, 3e4
PR=0.004
_SPREAD = 30.0
# Each step tries these times the last damping. The last, undamped, only shows what is left to gain.
_TRIES, _FACTORS = 3, (1 / _SPREAD, 1, _SPREAD, 0)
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

    outputs, samples = batch.coef.shape[1], shooting.course.signals.shape[1]
    columns, states = batch.columns + 1, batch.starts[0, 0].numel()
    # A CPU holds only a block of each Jacobian at a time.
    held = 1 if batch.coef.is_cpu else 3 * (columns + states)
    cost = held * outputs * samples + (batch.starts[0].numel() + 8 * columns) * columns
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
    """The coefficients and the starts. Agents leave the batch as they converge."""
    coef, starts, floor = (
        batch.coef.clone(),
        batch.starts.clone(),
        EXACT * shooting.rows * shooting.spread,
    )
    error = _objective(shooting, batch, trust) + floor
    agents, damping = (
        torch.arange(len(coef), device=coef.device),
        torch.full_like(error[:, :1], _FIRST_DAMPING),
    )
    going, factors = error.isfinite().all(1), error.new_tensor(_FACTORS)
    trials = None
    for _ in range(iterations):
        left = going.nonzero()[:, 0]
        if len(left) == 0 or stop():
            break
        if trials is None or len(left) < len(agents):
            batch, agents, error, damping = (
                batch.take(left),
                agents[left],
                error[left],
                damping[left],
            )
            trials, columns = batch.repeated(_TRIES), batch.columns
            # Each coefficient's column. A fixed one reads the last, where the step is zero.
            place = torch.where(batch.free.flatten(1), batch.free.flatten(1).cumsum(1) - 1, columns)
            place, row = (
                place[:, None].expand(-1, _TRIES + 1, -1),
                torch.arange(len(left), device=left.device),
            )
        dampings = (damping * factors).clamp(min=_LEAST_DAMPING)
        products, start_moves = shooting.linearised(batch, columns, error.reciprocal(), trust)
        steps, least = _steps(products, dampings)
        # With these weights the error is one for each output, before the starts are moved.
        promised = error.shape[1] - least
        coefs = batch.coef[:, None] + steps.gather(2, place).unflatten(2, coef.shape[1:])
        trials = trials._replace(coef=coefs[:, :_TRIES].flatten(0, 1))
        if trust is not None:
            steps[..., -1] = -1 / (1 + dampings)
            moves = (steps[:, :_TRIES] @ start_moves.flatten(1, 2).mT).unflatten(
                2, starts.shape[1:]
            )
            trials = trials._replace(starts=(batch.starts[:, None] - moves).flatten(0, 1))
        errors = (_objective(shooting, trials, trust) + floor).unflatten(0, (-1, _TRIES))
        gain, which = (error[:, None] / errors).log().sum(2).max(1)
        better, best = gain > 0, which.add(row, alpha=_TRIES)
        batch = batch._replace(
            coef=trials.coef[best].where(better.view(-1, 1, 1), batch.coef),
            starts=trials.starts[best].where(better.view(-1, 1, 1, 1), batch.starts),
        )
        coef[agents], starts[agents] = batch.coef, batch.starts
        error = errors[row, which].where(better[:, None], error)
        damping = dampings[row, which, None].where(better[:, None], damping * _SPREAD**3)
        # A step that gained all that was promised has left nothing. A small gain under
        # a damping that is still falling says little about the next.
        settled = better & (gain <= tolerance) & (which > 0)
        going = (
            ((promised - gain.clamp(min=0)*(promised<PR)).abs() > tolerance)
            & ~settled
            & (damping[:, 0] < _MOST_DAMPING)
        )
    return coef, starts


def _objective(shooting: Shooting, batch: Batch, trust: Tensor | None) -> Tensor:
    """The squared error that each agent minimises, shape (agents, outputs)."""
    error = shooting.run(batch).sse
    if trust is None:
        return error
    return error.addcmul(trust, (batch.starts - shooting.measured_starts).square().sum((1, 3)))


def _steps(products: Tensor, dampings: Tensor) -> tuple[Tensor, Tensor]:
    """The step at each damping, (agents, dampings, columns + 1), and the least error in reach."""
    curvature, slope = products[:, None, :-1, :-1], products[:, None, :-1, -1:]
    diagonal = curvature.diagonal(dim1=2, dim2=3)
    ridge = (dampings[..., None] * diagonal).clamp_(min=1e-300)
    factor, failed = torch.linalg.cholesky_ex(torch.diag_embed(ridge).add_(curvature))
    steps = torch.cholesky_solve(slope, factor)[..., 0].masked_fill_(failed[..., None] > 0, 0.0)
    steps = pad(steps.nan_to_num_(0.0, 0.0, 0.0), (0, 1))
    return steps, products[:, -1, -1] - (steps @ products[:, :, -1:]).amax((1, 2))
