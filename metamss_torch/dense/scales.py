"""The dense settings of a plan: the strides and orders at which least squares runs best."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..candidates.settings import DISTANT, SMALLEST, Plan, Setting
from ..model.core.definition import Definition
from ..model.frequency.modes import modes_of
from ..model.reports.statistics import free_run_rmse, noise_floor_of
from ..records import Records
from ..records.limits import Limits
from ..records.runs import count_rows
from ..search.context import Context
from ..search.request import Request
from ..solvers.refiner import evidence_of
from ..solvers.shooting import Shooting
from .strides import RIDGES, Strided

_STRIDES, _ORDERS = (1, 2, 4, 8, 16, 32), (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_TERMS = 1024  # in all the equations, at the user's rate
_MOST_REFINED = 320  # in all the equations, at a stride: refinement grows with their square
_ROWS_A_TERM = 5
_REACH = 0.1  # of a record, since a user starts each run from so many samples
# What a term is charged. Refinement overfits far sooner than least squares does.
_PLAIN, _REFINED = 1.0, 6.0
_NEAR = 8  # the order under a ridge
_COARSE, _LIGHT = 4, 0.1  # a stride, and a damping ratio


class Scale(NamedTuple):
    """A stride and an order, and how well least squares runs at them."""

    view: Strided
    misfit: float  # the log of the error, summed over the outputs
    size: float  # the terms over the evidence, likewise

    @property
    def refinable(self) -> bool:
        """Whether its model is small enough to be refined."""
        return len(self.view.source.outputs) * len(self.view.variables) <= _MOST_REFINED


def allows_dense(requests: Sequence[Request], records: Records, context: Context) -> bool:
    """Whether the user has asked nothing of the terms that a dense model would ignore."""
    particular = (r.max_terms or r.include or r.exclude or not r.intercept for r in requests)
    return context.refines and not (records.knowledge or any(particular))


def with_dense_settings(plans: list[Plan], each: Sequence[Records], context: Context) -> list[Plan]:
    """Each plan, of its own records, with the dense settings. One without room has no lags."""
    views = [_widest_views(*pair) for pair in zip(plans, each, strict=True)]
    return [*map(_extended, plans, _screened(views, context))]


def _extended(plan: Plan, scales: list[Scale]) -> Plan:
    """A plan with the dense settings, and without a search of those that they make idle."""
    small = [scale for scale in scales if scale.refinable]
    best, first = _best(small, _REFINED), len(plan.settings)
    near = [s.view for s in small if s.view.stride == 1 and s.view.order <= _NEAR]
    longer = [s.view for s in small if best and s.view.stride == best.stride]
    views = _best(scales, _PLAIN), best, *(own[-1] if own else None for own in (near, longer))
    settings = [*map(_setting, ("plain", "selected", "ridge", "bounded"), views)]
    ridge, bounded = first + 2, first + 3
    idle, deferred = {DISTANT, bounded}, set[int]()
    if best and _rings_slowly(best):
        # A few near lags seldom hold several slow modes. One sparse setting is searched, to see.
        idle, deferred = {DISTANT}, {*range(first), ridge} - {SMALLEST}
    idle |= {number for number, view in enumerate(views, first) if view is None}
    return plan._replace(
        settings=plan.settings + settings, idle=frozenset(idle), deferred=frozenset(deferred)
    )


def _setting(kind: str, view: Strided | None) -> Setting:
    lags = view.lags.items() if view else ()
    return Setting(frozenset((name, k) for name, own in lags for k in own), 1, dense=kind)


def _rings_slowly(view: Strided) -> bool:
    """Whether least squares at a coarse stride finds more than one lightly damped mode."""
    if view.stride < _COARSE:
        return False
    each = [Definition.fitted(m, view.records, False) for m in view.least_squares(view.order)]
    model = min(each, key=lambda own: np.log(free_run_rmse(own, view.records) + 1e-300).sum())
    if (floor := noise_floor_of(model, view.records)) is None:
        return False
    modes = modes_of(replace(model, noise_floor=floor), np.zeros(len(model.inputs)))
    return bool((np.abs(modes.damping) < _LIGHT).sum() > 1)


def _best(scales: list[Scale], charge: float) -> Strided | None:
    """The view with the least misfit, after a charge for each term."""
    return min(scales, key=lambda s: s.misfit + charge * s.size).view if scales else None


def _widest_views(plan: Plan, records: Records) -> list[Strided]:
    """The records at each stride, with the highest order that their rows and the plan allow."""
    lags, signals = plan.widest[0].lags, dict(zip(records.names, records.signals, strict=True))
    read = [name for name in records.inputs if name not in plan.gappy and lags[name]]
    moving = (n for n in read if np.fmin.reduce(signals[n]) < np.fmax.reduce(signals[n]))
    firsts = {name: lags[name][0] for name in moving}
    allowed = (lags[name][-1] for name in (*records.outputs, *read))
    longest = min(*allowed, int(np.quantile(records.age, _REACH)))
    if np.isnan(records.measured).all(axis=1).any():
        return []

    def fits(view: Strided) -> bool:
        lags = view.lags.values()
        return (
            len(records.outputs) * sum(map(len, lags)) <= _MOST_TERMS
            and max(own[-1] for own in lags) <= longest
            and count_rows(view.segments) >= _ROWS_A_TERM * (len(view.variables) + 1)
        )

    each = ((Strided(records, s, order, firsts) for order in _ORDERS[::-1]) for s in _STRIDES)
    return [view for views in each for view in itertools.islice(filter(fits, views), 1)]


def _screened(each: Sequence[list[Strided]], context: Context) -> list[list[Scale]]:
    """For each list of `_widest_views`, every stride and order that it allows, lowest first."""
    found: list[list[Scale]] = [[] for _ in each]
    if not (views := [*itertools.chain(*each)]):
        return found
    pairs = [(row, p) for row, view in enumerate(views) for p in _ORDERS if p <= view.order]
    models = [model for row, order in pairs for model in views[row].least_squares(order)]
    rows = np.repeat([row for row, _ in pairs], len(RIDGES))
    shooting = Shooting.of([view.problem(Limits()) for view in views], 1, context.device, 0)
    errors = shooting.errors(shooting.batch(models, rows.tolist())).cpu().numpy()
    misfits = np.log(np.nan_to_num(errors, nan=1e100).clip(1e-20, 1e100)).sum(axis=1)
    owners = np.repeat(np.arange(len(each)), [*map(len, each)])
    order = np.lexsort((misfits, owners[rows]))
    judged, leaders = np.unique(owners[rows[order]], return_index=True)
    closest = shooting.batch([models[i] for i in order[leaders]], rows[order[leaders]].tolist())
    worth = dict(zip(judged, (1 / evidence_of(shooting, closest)).sum(1).tolist(), strict=True))
    for (row, p), misfit in zip(pairs, misfits.reshape(len(pairs), -1).min(axis=1), strict=True):
        view = replace(views[row], order=p)
        found[owners[row]].append(Scale(view, misfit, len(view.variables) * worth[owners[row]]))
    return found
