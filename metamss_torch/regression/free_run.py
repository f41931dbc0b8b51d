"""The second search: the equation that best follows the output in a free run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.structures import compact, stack
from ..fitting.blocks import FOLDS
from ..fitting.coefficients import LONG, SHORT, WHOLE
from ..search.cache import Cache
from ..search.candidates import Candidates
from ..search.method import Method
from ..search.runner import SearchResult, nothing_found
from ..terms import Equation
from .objectives import FreeRunObjective
from .predictor import PredictorSearch, constant_if_empty
from .problem import Problem, Proposal, first_of_each
from .ranking import best_first, evidence, independent_samples, price, ranked
from .refiner import Refiner
from .rest import from_rest
from .shapes import with_shapes_tuned
from .specification import POWER
from .stepwise import TRIED, smaller, stepwise

_SCREENING = (8, 1e-2)  # iterations, and the gain that ends them
_HOPEFUL = 4  # sizes that go on from short pieces to long ones


def as_proposals(equations: Sequence[Equation], candidates: Candidates) -> list[Proposal]:
    """Least squares equations of one output, within what is known, and with their costs."""
    return [Proposal((candidates.complying(e),), price(e.terms, candidates)) for e in equations]


def search_structures(
    problem: Problem, predictors: PredictorSearch, candidates: Candidates, method: Method
) -> tuple[list[Proposal], tuple[float, ...]]:
    """Least squares models of many sizes that run well, and the search's history.

    It polishes what the one-step search began with and found, and its swarm knows neither.
    """
    one_step, n = predictors.objective, predictors.objective.space.n
    seeds = compact(stack([one_step.seeds(), predictors.found.archive.structures], n), n)
    cache = Cache.empty(n, seeds.device)
    objective = FreeRunObjective(one_step.candidates, one_step.simulator, one_step.evidence, cache)
    start = compact(seeds[objective.errors(seeds).argmin(0, keepdim=True)], n)
    fair = as_proposals(predictors.equations(start, rough=True) or [Equation.of({})], candidates)
    objective = replace(objective, evidence=float(evidence(problem.sample, fair[0])[0]))
    archive = objective.archive(stack([seeds, objective.thinned(start)], n))
    found = method.runner.polish(objective, SearchResult(archive))
    # A polished leader would hold the swarm in its own basin.
    found = found.merged(method.runner.swarm(objective, nothing_found(objective)), n)
    linear = one_step.with_pruned(one_step.linear_orders())
    rough = method.refine is not False
    families = [found.archive.ranked(n), linear]
    fits = [
        as_proposals([*filter(len, predictors.equations(f, rough))], candidates) for f in families
    ]
    # Neighbouring sizes end in much the same place, and stepwise selection fills in between them.
    starts = [proposal for family in fits for proposal in first_of_each(family, "band")]
    predictor = as_proposals(constant_if_empty(predictors.best, candidates), candidates)
    return first_of_each(predictor + starts, "terms"), found.history


def refine_and_rank(
    problem: Problem,
    predictor: Proposal,
    proposals: list[Proposal],
    candidates: Candidates,
    method: Method,
) -> list[Proposal]:
    """Refine the proposals, and return them with their errors on whole records, best first."""
    stop, sample = method.runner.pause, problem.sample
    refiner = Refiner.of(sample, sample.simulated(proposals), predictor, stop)
    short = best_first(sample, refiner.refined(proposals, SHORT, _SCREENING))
    # Terms that pay only together cannot be added one by one, but the closest model may hold them.
    hopeful = first_of_each(short, "band")[:_HOPEFUL] + ranked(short, np.inf)[:1]
    hopeful = [p._replace(starts=None) if sample is not problem else p for p in hopeful]
    refiner = replace(refiner, problem=problem)
    long = best_first(problem, refiner.refined(first_of_each(hopeful, "terms"), LONG))
    refiner = Refiner.of(problem, long, predictor, stop)
    best = with_shapes_tuned(refiner, _selected(refiner, long[0], candidates), candidates)
    refiner = Refiner.of(problem, [best], predictor, stop)
    if stop():  # the best so far is still worth one refinement
        (best,) = replace(refiner, stop=lambda: False).refined([best], LONG)
    whole = refiner.converged(best, WHOLE)
    # Users start runs from measured samples, which a fitted start would flatter.
    pool = [p._replace(starts=None) for p in (best, *long, *short, whole)]
    ranking = problem.simulated(ranked(problem.simulated(pool, FOLDS), evidence(problem, whole)))
    # A residual that is just a sensor's noise leaves pieces no disturbance to absorb.
    enough = max(problem.effective_rows[0] / 2, POWER * whole.size)
    if not independent_samples(problem, whole)[0] > enough:
        return ranking
    whole = refiner.converged(_selected(refiner, whole, candidates), WHOLE)
    whole = from_rest(refiner, whole, predictor, candidates)
    whole = with_shapes_tuned(refiner, whole, candidates, as_written=True)
    return [whole._replace(white=True), *ranking]


def _selected(refiner: Refiner, origin: Proposal, candidates: Candidates) -> Proposal:
    """The best model that stepwise selection reaches, or that dropping its terms then gives."""
    problem = refiner.problem
    best = best_first(problem, stepwise(refiner, origin, candidates))[0]
    samples = evidence(problem, best)
    if fewer := smaller(problem, best, candidates):
        best = ranked(
            [best, *refiner.refined(ranked(fewer, samples)[:TRIED], best.pieces)], samples
        )[0]
    return best
