"""From labelled records to one log-odds equation: propose, fit, score, choose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..equations import validation
from ..records import Records
from ..search import centring
from ..search.method import Method
from ..search.request import Request, common_cost
from ..terms import Equation
from .proposals import inflation, propose
from .scoring import Trial, held_out

# Correlated labels make every term look stronger by the variance inflation, on held-out blocks too,
# as the terms were proposed on all of them. So the costs of linear terms and of products are each
# multiplied by 1 + _EXCESS * (inflation - 1).
_EXCESS = np.array([1.0, 2.0])


@dataclass(frozen=True)
class Ranking:
    """Equations for one class, best first, and the search's convergence."""

    equations: list[Equation]
    settings: list[int]  # the index of the setting that proposed each
    odds: dict[Equation, np.ndarray]  # held-out log-odds, (samples,); NaN where there are none
    history: tuple[float, ...]


def identify_class(
    records: Records,
    requests: Sequence[Request],
    weight: np.ndarray,
    method: Method,
    swarm: bool = True,
) -> Ranking:
    """Search for the log-odds of the records' only output, with weights of shape (samples,).

    There is one request for each setting. Of several, only the best is worth a swarm.
    """

    def tried(setting: int, swarm: bool) -> list[Trial]:
        searches = propose(records, requests[setting], weight, method, swarm)
        folds = 0 if method.published else method.folds
        trials = [t for own in searches for t in held_out(own, folds, method.runner.pause())]
        return [trial._replace(setting=setting) for trial in trials]

    trials = tried(0, swarm and len(requests) == 1)
    if len(requests) > 1:
        trials += [
            t for s in range(1, len(requests)) if not method.runner.stop() for t in tried(s, False)
        ]
        if swarm and not method.runner.stop():
            trials = tried(choose(_at_common_cost(trials, requests))[0].setting, True) + trials
        trials = _at_common_cost(trials, requests)
    if not method.published:
        trials = choose(trials)
    restored = (
        centring.restored(t.equation, t.search.offsets, "", requests[t.setting]) for t in trials
    )
    fits = [(trial, e) for trial, e in zip(trials, restored, strict=True) if e is not None]
    odds = {equation: trial.odds for trial, equation in fits if trial.odds is not None}
    settings = [trial.setting for trial, _ in fits]
    return Ranking([equation for _, equation in fits], settings, odds, fits[0][0].search.history)


def _at_common_cost(trials: list[Trial], requests: Sequence[Request]) -> list[Trial]:
    cost = common_cost(requests)
    return [t._replace(cost=cost(t.equation.terms, requests[t.setting])) for t in trials]


def choose(trials: list[Trial]) -> list[Trial]:
    """Rank by held-out deviance, which plays the part of a regression's log error, and by size."""
    deviances = np.array([[trial.deviance] for trial in trials])
    best = trials[int(deviances.argmin())]
    excess = inflation(best.search.candidates, best.search.fitter, best.residual) - 1
    evidence = len(best.residual) / (1 + _EXCESS * excess)
    costs = np.array([[trial.cost] for trial in trials])
    scores = validation.penalised(deviances, costs, evidence)
    # Long runs of labels leave little power, and a constant is of no use. So it wins only if it
    # would on independent labels too.
    if trials[int(validation.penalised(deviances, costs, len(best.residual)).argmin())].varies:
        scores[[not trial.varies for trial in trials]] = np.inf
    return [trials[i] for i in np.argsort(scores, kind="stable")]
