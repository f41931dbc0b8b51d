"""The first search: the equation that best predicts one step ahead."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..fitting.compliance import complying
from ..fitting.noise import innovations
from ..search import centring
from ..search.candidates import Candidates, DependentInclude
from ..search.method import Method
from ..search.request import Request
from ..search.runner import SearchResult
from ..terms import Equation, Term
from .objectives import OneStepObjective
from .simulator import Simulator


@dataclass(frozen=True, eq=False)
class PredictorSearch:
    """The result of a one-step search, on signals that may have been centred."""

    objective: OneStepObjective
    request: Request  # from before any centring
    offsets: Mapping[str, float]
    found: SearchResult

    def equations(self, structures: Tensor | None = None, rough: bool = False) -> list[Equation]:
        """These structures, or the best of each size, fitted and in the user's units.

        ``rough`` ones come from the Gram matrix, which is quick, and will do to be refined.
        """
        candidates = self.objective.candidates
        output, space = candidates.records.outputs[0], candidates.space
        structures = self.found.archive.ranked(space.n) if structures is None else structures
        structures = structures[(structures < space.n).sum(1) <= space.cap]
        fits = (
            candidates.roughly_fitted(structures)
            if rough
            else candidates.fitted(candidates.terms(structures))
        )
        restored = (centring.restored(e, self.offsets, output, self.request) for e in fits)
        return [equation for equation in restored if equation is not None]

    @property
    def best(self) -> list[Equation]:
        """The best equation alone, unless the user's constraints rule it out."""
        return self.equations(self.found.archive.ranked(self.objective.space.n, 1))


def polished(
    candidates: Candidates, request: Request, offsets: Mapping[str, float], method: Method
) -> PredictorSearch:
    """The result of a local search by one-step error, from the seed structures."""
    plain = OneStepObjective(candidates, Simulator.of(candidates), candidates.gram.rows)
    seeds = plain.archive(plain.seeds())
    objective = replace(plain, candidates=candidates.favouring(seeds.leader))
    found = method.runner.polish(objective, SearchResult(objective.archive(seeds.structures)))
    return PredictorSearch(objective, request, offsets, found)


def search_predictor(candidates: Candidates, method: Method) -> PredictorSearch:
    """The better of the one-step searches on the signals as given, and about their means."""
    records, request = candidates.records, candidates.request
    best = polished(candidates, request, {}, method)
    if offsets := centring.offsets(records, request):
        try:
            about = method.candidates(
                records.centred(offsets), centring.centred_request(request, offsets)
            )
            centred = polished(about, request, offsets, method)
            best = min(best, centred, key=lambda f: _deviance(f, candidates))
        except DependentInclude:  # the included terms make a constant already
            pass
    return replace(best, found=method.runner.swarm(best.objective, best.found))


def _deviance(findings: PredictorSearch, candidates: Candidates) -> float:
    """The rows times the log of the best equation's one-step error, plus its terms' cost."""
    if not (best := findings.best):
        return np.inf
    records, segments = candidates.records, candidates.segments
    if (model := complying((best[0],), records)) is None:
        return np.inf
    (equation,) = model
    residual = records.weighed(innovations(equation, records, segments), candidates.rows)
    # The searches' own scores stop at the Gram matrix's rounding, which depends on the offsets.
    rounding = 1e-26 * np.nansum(np.square(records.measured)) + 1e-300
    error = max(np.square(residual).sum(), rounding)
    # Terms count as they are multiplied out, so that centring pays for those that it adds. A
    # product counts twice, since with a factor far from zero it can pass for a linear term.
    return candidates.gram.rows * np.log(error) + candidates.cost_of(best[0].terms, 2)


def constant_if_empty(equations: list[Equation], candidates: Candidates) -> list[Equation]:
    """The equations that have terms, after the output's mean if the best one has none."""
    others = [equation for equation in equations[1:] if len(equation)]
    if equations and len(equations[0]):
        return [equations[0], *others]
    level = {Term(): candidates.records.levels()[0]} if candidates.request.allows(Term()) else {}
    return [Equation.of(level), *others]
