"""From records to dense models, for a population: least squares, refinement, nonlinear terms."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..fitting.blocks import FOLDS
from ..records.limits import Limits
from ..regression.proposal import Proposal, one_step_shares, trusting
from ..regression.refining import leaves_white_noise
from ..search.context import Context, Place, TooLittleData, attempted
from ..search.outcome import Outcome, Search
from ..search.request import Request
from ..solvers.pool import Proposals
from ..solvers.ragged import best_of, taken, total
from ..solvers.refinement import EXACT
from ..solvers.refiner import Problems, Refiner
from .nonlinear import with_products_ridged, with_terms_selected
from .settling import by_term, charges_of, made_to_settle
from .strides import MOST_STRIDED_ROWS, RIDGES, Strided

_NONLINEAR = {
    "plain": None,
    "selected": with_terms_selected,
    "bounded": with_terms_selected,
    "ridge": with_products_ridged,
}
_PASSES, _EFFORT = 2, (4, 3e-3)  # each with a new ridge; iterations, and the gain that ends them
_WORSE = np.log(2)  # in each output's log squared error


def search_dense(
    searches: Mapping[Place, Search], limits: Limits, context: Context
) -> dict[Place, Outcome]:
    """The one model of each dense setting."""
    views, found = attempted(_view, dict(searches)), dict[Place, Outcome]()
    for kind in _NONLINEAR:
        sizes = {
            place: len(view.source.outputs) * MOST_STRIDED_ROWS * len(view.lags)
            + (len(view.source.outputs) * len(view.variables)) ** 2
            for place, view in views.items()
            if searches[place].requests[0].dense == kind
        }
        for group in context.fitting_memory(sizes):
            requests = [searches[place].requests[0] for place in group]
            each = _fitted([views[place] for place in group], requests, limits, context)
            found |= zip(group, each, strict=True)
    return found


def _view(search: Search) -> Strided:
    lags = {name: [*own] for name, own in search.requests[0].lags.items()}
    if not lags[search.records.outputs[0]]:
        raise TooLittleData("There are too few rows for a dense model.")
    return Strided.with_lags(search.records, lags)


def _fitted(
    views: Sequence[Strided], requests: Sequence[Request], limits: Limits, context: Context
) -> list[Outcome]:
    """The outcome of each view, for requests of one kind."""
    problems = Problems([view.problem(limits) for view in views], context.device)
    tries = [view.least_squares(view.order) for view in views]
    linear = replace(Refiner.of(problems, [own[:1] for own in tries]), stop=context.pause)
    rows = np.arange(len(views)).repeat(len(RIDGES)).tolist()
    every = linear.simulated(linear.proposals([m for own in tries for m in own], rows))
    batch, charges = linear.batch(every), charges_of(views, context.device)
    charged = total(total(by_term(charges, batch) * batch.coef.square()).log1p_())
    plain = taken(every, best_of(every.search, linear.scores(every) + charged))
    outcomes = _outcomes(linear, plain, views, False)
    if (grow := _NONLINEAR[requests[0].dense]) is None:
        return outcomes

    one_step = one_step_shares(problems.each, [Proposal(own[0], np.empty(0)) for own in tries])
    refiner, backbones = trusting(linear, plain, one_step), plain
    energy = refiner.shooting.spread * refiner.shooting.rows[:, None]
    for _ in range(_PASSES):
        sse = backbones.error.nan_to_num(1.0).clamp(max=1) * energy
        ridge = functools.partial(by_term, sse[..., None] * charges)
        refiner = replace(refiner, ridge=ridge)
        backbones = refiner.refined(backbones, _EFFORT)
    held = Problems([view.problem(limits, nonlinear=True) for view in views], context.device)
    refiner, best = grow(replace(refiner, problems=held), backbones, views, requests)
    refiner, best = made_to_settle(refiner, best, _EFFORT)

    # A fitted start can hide an unstable pole, which a user's run from measured samples shows.
    worse = _from_measured(refiner, best) - _from_measured(linear, plain)
    sound = worse < _WORSE * plain.coef.shape[1]
    each = zip(_outcomes(refiner, best, views, True), outcomes, sound, strict=True)
    return [grown if kept else first for grown, first, kept in each]


def _from_measured(refiner: Refiner, proposals: Proposals) -> np.ndarray:
    """The log of the error in a few runs from measured starts, shape (searches,)."""
    blocks = refiner.at(FOLDS)
    return blocks.scores(blocks.simulated(blocks.restarted(proposals))).clamp(max=1e3).cpu().numpy()


def _outcomes(
    refiner: Refiner, best: Proposals, views: Sequence[Strided], refined: bool
) -> list[Outcome]:
    """Each search's model at the user's rate."""
    errors, spreads = best.error.cpu().numpy(), refiner.shooting.spread.cpu().numpy()
    white = np.zeros(len(views), bool)
    if refined:  # a residual that is just a sensor's noise shows the plant's own equation
        white = leaves_white_noise(refiner, best).cpu().numpy()
    outcomes = []
    for row, (view, model) in enumerate(zip(views, refiner.pool.models(best), strict=True)):
        model, left = view.restored(model), (errors[row] + EXACT) * spreads[row]
        outcome = Outcome([model], [(rrse,) for rrse in np.sqrt(errors[row]).tolist()])
        outcomes.append(
            outcome._replace(
                refined=(refined,) * len(model),
                log_noise=float(np.log(left).sum()) if white[row] else None,
                n_candidates=len(model[0]),
            )
        )
    return outcomes
