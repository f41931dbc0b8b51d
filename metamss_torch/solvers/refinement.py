"""Levenberg-Marquardt on the simulation error, for a whole population at once.

What is minimised is the sum over the outputs of the log of each squared error, so that an
output's units, and how well it can be fitted, do not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices.memory import in_batches
from ..kernels import NormalEquations, Run, damped_steps, dot_products
from .ragged import taken, total
from .shooting import Batch, Shooting

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-13, 3e4
_SPREAD = 30.0
# Each step tries these times the last damping. The last, undamped, only shows what is left to gain.
_TRIES, _FACTORS = 3, (1 / _SPREAD, 1, _SPREAD, 0)
_SMALL = 4  # tolerances
_UNWATCHED = 4  # steps that a GPU takes before the host waits to see which agents are done
EXACT = 1e-22  # a relative squared error below this is rounding
# The most iterations, and the gain that ends them: enough to compare models, and to report one.
ROUGHLY, TO_CONVERGENCE = (15, 1e-3), (40, 1e-5)


class _Descent(NamedTuple):
    """Where each agent stands."""

    agent: Tensor  # (agents,): its place in the given batch
    batch: Batch
    sse: Tensor  # (agents, outputs)
    error: Tensor  # the same with the starts' distance from their measurements, and a floor
    floor: Tensor
    trace: Tensor
    damping: Tensor  # (agents,)
    going: Tensor  # (agents,), bool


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

    With ``trust``, shape (searches, outputs), the starts are fitted too, and a measured start
    counts as that many residuals. An agent stops once a step gains less than the ``tolerance``. The
    errors are those of `Shooting.errors`.

    The first so many outputs may be ``states``, which have no error. If they are ``tied``, each
    has two coefficients, which keep their sum.
    """

    def work(*parts: Tensor) -> tuple[Tensor, ...]:
        now = _begun(shooting, Batch(*parts), trust, states)
        fitted = now.batch.coef.clone(), now.batch.starts.clone(), now.sse.clone()
        tries, columns = None, 0
        for turn in range(iterations):
            if now.going.is_cpu or turn % _UNWATCHED == 0:
                if len(left := now.going.nonzero()[:, 0]) == 0 or stop():
                    break
                if tries is None or len(left) < len(now.going):
                    now = taken(now, left)
                    tries, columns = now.batch.repeated(_TRIES), now.batch.columns
            now = _step(shooting, now, tries, columns, trust, tolerance, states, tied)
            for kept, new in zip(fitted, (now.batch.coef, now.batch.starts, now.sse), strict=True):
                kept.index_copy_(0, now.agent, new)
        return fitted

    outputs, samples = batch.coef.shape[1], shooting.run_data.signals.shape[2]
    columns = batch.columns + 1
    cost = (1 + _TRIES) * outputs * samples + (batch.starts[0].numel() + columns) * columns
    coef, starts, sse = in_batches(work, cost, *batch)
    return batch._replace(coef=coef, starts=starts), shooting.relative(sse, batch.search)


def _begun(shooting: Shooting, batch: Batch, trust: Tensor | None, states: int) -> _Descent:
    error, run = _objective(shooting, batch, trust)
    floor = (shooting.rows[:, None] * shooting.spread)[batch.search]
    floor[:, states:] *= EXACT
    agent, damping = torch.arange(len(error), device=error.device), floor[:, 0] * 0 + _FIRST_DAMPING
    going = error.isfinite().all(1)
    return _Descent(agent, batch, run.sse, error + floor, floor, run.trace, damping, going)


def _step(
    shooting: Shooting,
    now: _Descent,
    tries: Any,
    columns: int,
    trust: Tensor | None,
    tolerance: float,
    states: int,
    tied: bool,
) -> _Descent:
    """Try a step at several dampings, and take the best if it gains."""
    factors, weights = now.damping.new_tensor(_FACTORS), 1 / now.error
    dampings = (now.damping[:, None] * factors).clamp_(min=_LEAST_DAMPING)
    equations = shooting.linearised(now.batch, columns, weights, trust, now.trace)
    coef, starts, least = stepped(shooting, now.batch, equations, weights, dampings, states * tied)
    errors, runs = _objective(shooting, tries._replace(coef=coef, starts=starts), trust)
    errors = errors.unflatten(0, (-1, _TRIES)) + now.floor[:, None]
    gain, which = total((now.error[:, None] / errors).log_()).max(1)
    better, best = (
        (gain > 0) & now.going,
        _TRIES * torch.arange(len(gain), device=gain.device) + which,
    )

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return new.index_select(0, best).where(better.view(-1, *[1] * (old.ndim - 1)), old)

    # With these weights a measured output's error is one, before the starts are moved.
    promised = weights.shape[1] - total((now.floor * weights)[:, :states]) - least
    # A small step that gains what was promised has left nothing for the next.
    left = (promised - gain.clamp(min=0) * (promised < _SMALL * tolerance)).abs_()
    # A small gain under a damping that is still falling says little about the next.
    settled = better & (gain <= tolerance) & (which > 0)
    damping = (now.damping * factors[which].where(better, _SPREAD**3)).clamp_(min=_LEAST_DAMPING)
    batch = now.batch
    return now._replace(
        batch=batch._replace(coef=chosen(coef, batch.coef), starts=chosen(starts, batch.starts)),
        sse=chosen(runs.sse, now.sse),
        error=chosen(errors.flatten(0, 1), now.error),
        trace=chosen(runs.trace, now.trace),
        damping=damping,
        going=now.going & (left > tolerance) & ~settled & (damping < _MOST_DAMPING),
    )


def _objective(shooting: Shooting, batch: Batch, trust: Tensor | None) -> tuple[Tensor, Run]:
    """The squared error that each agent minimises, shape (agents, outputs), and its run."""
    run = shooting.run(batch, True)
    error = run.sse
    if trust is not None:
        gaps = batch.starts - shooting.measured_starts[batch.search]
        error = error + trust[batch.search] * total(gaps.square_().transpose(1, 2).flatten(2))
    return error.nan_to_num(torch.inf, torch.inf), run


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
    least = products[:, -1, -1] - total(steps * products[:, None, -1, :-1]).amax(1)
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
        costs = (shooting.rows[batch.search, None] * weights).repeat_interleave(tries, 0)
        mended = shooting.constraints.nearest(moved, each.free, metric, costs)[0].view(coef.shape)
        columns = torch.arange(1, steps.shape[2] + 1, device=place.device)
        steps = steps + (mended - coef) @ (place[:, 0, :, None] == columns).to(steps.dtype)
        coef = mended
    starts = batch.starts.flatten(1)[:, None].expand(-1, tries, -1)
    if start_moves.numel():
        shares = torch.cat([steps, (-1 - dampings[:, :tries, None]).reciprocal_()], 2)
        starts = starts - dot_products(shares, start_moves.flatten(1, 2))
    count = tries * len(free)
    return (
        coef.view(count, *batch.coef.shape[1:]),
        starts.reshape(count, *batch.starts.shape[1:]),
        least,
    )


def _keeping_sums(pairs: int, products: Tensor) -> Tensor:
    """A basis of moves that keep each leading pair's sum, shape (columns, columns - pairs)."""
    units = torch.ones_like(products[0, 0]).diag()
    tied = units[:, 1 : 2 * pairs : 2] - units[:, 0 : 2 * pairs : 2]
    return torch.hstack([tied, units[:, 2 * pairs :]])
