"""Stepwise selection on the simulation error.

Near a refined model the free run is linear in every candidate's coefficient, with the
sensitivities as regressors. Adding, dropping and swapping terms is then a small least squares
problem. Its answers hold only nearby, so they are damped, and checked by real simulation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..engine.stepwise import Stepwise, gains
from ..equations.fixed import WHOLE
from ..search.candidates import Candidates
from ..terms import Equation, Term
from .problem import Problem, Trial, first_of_each
from .refiner import Refiner
from .scoring import by_merit, evidence, lead, ranked, with_errors

_POOL = 96  # candidates that are linearised together, beside the model's own terms
_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
_TRIED = 3  # of the models that moves lead to, so many are refined
_MOVES = 8  # in a row, on one linearisation


def stepwise(
    refiner: Refiner, trials: list[Trial], candidates: Candidates, front: bool = True
) -> list[Trial]:
    """Refined models on the way from the best of these to a better one, and smaller than that.

    Without a ``front`` to fill, only the most promising of the smaller ones are refined.
    """
    problem = refiner.problem
    best, closest = by_merit(problem, trials)[0], ranked(trials, np.inf)[0]
    # Terms that pay only together cannot be added one by one, but a richer model may hold them.
    origins = [best, closest] if lead(problem, closest, best) > 2 else [best]
    paths = [_path(refiner, origin, candidates) for origin in origins]
    best = by_merit(problem, [end for end, _ in paths])[0]
    smaller = _smaller(problem, best, candidates)
    if smaller and not front:
        smaller = ranked(smaller, evidence(problem, [best]))[:_TRIED]
    return [t for _, found in paths for t in found] + refiner.refined(smaller, best.pieces)


def _path(refiner: Refiner, best: Trial, candidates: Candidates) -> tuple[Trial, list[Trial]]:
    """Where moves lead from a refined model, and every model that was refined on the way."""
    # The evidence changes along the way, so a path can lead back to where it has been.
    problem, visited, found = refiner.problem, set(), []
    while best.terms not in visited and best.size and np.isfinite(best.error).all():
        if refiner.stop():
            break
        visited.add(best.terms)
        charge, terms = evidence(problem, [best]), _promising(problem, best, candidates)
        price = (np.array([candidates.costs_of([term]) for term in terms]) / charge).sum(axis=1)
        local = _linearised(problem, best, terms, _DAMPINGS)
        moves = local.improving(local.state.new_tensor(price), candidates.space.cap, _MOVES)
        if not (nearby := _simulated(problem, best, terms, moves, candidates)):
            break
        steps = refiner.refined(ranked(nearby, charge)[:_TRIED], best.pieces)
        found += steps
        best = ranked([best, *steps], charge)[0]
    return best, found


def reselected(refiner: Refiner, trials: list[Trial], candidates: Candidates) -> Trial:
    """The best model that stepwise selection reaches from these, fitted to convergence."""
    best = by_merit(refiner.problem, trials + stepwise(refiner, trials, candidates, False))[0]
    return best if any(best is trial for trial in trials) else refiner.converged(best, best.pieces)


def _smaller(problem: Problem, trial: Trial, candidates: Candidates) -> list[Trial]:
    """The best model of each size that dropping terms gives."""
    terms = list(trial.model[0].terms)
    if len(terms) < 2 or not np.isfinite(trial.error).all():
        return []
    local = _linearised(problem, trial, terms, _DAMPINGS[1::2])
    moves = local.shrinking(local.state.new_tensor([candidates.costs_of([t]).sum() for t in terms]))
    smaller = _simulated(problem, trial, terms, moves, candidates)
    return first_of_each(sorted(smaller, key=lambda t: t.error[0]), "size")


def _products(
    problem: Problem, trial: Trial, groups: Sequence[Sequence[Term]], screening: bool = False
) -> torch.Tensor:
    """The normal equations in each group of terms, which begins with the trial's own."""
    shooting, coef = problem.in_pieces(trial.pieces), trial.model[0].coef
    wider = [(Equation(tuple(g), np.pad(coef, (0, len(g) - len(coef)))),) for g in groups]
    batch = problem.batch([trial._replace(model=model) for model in wider], trial.pieces)
    batch.limits.copy_(shooting.batch([trial.model]).limits)
    if screening and problem.sample is not problem:
        whole, shooting = shooting, problem.sample.in_pieces(WHOLE)
        batch = batch._replace(starts=shooting.starts_from(whole, batch.starts))
    weights = torch.ones_like(batch.limits[..., 0])
    return shooting.linearised(batch, max(map(len, groups)), weights, None).products


def _linearised(
    problem: Problem, trial: Trial, terms: list[Term], dampings: Sequence[float]
) -> Stepwise:
    """The local least squares problem at each damping."""
    (products,) = _products(problem, trial, [terms])
    return Stepwise.damped(products, products.new_tensor(trial.model[0].coef), dampings)


def _promising(problem: Problem, trial: Trial, candidates: Candidates) -> list[Term]:
    """The trial's terms, then the candidates that would each lower its error most."""
    own, taken = trial.model[0].terms, set(trial.model[0].terms)
    others = [term for term in candidates.costs if term not in taken]
    if len(others) > _POOL:
        groups = [[*own, *others[i : i + _POOL]] for i in range(0, len(others), _POOL)]
        gain = (
            gains(_products(problem, trial, groups, trial.pieces > WHOLE), len(own))
            .flatten()[: len(others)]
            .cpu()
            .numpy()
        )
        merit = gain / np.maximum([candidates.costs[term] for term in others], 1)
        others = [others[i] for i in np.argsort(-merit, kind="stable")[:_POOL]]
    return [*own, *others]


def _simulated(
    problem: Problem,
    origin: Trial,
    terms: list[Term],
    moves: torch.Tensor,
    candidates: Candidates,
) -> list[Trial]:
    """The models with these coefficients, (moves, terms), run from the origin's starts."""
    equations = [
        Equation(tuple(terms[i] for i in np.flatnonzero(coef)), coef[coef != 0]).sorted()
        for coef in moves.cpu().numpy()
        if coef.any() and np.isfinite(coef).all()
    ]
    trials = [
        origin._replace(model=(equation,), cost=candidates.costs_of(equation.terms)[None])
        for equation in equations
    ]
    return with_errors(problem, trials, origin.pieces) if trials else []
