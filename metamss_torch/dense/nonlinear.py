"""Nonlinear terms on a refined linear backbone: a few that are selected, or all under a ridge."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..search.request import Request
from ..solvers.pool import Offer, Pool, Proposals
from ..solvers.ragged import joined, leading, taken
from ..solvers.refinement import Ridge
from ..solvers.refiner import Refiner
from ..solvers.stepwise import Pace, stepwise
from ..terms import Applied, Equation, Term
from ..terms.term import term_of
from .strides import Strided

# A refinement of hundreds of terms is dear, so each takes many moves at once.
_PACE = Pace(
    dampings=(1e-4, 1e-3, 1e-2), moves=24, tried=1, rounds=3, effort=(5, 3e-3), screened=288
)
_WIDTHS = (1, 2)  # of a tanh, in its signal's standard deviations
_OFFERED, _KEPT = 60, 130  # products: for selection in each equation, and under a ridge in all
_RIDGES, _EFFORT = (1, 0.1, 0.01, 1e-3, 1e-4), (4, 3e-3)  # times each term's squared sensitivity


def _near_products(view: Strided, degree: int, most: int) -> list[Term]:
    """Every product of as many of the nearest variables as give at most so many."""
    usable = [v for v in view.variables if view.stride == 1 or v[0] not in view.firsts]
    count = max(n for n in range(len(usable) + 1) if math.comb(n + degree, n) - n - 1 <= most)
    each = (
        itertools.combinations_with_replacement(usable[:count], d + 1) for d in range(1, degree)
    )
    return [*map(term_of, itertools.chain(*each))]


def _offer(view: Strided, request: Request) -> Offer:
    """The near products; and for each lag of an output, a stiffness that hardens or softens.

    A "bounded" setting has only ``tanh`` if that is allowed.
    """
    own, terms = [v for v in view.variables if v[0] in view.source.outputs], list[Term]()
    for (name, lag), width in itertools.product(own, _WIDTHS):
        if "tanh" in request.functions.get(name, ()):
            scale = float(f"{1 / (width * view.spreads[name]):.2g}")
            terms.append(term_of((Applied(name, lag, "tanh", scale),)))
    if not (terms and request.dense == "bounded"):
        terms += _near_products(view, request.degree, _OFFERED)
        terms += [term_of((v,) * 3) for v in own if request.degree >= 3]
    cost = float(special.chdtri(1, request.error_rate / max(len({*terms}), 1)))
    most = len(view.source.outputs) * (len(view.variables) + 1 + len(terms))
    offered = [dict.fromkeys(terms, cost)] * len(view.source.outputs)
    return Offer(view.records.names, offered, cap=most, most=most)


def with_terms_selected(
    refiner: Refiner, linear: Proposals, views: Sequence[Strided], requests: Sequence[Request]
) -> tuple[Refiner, Proposals]:
    """Each search's backbone with the terms that pay their price in its free run."""
    models = refiner.pool.models(linear)
    held = (model[0].terms for model in models)
    pool = Pool.of([*map(_offer, views, requests)], held, refiner.problems.device)
    # No surcharge for being nonlinear, since the backbone is no short equation anyway.
    refiner = replace(refiner, pool=replace(pool, nonlinear=1.0))
    origins = refiner.proposals(models, range(len(views)))._replace(starts=linear.starts)
    return refiner, stepwise(refiner, refiner.simulated(origins), _PACE)[1]


def with_products_ridged(
    refiner: Refiner, linear: Proposals, views: Sequence[Strided], requests: Sequence[Request]
) -> tuple[Refiner, Proposals]:
    """Each search's backbone with all near products, under the ridge that is likeliest.

    The ridge falls for as long as the marginal likelihood rises. If none helps, no product joins.
    """
    models, outputs, count = refiner.pool.models(linear), linear.coef.shape[1], len(views)
    products = (
        dict.fromkeys(_near_products(view, request.degree, _KEPT // outputs), 0.0)
        for view, request in zip(views, requests, strict=True)
    )
    wide = [
        tuple(Equation.of(e.as_dict() | more) for e in model)
        for model, more in zip(models, products, strict=True)
    ]
    refiner = replace(refiner, pool=Refiner.of(refiner.problems, [[m] for m in wide]).pool)
    bare, now = (
        refiner.simulated(refiner.proposals(own, range(count))._replace(starts=linear.starts))
        for own in (models, wide)
    )
    (strengths, spectra), path = _sensitivities(refiner, now), [bare]
    now, occam = taken(now, refiner.scores(now).isfinite()), np.zeros(count)
    for share in _RIDGES:
        if len(now.search) == 0 or refiner.stop():
            break
        new = replace(refiner, ridge=_added(refiner, share * strengths)).refined(now, _EFFORT)
        # Occam's factor: twice the log of how far the data narrow the coefficients' prior.
        before, occam = occam, np.array([np.log1p(own / share).sum() for own in spectra])
        charge = new.error.new_tensor(occam - before)[new.search]
        charge /= refiner.independent_samples(new).mean(1)
        path.append(now := taken(new, refiner.scores(new) + charge < refiner.scores(now)))
    ends = joined(path[::-1])
    ends = taken(ends, ends.search.argsort(stable=True))
    return refiner, taken(ends, leading(ends.search))


def _added(refiner: Refiner, more: Tensor) -> Ridge:
    """A refiner's ridge, plus one of shape (searches, outputs, terms)."""
    return lambda batch: more[batch.search] + (refiner.ridge(batch) if refiner.ridge else 0)


def _sensitivities(refiner: Refiner, wide: Proposals) -> tuple[Tensor, list[np.ndarray]]:
    """The products' squared sensitivities, shape (searches, outputs, terms), and 0 for the others.

    With them come each search's eigenvalues of what those add to the linear terms, in unit columns.
    """
    shooting, batch, pool = refiner.shooting, refiner.batch(wide), refiner.pool
    weights = 1 / (wide.error * shooting.spread).clamp(1e-100, 1e100).nan_to_num(1.0)
    curvature = shooting.linearised(batch, batch.columns, weights, None).products[:, :-1, :-1]
    curvature, slots = curvature.nan_to_num(0, 0, 0), batch.slots(batch.columns)
    product = ~pool.of_terms(pool.linear.expand_as(pool.cost), wide.terms, wide.search)
    strengths = (
        torch.zeros_like(wide.coef).flatten(1).scatter_(1, slots, curvature.diagonal(0, 1, 2))
    )
    spectra = []
    for own, size, new in zip(
        curvature.cpu().numpy(),
        wide.sizes.tolist(),
        product.flatten(1).gather(1, slots).cpu().numpy(),
        strict=True,
    ):
        lengths, new = np.sqrt(own.diagonal()[:size]).clip(min=1e-150), new[:size]
        unit = own[:size, :size] / lengths / lengths[:, None] + 1e-9 * np.diag(~new)
        shared = np.linalg.solve(unit[~new][:, ~new], unit[~new][:, new])
        spectra.append(
            np.linalg.eigvalsh(unit[new][:, new] - unit[new][:, ~new] @ shared).clip(min=0)
        )
    return strengths.view(wide.coef.shape) * product / weights[..., None], spectra
