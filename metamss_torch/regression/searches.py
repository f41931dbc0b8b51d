"""The two enhanced searches for one output: by one-step error, and by free-run error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from ..engine.structures import compact, stack
from ..equations import validation
from ..equations.evidence import independent_share
from ..equations.free_run import free_run_residual
from ..search import centring
from ..search.candidates import Candidates
from ..search.request import Request
from ..search.runner import Found, Runner, nothing_found
from ..terms import Equation, Term
from .objectives import FreeRunObjective, OneStepObjective
from .problem import Problem
from .simulator import Simulator


@dataclass(frozen=True, eq=False)
class Searched:
    """What a search found among candidates that may have had offsets taken from them."""

    objective: OneStepObjective
    request: Request
    offsets: Mapping[str, float]
    found: Found

    def equations(self, count: int | None = None, rough: bool = False) -> list[Equation]:
        """The best structure of each size, best first, fitted and in the user's units.

        ``rough`` ones come from the Gram matrix, which is quick, and will do to be refined.
        """
        return self._fitted(self.found.archive.ranked(self.objective.space.n, count), rough)

    def linear_models(self, rough: bool) -> list[Equation]:
        """The linear equations of each order, with every lag and pruned."""
        return self._fitted(self.objective.with_pruned(self.objective.linear_orders()), rough)

    def swarmed(self, runner: Runner) -> Searched:
        """The search after a swarm that starts from what it has found."""
        return replace(self, found=runner.swarm(self.objective, self.found))

    @property
    def leader(self) -> tuple[Term, ...]:
        """The best structure's terms, in the signals that were searched."""
        return self.objective.candidates.terms(self.found.archive.leader)[0]

    @property
    def cost(self) -> float:
        """The summed cost of the best structure's terms."""
        return float(self.objective.space.cost[self.found.archive.leader].sum())

    def _fitted(self, structures: Tensor, rough: bool) -> list[Equation]:
        candidates = self.objective.candidates
        output, space = candidates.records.outputs[0], candidates.space
        structures = structures[(structures < space.n).sum(1) <= space.cap]
        fits = (
            candidates.roughly_fitted(structures)
            if rough
            else candidates.fitted(candidates.terms(structures))
        )
        restored = (centring.restored(e, self.offsets, output, self.request) for e in fits)
        return [equation for equation in restored if equation is not None]


def by_one_step(
    candidates: Candidates, request: Request, offsets: Mapping[str, float], runner: Runner
) -> Searched:
    """Polish the seeds by one-step error. The ``request`` is the one from before any centring."""
    plain = OneStepObjective(candidates, Simulator.of(candidates), candidates.gram.rows)
    first = plain.archive(plain.seeds())
    objective = replace(plain, candidates=candidates.favouring(first.leader))
    seeded = runner.polish(objective, Found(objective.archive(first.structures)))
    return Searched(objective, request, offsets, seeded)


def by_free_run(search: Searched, problem: Problem, runner: Runner, swarm: bool) -> Searched:
    """Polish what a one-step search began with and found, and run a swarm that knows neither."""
    one_step, n = search.objective, search.objective.space.n
    candidates, simulator = one_step.candidates, one_step.simulator
    seeds = compact(stack([one_step.seeds(), search.found.archive.structures], n), n)
    start = compact(seeds[simulator.error(candidates, seeds).argmin(0, keepdim=True)], n)
    model = candidates.roughly_fitted(start)
    (residual,) = free_run_residual(model, candidates.records, problem.sample.segments)
    (known,), (count,) = problem.sample.known, problem.sample.effective_rows
    evidence = validation.evidence(count * independent_share(residual, known), count)
    objective = FreeRunObjective(candidates, simulator, float(evidence[0]))
    archive = objective.archive(stack([seeds, objective.thinned(start)], n))
    seeded = runner.polish(objective, Found(archive))
    if not swarm:
        return replace(search, found=seeded)
    # A polished leader would hold the swarm in its own basin.
    unaided = runner.swarm(objective, nothing_found(objective))
    return replace(search, found=seeded.merged(unaided, n))
