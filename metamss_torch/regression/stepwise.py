"""Stepwise selection on the simulation error.

Near a refined model the free run is linear in every candidate's coefficient, with the
sensitivities as regressors. Adding, dropping and swapping terms is then a small least squares
problem. Its answers hold only nearby, so they are damped, and checked by real simulation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..engine.stepwise import Stepwise, explained_shares
from ..fitting.coefficients import WHOLE
from ..search.candidates import Candidates
from ..terms import Equation, Term
from .problem import Problem, Proposal, first_of_each
from .ranking import evidence, price, ranked
from .refiner import Refiner

_POOL = 96  # candidates that are linearised together, beside the model's own terms
DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
TRIED = 3  # of the models that moves lead to, so many are refined
MOVES = 8  # in a row, on one linearisation


def stepwise(refiner: Refiner, best: Proposal, candidates: Candidates) -> list[Proposal]:
    """Select terms stepwise from a refined model; return it and all models refined on the way."""
    problem, found = refiner.problem, [best]
    # The evidence changes along the way, so a path can lead back to where it has been.
    visited = set()
    while best.size and np.isfinite(best.error).all() and best.terms not in visited:
        if refiner.stop():
            break
        visited.add(best.terms)
        samples = evidence(problem, best)
        terms = _promising(problem, best, candidates)
        prices = np.concatenate([price([term], candidates) for term in terms]) / samples
        (products,) = _products(problem, best, [terms])
        local = _local(products, best, DAMPINGS)
        moves = local.improving(local.state.new_tensor(prices), candidates.space.cap, MOVES)
        if not (nearby := _simulated(problem, best, terms, moves, products, candidates)):
            break
        steps = refiner.refined(ranked(nearby, samples)[:TRIED], best.pieces)
        found += steps
        best = ranked([best, *steps], samples)[0]
    return found


def smaller(problem: Problem, proposal: Proposal, candidates: Candidates) -> list[Proposal]:
    """The best model of each size that dropping terms gives, as yet unrefined."""
    terms = list(proposal.model[0].terms)
    if len(terms) < 2 or not np.isfinite(proposal.error).all():
        return []
    (products,) = _products(problem, proposal, [terms])
    local = _local(products, proposal, DAMPINGS[1::2])
    moves = local.shrinking(local.state.new_tensor([candidates.cost_of([t]) for t in terms]))
    models = _simulated(problem, proposal, terms, moves, products, candidates)
    return first_of_each(sorted(models, key=lambda model: model.error[0]), "size")


def _products(
    problem: Problem, origin: Proposal, groups: Sequence[Sequence[Term]], screening: bool = False
) -> torch.Tensor:
    """The normal equations in each group of terms, which begins with the origin's."""
    shooting, coef = problem.in_pieces(origin.pieces), origin.model[0].coef
    wider = [(Equation(tuple(g), np.pad(coef, (0, len(g) - len(coef)))),) for g in groups]
    batch = problem.batch([origin._replace(model=model) for model in wider], origin.pieces)
    batch.limits.copy_(shooting.batch([origin.model]).limits)
    if screening and problem.sample is not problem:
        whole, shooting = shooting, problem.sample.in_pieces(WHOLE)
        batch = batch._replace(starts=shooting.starts_from(whole, batch.starts))
    weights = torch.ones_like(batch.limits[..., 0])
    return shooting.linearised(batch, max(map(len, groups)), weights, None).products


def _local(products: torch.Tensor, origin: Proposal, dampings: Sequence[float]) -> Stepwise:
    """The local least squares problem at each damping."""
    return Stepwise.damped(products, products.new_tensor(origin.model[0].coef), dampings)


def _promising(problem: Problem, origin: Proposal, candidates: Candidates) -> list[Term]:
    """The origin's terms, then the candidates that would each lower its error most."""
    chosen, taken = origin.model[0].terms, set(origin.model[0].terms)
    others = [term for term in candidates.costs if term not in taken]
    if len(others) > _POOL:
        groups = [[*chosen, *others[i : i + _POOL]] for i in range(0, len(others), _POOL)]
        products = _products(problem, origin, groups, origin.pieces > WHOLE)
        gain = explained_shares(products, len(chosen)).flatten()[: len(others)].cpu().numpy()
        merit = gain / np.maximum([candidates.costs[term] for term in others], 1)
        others = [others[i] for i in np.argsort(-merit, kind="stable")[:_POOL]]
    return [*chosen, *others]


def _complying(
    problem: Problem,
    origin: Proposal,
    terms: list[Term],
    moves: torch.Tensor,
    products: torch.Tensor,
) -> torch.Tensor:
    """The moves, each made to keep to what is known at the least cost in the local problem."""
    shooting, free = problem.in_pieces(origin.pieces), moves != 0
    assert shooting.constraints is not None
    batch = shooting.batch([(Equation(tuple(terms), np.zeros(len(terms))),)]).repeated(len(moves))
    columns = (~free).long().argsort(dim=1, stable=True)
    metric = products[columns[:, :, None], columns[:, None]]
    population = batch.population._replace(coef=moves[:, None])
    weights = torch.full_like(moves[:, :1], shooting.rows)
    return shooting.constraints.nearest(population, free[:, None], metric, weights)[0][:, 0]


def _simulated(
    problem: Problem,
    origin: Proposal,
    terms: list[Term],
    moves: torch.Tensor,
    products: torch.Tensor,
    candidates: Candidates,
) -> list[Proposal]:
    """The models with these coefficients, (moves, terms), run from the origin's starts."""
    held = (moves != 0).cpu().numpy()
    if problem.records.knowledge and len(moves):
        moves = _complying(problem, origin, terms, moves, products)
    equations = [
        Equation(tuple(terms[i] for i in np.flatnonzero(kept)), coef[kept]).sorted()
        for coef, kept in zip(moves.cpu().numpy(), held, strict=True)
        if kept.any() and np.isfinite(coef).all()
    ]
    proposals = [
        origin._replace(model=(equation,), cost=price(equation.terms, candidates))
        for equation in equations
    ]
    return problem.simulated(proposals, origin.pieces) if proposals else []
