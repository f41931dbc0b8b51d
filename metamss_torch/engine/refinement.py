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
from ..kernels import NormalEquations, Run, damped_steps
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
    states: int = 0,
    tied: bool = False,
) -> tuple[Batch, Tensor]:
    """Fit each agent's free coefficients on the samples not held out; return it and its errors.

    With ``trust``, shape (outputs,), the starts are fitted too, and a measured start counts as
    that many residuals. An agent stops once a step gains less than the ``tolerance``. The
    errors are those of `Shooting.errors`.

    The first so many outputs may be ``states``, which have no error. If they are ``tied``, each
    has two coefficients, which keep their sum.
    """

    def work(*parts: Tensor) -> tuple[Tensor, ...]:
        return _descend(shooting, Batch(*parts), trust, iterations, tolerance, stop, states, tied)

    outputs, samples = batch.coef.shape[1], shooting.run_data.signals.shape[1]
    columns = batch.columns + 1
    cost = (1 + _TRIES) * outputs * samples + (batch.starts[0].numel() + 8 * columns) * columns
    coef, starts, sse = in_batches(work, cost, *batch)
    return batch._replace(coef=coef, starts=starts), shooting.relative(sse)


def _descend(
    shooting: Shooting,
    batch: Batch,
    trust: Tensor | None,
    iterations: int,
    tolerance: float,
    stop: Callable[[], bool],
    states: int,
    tied: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run Levenberg-Marquardt, and return the coefficients, starts and squared errors.

    The host steers, by a few numbers an agent.
    """
    batch = batch._replace(coef=batch.coef.clone(), starts=batch.starts.clone())
    sizes = batch.free.sum((1, 2)).cpu().numpy()
    shares = np.where(np.arange(len(shooting.spread)) < states, 1, EXACT)
    floor = shares * shooting.rows * shooting.spread.cpu().numpy()
    error, (sse, _, trace) = _objective(shooting, batch, trust)
    error, damping = error + floor, np.full(len(sizes), _FIRST_DAMPING)
    active = np.flatnonzero(np.isfinite(error).all(axis=1))
    tries: Batch | None = None

    def sent(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=batch.coef.device)

    for _ in range(iterations):
        if len(active) == 0 or stop():
            break
        now, its_trace = batch, trace
        if len(active) < len(sizes):
            now, its_trace = batch.take(index := sent(active)), trace.index_select(0, index)
        if tries is None or len(tries.coef) > _TRIES * len(active):
            tries = now.repeated(_TRIES)
        dampings = np.maximum(damping[active, None] * _FACTORS, _LEAST_DAMPING)
        weights = sent(1 / error[active])
        equations = shooting.linearised(now, int(sizes[active].max()), weights, trust, its_trace)
        step = shooting, now, equations, weights, sent(dampings)
        coef, starts, least = stepped(*step, pairs=states * tied)
        errors, runs = _objective(shooting, tries._replace(coef=coef, starts=starts), trust)
        errors = errors.reshape(len(active), _TRIES, -1) + floor
        gains = np.log(error[active]).sum(axis=1, keepdims=True) - np.log(errors).sum(axis=2)
        gain, which = gains.max(axis=1), gains.argmax(axis=1)
        better = np.flatnonzero(gain > 0)
        moved, best = sent(np.array([active[better], _TRIES * better + which[better]]))
        kept = batch.coef, batch.starts, sse, trace
        for old, new in zip(kept, (coef, starts, runs.sse, runs.trace), strict=True):
            old.index_copy_(0, moved, new.index_select(0, best))
        # With these weights a measured output's error is one, before the starts are moved.
        promised = (1 - floor / error[active] * (shares == 1)).sum(axis=1) - least.cpu().numpy()
        error[active[better]] = errors[better, which[better]]
        damping[active] *= np.where(gain > 0, _FACTORS[which], _SPREAD**3)
        damping = np.maximum(damping, _LEAST_DAMPING)
        # A small step that gains what was promised has left nothing for the next.
        left = np.abs(promised - np.maximum(gain, 0) * (promised < _SMALL * tolerance))
        # A small gain under a damping that is still falling says little about the next.
        settled = (gain > 0) & (gain <= tolerance) & (which > 0)
        active = active[(left > tolerance) & ~settled & (damping[active] < _MOST_DAMPING)]
    return batch.coef, batch.starts, sse


def _objective(shooting: Shooting, batch: Batch, trust: Tensor | None) -> tuple[np.ndarray, Run]:
    """The squared error that each agent minimises, shape (agents, outputs), and its run."""
    run = shooting.run(batch, True)
    error = run.sse
    if trust is not None:
        error = error.addcmul(
            trust, (batch.starts - shooting.measured_starts).square_().sum((1, 3))
        )
    return np.fmin(error.cpu().numpy(), np.inf), run  # NaN becomes infinite


def stepped(
    shooting: Shooting,
    batch: Batch,
    equations: NormalEquations,
    weights: Tensor,
    dampings: Tensor,
    pairs: int = 0,
) -> tuple[Tensor, ...]:
    """Coefficients and starts after a step at each damping but the last, in `repeated` order.

    With them comes each agent's least error in reach. ``weights`` are those that the equations
    gave each output, shape (agents, outputs). Each step ends within the constraints, if it can.
    """
    products, start_moves = equations
    if pairs:
        basis = _keeping_sums(pairs, products)
        steps = damped_steps(basis.T @ products @ basis, dampings) @ basis[:-1, :-1].T
    else:
        steps = damped_steps(products, dampings)
    steps.nan_to_num_(0.0, 0.0, 0.0)
    least = products[:, -1, -1] - (steps @ products[:, :-1, -1:]).amax((1, 2))
    tries = dampings.shape[1] - 1
    steps, free = steps[:, :tries], batch.free.flatten(1)
    # Each coefficient's column, counted from 1. A fixed one reads the zero before them.
    place = free.cumsum(1).mul_(free)[:, None].expand(-1, tries, -1)
    coef = pad(steps, (1, 0)).gather(2, place).add_(batch.coef.flatten(1)[:, None])
    if shooting.constraints and steps.numel():
        curvature = products[:, None, :-1, :-1]
        ridge = dampings[:, :tries, None] * curvature.diagonal(dim1=2, dim2=3)
        metric, each = (curvature + ridge.diag_embed()).flatten(0, 1), batch.repeated(tries)
        moved = each.population._replace(coef=coef.view(each.coef.shape))
        costs = shooting.rows * weights[:, None].expand(-1, tries, -1).flatten(0, 1)
        mended = shooting.constraints.nearest(moved, each.free, metric, costs)[0].view(coef.shape)
        columns = torch.arange(1, steps.shape[2] + 1, device=place.device)
        steps = steps + (mended - coef) @ (place[:, 0, :, None] == columns).to(steps.dtype)
        coef = mended
    starts = batch.starts.flatten(1)[:, None].expand(-1, tries, -1)
    if start_moves.numel():
        shares = torch.cat([steps, (-1 - dampings[:, :tries, None]).reciprocal_()], 2)
        starts = torch.baddbmm(starts, shares, start_moves.flatten(1, 2).mT, alpha=-1)
    count = tries * len(free)
    return (
        coef.view(count, *batch.coef.shape[1:]),
        starts.reshape(count, *batch.starts.shape[1:]),
        least,
    )


def _keeping_sums(pairs: int, products: Tensor) -> Tensor:
    """A basis of moves that keep each leading pair's sum, shape (columns, columns - pairs)."""
    units = np.eye(products.shape[1])
    tied = units[:, 1 : 2 * pairs : 2] - units[:, 0 : 2 * pairs : 2]
    return products.new_tensor(np.hstack([tied, units[:, 2 * pairs :]]))
