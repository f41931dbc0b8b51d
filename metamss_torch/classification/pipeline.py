"""From labelled records to one log-odds equation: propose, fit, score, choose."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..records import Records
from ..search import centring, validation
from ..search.candidates import Request
from ..search.method import Method
from ..terms import Equation
from .proposals import inflation, propose
from .scoring import Trial, held_out

# Correlated labels make every term look stronger by the variance inflation, on held-out blocks too,
# as the terms were proposed on all of them. A linear term and a product pay these times the excess.
_EXCESS = np.array([1.0, 2.0])


@dataclass(frozen=True)
class Ranking:
    """Equations for one class, best first, and the search's convergence."""

    equations: list[Equation]
    odds: dict[Equation, np.ndarray]  # held-out log-odds, (samples,); NaN where there are none
    history: tuple[float, ...]


def identify_class(
    records: Records, request: Request, weight: np.ndarray, method: Method
) -> Ranking:
    """Search for the log-odds of the records' only output, with weights of shape (samples,)."""
    searches = propose(records, request, weight, method)
    trials = [
        trial
        for search in searches
        for trial in held_out(search, not method.published, method.runner.pause())
    ]
    if not method.published:
        trials = choose(trials)
    fits = [(trial, e) for trial in trials if (e := restored(trial, request)) is not None]
    odds = {equation: trial.odds for trial, equation in fits if trial.odds is not None}
    return Ranking([equation for _, equation in fits], odds, fits[0][0].search.history)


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


def restored(trial: Trial, request: Request) -> Equation | None:
    """The equation in the user's units; ``None`` if that breaks a constraint."""
    return centring.restored(trial.equation, trial.search.offsets, "", request)
