"""Levenberg-Marquardt on the simulation error, for a whole population at once.

What is minimised is the sum over the outputs of the log of each squared error, so that an
output's units, and how well it can be fitted, do not matter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices.memory import in_batches
from ..kernels import NormalEquations, damped_steps, dot_products
from .ragged import taken, total
from .shooting import Batch, Shooting
from .tuned import Tuned

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-13, 3e4
_SPREAD = 30.0
# Each step tries these times the last damping. One more, undamped, shows what is left to gain.
_FACTORS = (1 / _SPREAD, 1, _SPREAD)
_TRIES = len(_FACTORS)
_SMALL = 4  # tolerances
_UNWATCHED = 4  # steps that a GPU takes before the host waits to see which agents are done
EXACT = 1e-22  # a relative squared error below this is rounding
# The most iterations, and the gain that ends them: enough to compare models, and to report one.
ROUGHLY, TO_CONVERGENCE = (15, 1e-3), (40, 1e-5)
Ridge = Callable[[Batch], Tensor]  # gives shape (agents, outputs, terms)
Guard = Callable[[Batch], Tensor]  # gives shape (agents,), bool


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
    tolerance: float | Tensor = ROUGHLY[1],
    stop: Callable[[], bool] = lambda: False,
    states: int = 0,
    tied: bool = False,
    tuned: Tuned | None = None,
    ridge: Ridge | None = None,
    admits: Guard | None = None,
) -> tuple[Batch, Tensor]:
    """Fit each agent's free coefficients on the samples not held out; return it and its errors.

    With ``trust``, shape (searches, outputs), the starts are fitted too, and a measured start
    counts as that many residuals. An agent stops once a step gains less than the ``tolerance``,
    which may be one for each search. The errors are those of `Shooting.errors`.

    The first so many outputs may be ``states``, which have no error. If they are ``tied``, each
    has two coefficients, which keep their sum. Any ``tuned`` numbers in functions are fitted too.
    A ``ridge`` adds a charge for each squared coefficient to its output's error. No step
    goes to a model unless the guard ``admits`` it.
    """

    def results(now: _Descent) -> tuple[Tensor, ...]:
        return now.batch.coef, now.batch.starts, now.batch.functions, now.sse

    def work(agents: Tensor) -> tuple[Tensor, ...]:
        own = batch if len(agents) == len(batch.coef) else taken(batch, agents)
        steps = _Steps(shooting, trust, tolerance, states, tied, columns, ridge, admits)
        floor = (shooting.rows[:, None] * shooting.spread)[own.search]
        floor[:, states:] *= EXACT
        now = steps.begun(own, floor, floor[:, 0] * 0 + _FIRST_DAMPING)
        fitted, tries = tuple(part.clone() for part in results(now)), None
        for turn in range(iterations):
            if now.going.is_cpu or turn % _UNWATCHED == 0:
                if len(left := now.going.nonzero()[:, 0]) == 0 or stop():
                    break
                if tries is None or len(left) < len(now.going):
                    now = taken(now, left) if len(left) < len(now.going) else now
                    tries = now.batch.repeated(_TRIES)
                    numbers = tuned and taken(tuned, agents[now.agent])
                    steps.notes.clear()
            assert tries is not None
            now = steps.step(now, tries, numbers)
            for kept, new in zip(fitted, results(now), strict=True):
                kept.index_copy_(0, now.agent, new)
        return fitted

    (count, outputs, _), samples = batch.coef.shape, shooting.run_data.signals.shape[2]
    runs, columns = 1 + _TRIES * (2 if tuned else 1), batch.columns
    cost = runs * outputs * samples + (batch.starts[0].numel() + columns + 1) * (columns + 1)
    every = torch.arange(count, device=batch.coef.device)
    coef, starts, functions, sse = in_batches(work, cost, every)
    fitted = batch._replace(coef=coef, starts=starts, functions=functions)
    return fitted, shooting.relative(sse, batch.search)


@dataclass(frozen=True, eq=False)
class _Steps:
    """The steps of one call of `refined`."""

    shooting: Shooting
    trust: Tensor | None
    tolerance: float | Tensor
    states: int
    tied: bool
    columns: int  # the most free coefficients in an agent
    ridge: Ridge | None
    admits: Guard | None
    # As in `kernels.Unknowns`: for the agents with tuned numbers, and for those without.
    notes: defaultdict[bool, dict] = field(default_factory=lambda: defaultdict(dict))

    def begun(self, batch: Batch, floor: Tensor, damping: Tensor) -> _Descent:
        """Run the agents, and see where they stand."""
        error = (run := self.shooting.run(batch, True)).sse
        if self.trust is not None:
            gaps = (batch.starts - self.shooting.measured_starts[batch.search]).square_()
            error = error + self.trust[batch.search] * total(gaps.transpose(1, 2).flatten(2))
        if self.ridge is not None:
            error = error + total(self.ridge(batch) * batch.coef.square())
        if self.admits is not None:
            error = error.where(self.admits(batch)[:, None], torch.inf)
        error = error.nan_to_num(torch.inf, torch.inf) + floor
        agent, going = torch.arange(len(error), device=error.device), (error < torch.inf).all(1)
        return _Descent(agent, batch, run.sse, error, floor, run.trace, damping, going)

    def step(self, now: _Descent, tries: Batch, tuned: Tuned | None = None) -> _Descent:
        """Step at as many dampings as each agent has ``tries``, and take the best if it gains."""
        count, weights = len(tries.coef) // len(now.agent), 1 / now.error
        factors = now.damping.new_tensor((*_FACTORS[:count], 0))
        dampings = (now.damping[:, None] * factors).clamp_(min=_LEAST_DAMPING)
        given = self.columns, weights, self.trust, now.trace
        equations = linearised(self.shooting, now.batch, tuned, *given, self.notes[tuned is None])
        if self.ridge is not None:
            _add_ridge(equations.products, now.batch, self.ridge(now.batch) * weights[..., None])
        how = weights, dampings, self.states * self.tied, tuned
        moved, least = stepped(self.shooting, now.batch, tries, equations, *how)
        floor = now.floor.repeat_interleave(count, 0)
        tried = self.begun(moved, floor, dampings[:, :count].flatten())
        if tuned:  # along a curved valley, the coefficients must follow before a step can be judged
            tried = self.step(tried, moved)
        errors = tried.error.unflatten(0, (-1, count))
        gain, which = total((now.error[:, None] / errors).log_()).max(1)
        better, best = (gain > 0) & now.going, tried.agent[::count] + which

        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return new.index_select(0, best).where(better.view(-1, *[1] * (old.ndim - 1)), old)

        tolerance = self.tolerance
        tolerance = tolerance[now.batch.search] if isinstance(tolerance, Tensor) else tolerance
        # With these weights a measured output's error is one, before the starts are moved.
        promised = weights.shape[1] - total((now.floor * weights)[:, : self.states]) - least
        # A small step that gains what was promised has left nothing for the next.
        left = (promised - gain.clamp(min=0) * (promised < _SMALL * tolerance)).abs_()
        # A small gain under a damping that is still falling says little about the next.
        settled = better & (gain <= tolerance) & (which > 0)
        damping = (now.damping * factors[which].where(better, _SPREAD**3)).clamp_(
            min=_LEAST_DAMPING
        )
        parts = ("coef", "starts", "functions")[: 3 if tuned else 2]
        kept = {
            name: chosen(getattr(tried.batch, name), getattr(now.batch, name)) for name in parts
        }
        return now._replace(
            batch=now.batch._replace(**kept),
            sse=chosen(tried.sse, now.sse),
            error=chosen(tried.error, now.error),
            trace=chosen(tried.trace, now.trace),
            damping=damping,
            going=now.going & (left > tolerance) & ~settled & (damping < _MOST_DAMPING),
        )


def _add_ridge(products: Tensor, batch: Batch, ridge: Tensor) -> None:
    """Add a charge on each squared coefficient, (agents, outputs, terms), to normal equations."""
    slots = batch.slots(products.shape[1] - 1)
    ridge, coef = (part.flatten(1).gather(1, slots) for part in (ridge * batch.free, batch.coef))
    products.diagonal(dim1=1, dim2=2)[:, :-1] += ridge
    products[:, -1, :-1] -= ridge * coef
    products[:, :-1, -1] -= ridge * coef
    products[:, -1, -1] += total(ridge * coef.square())


def linearised(
    shooting: Shooting, batch: Batch, tuned: Tuned | None, columns: int, *given: Any
) -> NormalEquations:
    """`Shooting.linearised`, with the columns of any ``tuned`` numbers."""
    if tuned is None:
        return shooting.linearised(batch, columns, *given)
    wide = shooting.linearised(tuned.widened(batch), columns + tuned.pairs.shape[1], *given)
    return tuned.reduced(batch, wide)


def stepped(
    shooting: Shooting,
    batch: Batch,
    tries: Batch,
    equations: NormalEquations,
    weights: Tensor,
    dampings: Tensor,
    pairs: int = 0,
    tuned: Tuned | None = None,
) -> tuple[Batch, Tensor]:
    """The ``tries``, which are the batch `repeated`, after a step at each damping but the last.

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
    count = dampings.shape[1] - 1
    steps, free = steps[:, :count], batch.free.flatten(1)
    if tuned:
        steps, functions = tuned.stepped(batch, steps)
        tries = tries._replace(functions=functions)
    # Each coefficient's column, counted from 1. A fixed one reads the zero before them.
    place = free.cumsum(1).mul_(free)[:, None].expand(-1, count, -1)
    coef = pad(steps, (1, 0)).gather(2, place).add_(batch.coef.flatten(1)[:, None])
    if shooting.constraints and steps.numel():
        curvature = products[:, None, :-1, :-1]
        ridge = dampings[:, :count, None] * curvature.diagonal(dim1=2, dim2=3)
        metric = (curvature + ridge.diag_embed()).flatten(0, 1)
        moved = tries.population._replace(coef=coef.view(tries.coef.shape))
        costs = (shooting.rows[batch.search, None] * weights).repeat_interleave(count, 0)
        mended = shooting.constraints.nearest(moved, tries.free, metric, costs)[0].view(coef.shape)
        columns = torch.arange(1, steps.shape[2] + 1, device=place.device)
        steps = steps + (mended - coef) @ (place[:, 0, :, None] == columns).to(steps.dtype)
        coef = mended
    starts = batch.starts.flatten(1)[:, None].expand(-1, count, -1)
    if start_moves.numel():
        shares = torch.cat([steps, (-1 - dampings[:, :count, None]).reciprocal_()], 2)
        starts = starts - dot_products(shares, start_moves.flatten(1, 2))
    coef, starts = coef.view(tries.coef.shape), starts.reshape(tries.starts.shape)
    return tries._replace(coef=coef, starts=starts), least


def _keeping_sums(pairs: int, products: Tensor) -> Tensor:
    """A basis of moves that keep each leading pair's sum, shape (columns, columns - pairs)."""
    units = torch.ones_like(products[0, 0]).diag()
    tied = units[:, 1 : 2 * pairs : 2] - units[:, 0 : 2 * pairs : 2]
    return torch.hstack([tied, units[:, 2 * pairs :]])
