"""The first search: the equation that best predicts one step ahead."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..candidates import centring
from ..candidates.gathering import gather
from ..candidates.table import Candidates
from ..fitting.compliance import complying
from ..fitting.noise import innovations
from ..records import Records
from ..search.context import Context, Place
from ..search.request import Request
from ..swarm.runner import Findings, polish, swarm
from ..terms import Equation, Term
from .objectives import OneStepObjective
from .seeds import seeds
from .simulator import Simulator


@dataclass(frozen=True, eq=False)
class Predictors:
    """What one search found by one-step error."""

    plain: Candidates  # on the signals as given
    searched: Candidates  # those, or the same about the signals' means
    row: int  # of the searched ones in their space
    structures: list[np.ndarray]  # the best of each size, best first
    history: tuple[float, ...]

    def equations(self, structures: Iterable[np.ndarray]) -> list[Equation]:
        """Structures fitted by QR and in the user's units, less any that break the request."""
        return self.restored(self.searched.fitted(structures))

    def restored(self, equations: Iterable[Equation]) -> list[Equation]:
        """Equations of the searched candidates in the user's units, if the request allows them."""
        each = (self.searched.restored(e, self.plain.records.outputs[0]) for e in equations)
        return [equation for equation in each if equation is not None]

    @cached_property
    def best(self) -> list[Equation]:
        """The best equation alone, unless the user's constraints rule it out."""
        return self.equations(self.structures[:1])


def search_predictors(
    searches: Mapping[Place, tuple[Records, Request]], context: Context, swarms: bool = True
) -> tuple[dict[Place, Predictors], OneStepObjective | None, Findings | None]:
    """Polish the seeds of each search; and with ``swarms``, also centred, and then run those.

    Returns each search's findings, and the objective and the archive of all.
    """
    rows, space = gather(searches, context, centring.offsets if swarms else None)
    if space is None:
        return {}, None, None
    each, places = [candidates for _, candidates in rows], dict(enumerate(p for p, _ in rows))
    objective = OneStepObjective(space, Simulator(each, space.gram), space.gram.rows.double())
    seeded = objective.archive(seeds(each, space))
    costs = [*map(Candidates.favouring, each, seeded.leaders.cpu().numpy())]
    objective = replace(objective, space=space.costing(costs))
    found = polish(objective, objective.archive(seeded.entries()[0]), places, context)
    best: dict[Place, Predictors] = {}
    for (row, place), ranked in zip(places.items(), found.archive.ranked(), strict=True):
        if (plain := best.get(place)) is None:
            best[place] = Predictors(each[row], each[row], row, ranked, found.histories[row])
        else:
            centred = Predictors(plain.plain, each[row], row, ranked, found.histories[row])
            best[place] = min(plain, centred, key=_deviance)
    if swarms:
        found = swarm(objective, found, {own.row: place for place, own in best.items()}, context)
        lists = found.archive.ranked()
        for place, own in best.items():
            best[place] = replace(own, structures=lists[own.row], history=found.histories[own.row])
    return best, objective, found


def _deviance(found: Predictors) -> float:
    """The rows times the log of the best equation's one-step error, plus its terms' cost."""
    candidates, records = found.plain, found.plain.records
    if not (best := found.best) or (model := complying((best[0],), records)) is None:
        return np.inf
    residual = records.weighed(innovations(model[0], records, candidates.segments), candidates.rows)
    # The searches' own scores stop at the Gram matrix's rounding, which depends on the offsets.
    rounding = 1e-26 * np.nansum(np.square(records.measured)) + 1e-300
    error = max(np.square(residual).sum(), rounding)
    # Terms count as they are multiplied out, so that centring pays for those that it adds. A
    # product counts twice, since with a factor far from zero it can pass for a linear term.
    return candidates.evidence * np.log(error) + candidates.cost_of(best[0].terms, 2)


def constant_if_empty(equations: list[Equation], candidates: Candidates) -> list[Equation]:
    """The equations that have terms, after the output's mean if the best one has none."""
    others = [equation for equation in equations[1:] if len(equation)]
    if equations and len(equations[0]):
        return [equations[0], *others]
    level = {Term(): candidates.records.levels()[0]} if candidates.request.allows(Term()) else {}
    return [Equation.of(level), *others]
