"""Propose: searches find structures for one output, which least squares fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..alerts import warn
from ..equations.noise import innovations
from ..search import centring
from ..search.candidates import Candidates, DependentInclude, Request
from ..search.method import Method
from ..search.objective import forced_only
from ..search.runner import nothing_found
from ..terms import Equation, Term
from . import noise
from .objectives import PaperObjective
from .problem import Problem
from .searches import Searched, by_free_run, by_one_step
from .simulator import Simulator
from .specification import Verdict, specification_test


@dataclass(frozen=True, eq=False)
class Proposals:
    """Equations for one output."""

    families: list[list[Equation]]  # from each source, best first; the one-step search leads
    candidates: Candidates
    history: tuple[float, ...]
    verdict: Verdict  # on the very first. If it is confirmed, the others are only for the front
    noise_terms: tuple[Term, ...] = ()  # of the best predictor, for a winner that lacks them


def propose(problem: Problem, request: Request, method: Method) -> Proposals:
    """Search by one-step error and, unless that finds the plant's own equation, by free run."""
    candidates = noise.candidates_for(problem.records, request, method)
    if method.published:
        return _as_published(candidates, request, method)
    search = _best_predictor(candidates, request, method)
    equations = _or_mean(search.equations(), candidates, request)
    equations[:1] = noise.extended(equations[:1], candidates)
    verdict = specification_test(problem, equations[0], candidates)
    noise_terms = noise.terms_in(equations[0].terms, problem.records)
    if verdict is Verdict.CONFIRMED:
        equations[1:] = noise.extended(equations[1:], candidates, method.runner.pause)
        return Proposals([equations], candidates, search.found.history, verdict, noise_terms)
    if problem.records.noise:  # it is zero in a free run, so that search is blind to it
        request = noise.left_out(request, problem.records)
        candidates = method.candidates(problem.records, request)
        search = _best_predictor(candidates, request, method)
        equations = _or_mean(search.equations(), candidates, request)
    simulators = by_free_run(search, problem, method.runner)
    rough = problem.sample is not problem and method.refine is not False
    others = [simulators.equations(rough=rough), search.linear_models(rough)]
    families = [equations, *([e for e in family if len(e)] for family in others)]
    return Proposals(families, candidates, simulators.found.history, verdict, noise_terms)


def _best_predictor(candidates: Candidates, request: Request, method: Method) -> Searched:
    """The better of the one-step searches on the signals as given, and about their means."""
    plain = by_one_step(candidates, request, {}, method.runner)
    records, segments = candidates.records, candidates.segments
    if not (offsets := centring.offsets(records, request)):
        return plain
    try:
        about = method.candidates(records.centred(offsets), centring.with_constant(request))
    except DependentInclude:  # the included terms make a constant already
        return plain
    centred = by_one_step(about, request, offsets, method.runner)
    # The searches' own scores stop at the Gram matrix's rounding, which depends on the offsets.
    rounding = 1e-26 * np.nansum(np.square(records.measured)) + 1e-300

    def score(search: Searched) -> float:
        if not (leader := search.equations(1)):
            return np.inf
        error = max(np.square(innovations(leader[0], records, segments)).sum(), rounding)
        return candidates.gram.rows * np.log(error) + search.cost

    return centred if score(centred) + centring.CONSTANT_COST < score(plain) else plain


def _as_published(candidates: Candidates, request: Request, method: Method) -> Proposals:
    """The paper's search, whose winner always stands."""
    objective = PaperObjective(candidates, Simulator.of(candidates, whole=True), request.error_rate)
    found = method.runner.swarm(objective, nothing_found(objective))
    ranked = found.archive.ranked(candidates.space.n)
    if len(ranked) == 0:
        warn("Every model that the published search tried was empty or diverged in a free run.")
        ranked = forced_only(candidates.space)
    equations = _or_mean(candidates.fitted(candidates.terms(ranked)), candidates, request)
    equations = noise.extended(equations, candidates)
    return Proposals([equations], candidates, found.history, Verdict.CONFIRMED)


def _or_mean(equations: list[Equation], candidates: Candidates, request: Request) -> list[Equation]:
    """If nothing explains the output, its mean is the answer, where a constant is allowed."""
    others = [equation for equation in equations[1:] if len(equation)]
    if equations and len(equations[0]):
        return [equations[0], *others]
    level = {Term(): candidates.records.levels()[0]} if request.allows(Term()) else {}
    return [Equation.of(level), *others]
