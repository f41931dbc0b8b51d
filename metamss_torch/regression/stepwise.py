"""Stepwise selection on the simulation error.

Near a refined model the free run is linear in every candidate's coefficient, with the
sensitivities as regressors. Adding, dropping and swapping terms is then a small least squares
problem. Its answers hold only nearby, so they are damped, and checked by real simulation.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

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
    refiner: Refiner, trials: list[Trial], candidates: Mapping[int, Candidates], front: bool = True
) -> list[Trial]:
    """Refined models on the way from each setting's best to a better one, and smaller than that.

    Without a ``front`` to fill, only the most promising of the smaller ones are refined.
    """
    problem, closest = refiner.problem, ranked(trials, np.inf)[0]
    origins = first_of_each(first_of_each(by_merit(problem, trials), "setting"), "terms")
    # Terms that pay only together cannot be added one by one, but a richer model may hold them.
    if lead(problem, closest, origins[0]) > 2 and all(closest is not own for own in origins):
        origins.append(closest)
    # Between sparse measurements a larger model can mimic the plant, and no move leads out of it.
    if front and problem.records.bridged is not None:
        small = first_of_each(
            [t for t in by_merit(problem, trials) if 1 < t.size < origins[0].size], "band"
        )
        origins = first_of_each(origins + small, "terms")
    ends, found = paths(refiner, origins, candidates)
    best = by_merit(problem, ends)[0]
    smaller = _smaller(problem, best, candidates[best.setting])
    if smaller and not front:
        smaller = ranked(smaller, evidence(problem, [best]))[:_TRIED]
    return found + refiner.refined(smaller, best.pieces)


def paths(
    refiner: Refiner,
    origins: list[Trial],
    candidates: Mapping[int, Candidates],
    leniency: float = 1.0,
    rounds: int | None = None,
) -> tuple[list[Trial], list[Trial]]:
    """Where moves lead from each refined model, and every model that was refined on the way.

    The paths advance together, so that each round's refinements are one batch.
    """
    problem, ends = refiner.problem, list(origins)
    found: list[Trial] = []
    # The evidence changes along the way, so a path can lead back to where it has been.
    visited: set[tuple] = set()
    for _ in itertools.islice(itertools.count(), rounds):
        tried, charges = {}, {}
        for i, end in enumerate(ends):
            if (i, end.terms) in visited or not (end.size and np.isfinite(end.error).all()):
                continue
            if refiner.stop():
                return ends, found
            visited.add((i, end.terms))
            charges[i] = evidence(problem, [end], leniency)
            tried[i] = _moves(problem, end, charges[i], candidates[end.setting])
        if not any(tried.values()):
            break
        steps = refiner.refined([t for own in tried.values() for t in own], ends[0].pieces)
        found += steps
        for i, own in tried.items():
            ends[i], steps = ranked([ends[i], *steps[: len(own)]], charges[i])[0], steps[len(own) :]
    return ends, found


def _moves(
    problem: Problem, trial: Trial, charge: np.ndarray, candidates: Candidates
) -> list[Trial]:
    """The most promising models that a few moves lead to, as yet unrefined."""
    terms = _promising(problem, trial, candidates)
    price = (np.array([candidates.costs_of([term]) for term in terms]) / charge).sum(axis=1)
    local = _linearised(problem, trial, terms, _DAMPINGS)
    moves = local.improving(local.state.new_tensor(price), candidates.space.cap, _MOVES)
    nearby = _simulated(problem, trial, terms, moves, candidates)
    return ranked(nearby, charge)[:_TRIED] if nearby else []


def reselected(
    refiner: Refiner, trials: list[Trial], candidates: Mapping[int, Candidates]
) -> Trial:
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
        starts = shooting.starts_from(whole, batch.starts)
        batch = batch._replace(starts=starts, held_out=torch.zeros_like(batch.held_out))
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
        products = _products(problem, trial, groups, trial.pieces > WHOLE)
        gain = gains(products, len(own)).flatten()[: len(others)].cpu().numpy()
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
