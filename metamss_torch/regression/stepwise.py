"""Stepwise selection on the simulation error.

Near a refined model the free run is linear in every candidate's coefficient, with the
sensitivities as regressors. Adding, dropping and swapping terms is then a small least squares
problem. Its answers hold only nearby, so they are damped, and checked by real simulation.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import torch

from ..engine.stepwise import Stepwise, gains
from ..search.candidates import Candidates
from ..terms import Equation, Term
from .problem import Problem, Trial, first_of_each
from .refiner import Refiner
from .scoring import by_merit, evidence, ranked, with_errors

_POOL = 96  # candidates that are linearised together, beside the model's own terms
_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
_MOVES = 8  # in a row, on one linearisation


def stepwise(refiner: Refiner, trials: list[Trial], candidates: Candidates) -> list[Trial]:
    """Refined models on the way from the best of these to a better one, and smaller than that."""
    problem, found = refiner.problem, []
    best = by_merit(problem, trials)[0]
    # The evidence changes along the way, so a path can lead back to where it has been.
    visited = set()
    while best.terms not in visited and best.size and np.isfinite(best.error).all():
        if refiner.stop():
            break
        visited.add(best.terms)
        charge, terms = evidence(problem, [best]), _promising(problem, best, candidates)
        price = (np.array([candidates.costs_of([term]) for term in terms]) / charge).sum(axis=1)
        moves = (
            move
            for local in _linearised(problem, best, terms)
            for move in local.improving(price, candidates.space.cap, _MOVES)
        )
        if not (nearby := _simulated(problem, best, terms, moves, candidates)):
            break
        steps = refiner.refined(ranked(nearby, charge)[:3], best.pieces)
        found += steps
        best = ranked([best, *steps], charge)[0]
    return found + refiner.refined(_smaller(problem, best, candidates), best.pieces)


def _smaller(problem: Problem, trial: Trial, candidates: Candidates) -> list[Trial]:
    """The best model of each size that dropping terms gives."""
    terms = list(trial.model[0].terms)
    free = np.array([candidates.costs_of([term]).any() for term in terms])
    nearby = _linearised(problem, trial, terms)[1::2] if len(terms) > 1 else []
    moves = (move for local in nearby for move in local.shrinking(free))
    smaller = _simulated(problem, trial, terms, moves, candidates)
    return first_of_each(sorted(smaller, key=lambda t: t.error[0]), "size")


def _products(problem: Problem, trial: Trial, groups: Sequence[Sequence[Term]]) -> torch.Tensor:
    """The normal equations in each group of terms, which begins with the trial's own."""
    shooting, coef = problem.in_pieces(trial.pieces), trial.model[0].coef
    wider = [(Equation(tuple(g), np.pad(coef, (0, len(g) - len(coef)))),) for g in groups]
    own = problem.batch([trial], trial.pieces)
    batch = problem.batch([trial._replace(model=model) for model in wider], trial.pieces)
    batch.limits.copy_(own.limits)
    trace = shooting.run(own).expand(len(groups), -1, -1)
    return shooting.linearised(batch, trace, torch.ones_like(trace[..., 0]), None).products


def _linearised(problem: Problem, trial: Trial, terms: list[Term]) -> list[Stepwise]:
    """The local least squares problem at each damping."""
    products = _products(problem, trial, [terms])[0].numpy()
    if not np.isfinite(products).all():
        return []
    return Stepwise.damped(products, trial.model[0].coef, _DAMPINGS)


def _promising(problem: Problem, trial: Trial, candidates: Candidates) -> list[Term]:
    """The trial's terms, then the candidates that would each lower its error most."""
    own = trial.model[0].terms
    others = [term for term in candidates.costs if term not in own]
    if len(others) > _POOL:
        groups = [[*own, *others[i : i + _POOL]] for i in range(0, len(others), _POOL)]
        gain = gains(_products(problem, trial, groups), len(own)).flatten()[: len(others)].numpy()
        merit = gain / np.maximum([candidates.costs[term] for term in others], 1)
        others = [others[i] for i in np.argsort(-merit, kind="stable")[:_POOL]]
    return [*own, *others]


def _simulated(
    problem: Problem,
    origin: Trial,
    terms: list[Term],
    moves: Iterable[tuple[list[int], np.ndarray]],
    candidates: Candidates,
) -> list[Trial]:
    """The models that some moves lead to, with their errors from the origin's starts."""
    equations = [Equation(tuple(terms[i] for i in own), coef).sorted() for own, coef in moves]
    trials = [
        origin._replace(model=(equation,), cost=candidates.costs_of(equation.terms)[None])
        for equation in equations
    ]
    return with_errors(problem, trials, origin.pieces) if trials else []
