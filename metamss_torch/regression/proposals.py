"""Propose: searches find structures for one output, which least squares fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..alerts import warn
from ..equations.noise import innovations
from ..records import Records
from ..search import centring
from ..search.candidates import Candidates, DependentInclude
from ..search.method import Method
from ..search.objective import forced_only
from ..search.request import Request, common_cost
from ..search.runner import nothing_found
from ..terms import Equation, Term
from . import noise
from .objectives import PaperObjective
from .problem import Problem
from .searches import Searched, by_free_run, by_one_step
from .shapes import predictor_as_written
from .simulator import Simulator
from .specification import Verdict, specification_test


@dataclass(frozen=True, eq=False)
class Proposals:
    """Equations for one output."""

    # From each source: its setting, and its equations, best first. The best predictor leads.
    families: list[tuple[int, list[Equation]]]
    candidates: dict[int, Candidates]  # of each setting
    history: tuple[float, ...]
    verdict: Verdict  # on the best predictor. If it is confirmed, the rest only fill the front
    noise_terms: tuple[Term, ...] = ()  # of the best predictor, for a winner that lacks them


def propose(problem: Problem, requests: Mapping[int, Request], method: Method) -> Proposals:
    """Search by one-step error and, unless that finds the plant's own equation, by free run.

    Requests are by their setting's number. Only the best predictor's is worth a swarm.
    """
    records, runner = problem.records, method.runner
    if method.published:
        return _as_published(noise.candidates_for(records, requests[0], method), method)
    offered, searches, families = _predictors(records, requests, method)
    first, equations = families[0]
    equations[:1] = noise.extended(equations[:1], offered[first])
    verdict = specification_test(problem, equations[0], offered[first])
    if verdict is not Verdict.REJECTED:
        equations[0] = predictor_as_written(equations[0], offered[first])
    noise_terms = noise.terms_in(equations[0].terms, records)
    if verdict is Verdict.CONFIRMED:
        equations[1:] = noise.extended(equations[1:], offered[first], runner.pause)
        families[1:] = [
            (s, noise.extended(own[:1], offered[s], runner.pause)) for s, own in families[1:]
        ]
        return Proposals(families, offered, searches[first].found.history, verdict, noise_terms)
    if records.noise:  # it is zero in a free run, so that search is blind to it
        plain = {s: noise.left_out(request, records) for s, request in requests.items()}
        offered, searches, families = _predictors(records, plain, method)
    rough = problem.sample is not problem and method.refine is not False
    histories: list[tuple[float, ...]] = []
    for setting, search in searches.items():
        if histories and runner.stop():
            break
        simulators = by_free_run(search, problem, runner, swarm=not histories)
        histories.append(simulators.found.history)
        others = [simulators.equations(rough=rough)]
        if len(requests) == 1 or requests[setting].degree == 1:
            others.append(search.linear_models(rough))
        families += [(setting, [e for e in family if len(e)]) for family in others]
    return Proposals(families, offered, histories[0], verdict, noise_terms)


def _predictors(
    records: Records, requests: Mapping[int, Request], method: Method
) -> tuple[dict[int, Candidates], dict[int, Searched], list[tuple[int, list[Equation]]]]:
    """Each setting's candidates, one-step search and equations, with the best setting first."""
    offered: dict[int, Candidates] = {}
    searches: dict[int, Searched] = {}
    for setting, request in requests.items():
        if searches and method.runner.stop():
            break
        offered[setting] = noise.candidates_for(records, request, method)
        searches[setting] = best_predictor(offered[setting], method, len(requests) == 1)
    if len(requests) > 1:
        cost = common_cost([*requests.values()])

        def score(setting: int) -> float:
            search = searches[setting]
            return _deviance(search, offered[setting]) + cost(search.leader, search.request).sum()

        first = min(searches, key=score)
        searches = {first: searches.pop(first).swarmed(method.runner)} | searches
    families = [(s, or_mean(own.equations(), offered[s])) for s, own in searches.items()]
    return offered, searches, families


def best_predictor(candidates: Candidates, method: Method, swarm: bool) -> Searched:
    """The better of the one-step searches on the signals as given, and about their means."""
    records, request = candidates.records, candidates.request

    def searched(own: Candidates, offsets: Mapping[str, float]) -> Searched:
        search = by_one_step(own, request, offsets, method.runner)
        return search.swarmed(method.runner) if swarm else search

    plain = searched(candidates, {})
    if not (offsets := centring.offsets(records, request)):
        return plain
    try:
        about = method.candidates(records.centred(offsets), centring.centred(request, offsets))
    except DependentInclude:  # the included terms make a constant already
        return plain
    return min(plain, searched(about, offsets), key=lambda s: _deviance(s, candidates) + s.cost)


def _deviance(search: Searched, candidates: Candidates) -> float:
    """The rows times the log of the best equation's one-step error, and the price of centring."""
    if not (leader := search.equations(1)):
        return np.inf
    records, segments = candidates.records, candidates.segments
    residual = records.weighed(innovations(leader[0], records, segments), candidates.rows)
    # The searches' own scores stop at the Gram matrix's rounding, which depends on the offsets.
    rounding = 1e-26 * np.nansum(np.square(records.measured)) + 1e-300
    error = max(np.square(residual).sum(), rounding)
    return candidates.gram.rows * np.log(error) + centring.CONSTANT_COST * bool(search.offsets)


def _as_published(candidates: Candidates, method: Method) -> Proposals:
    """The paper's search, whose winner always stands."""
    objective = PaperObjective(candidates, Simulator.of(candidates, whole=True))
    found = method.runner.swarm(objective, nothing_found(objective))
    ranked = found.archive.ranked(candidates.space.n)
    if len(ranked) == 0:
        warn("Every model that the published search tried was empty or diverged in a free run.")
        ranked = forced_only(candidates.space)
    equations = or_mean(candidates.fitted(candidates.terms(ranked)), candidates)
    equations = noise.extended(equations, candidates)
    return Proposals([(0, equations)], {0: candidates}, found.history, Verdict.CONFIRMED)


def or_mean(equations: list[Equation], candidates: Candidates) -> list[Equation]:
    """If nothing explains the output, its mean is the answer, where a constant is allowed."""
    others = [equation for equation in equations[1:] if len(equation)]
    if equations and len(equations[0]):
        return [equations[0], *others]
    level = {Term(): candidates.records.levels()[0]} if candidates.request.allows(Term()) else {}
    return [Equation.of(level), *others]
