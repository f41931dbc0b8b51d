"""From labelled records to log-odds equations, at one setting of the lags and the degree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..engine.structures import compact, stack
from ..records import Records
from ..search.method import Method
from ..search.outcome import Outcome, at_each_size
from ..search.request import Request
from ..terms import Equation, Term
from .proposals import LogOddsProposals, inflation, propose, residuals

# Samples times candidates times agents. A search issues some thousands of operations, and a GPU
# takes about ten microseconds to start each. Below this, a CPU has finished them in that time.
_WORTH_A_GPU = 16_000_000


class ClassRanking(NamedTuple):
    """Equations for one class's log-odds, best first, and the history of the best one's search."""

    equations: list[Equation]
    history: tuple[float, ...]


def identify_classes(
    records: Records,
    requests: Sequence[Request],
    weight: np.ndarray,
    method: Method,
    search: Callable[[Records, Request, np.ndarray, Method], ClassRanking],
) -> Outcome:
    """Run a search for each class's log-odds, with weights of shape (samples,)."""
    rankings = []
    agents = method.runner.settings.n_agents * method.runner.workers.n_restarts
    if records.signals.shape[1] * requests[0].count * agents >= _WORTH_A_GPU:
        method = method.wholly_borrowing()
    for done, (output, request) in enumerate(zip(records.outputs, requests, strict=True), 1):
        method.runner.progress.enter("searching", done / len(requests))
        rankings.append(search(records.focus(output), request, weight, method))
    models = at_each_size([ranking.equations for ranking in rankings])
    return Outcome(models, [ranking.history for ranking in rankings])


def search_class(
    records: Records, request: Request, weight: np.ndarray, method: Method
) -> ClassRanking:
    """Propose equations for one class, and rank them by deviance plus the cost of their terms."""
    searches = propose(records, request, weight, method)
    found, deviances, costs = [], [], []
    for search in searches:
        for equation, loss in search.fitted(request):
            found.append((equation, search))
            deviances.append(loss)
            linear = searches[0].candidates.cost_of(t for t in equation.terms if t.linear)
            costs.append((linear, searches[0].candidates.cost_of(equation.terms) - linear))
    fitter, deviance, cost = (
        searches[0].fitter,
        np.nan_to_num(deviances, nan=np.inf),
        np.array(costs),
    )
    # The best model may have fitted the slow part of the residual, which the smallest has not.
    pair = residuals(fitter, fitter.fitted_logits(_best_and_smallest(searches[0])))
    # Correlated labels make every term look stronger by this factor, and a product, which can
    # single out a stretch of time, by more.
    factor = max(inflation(searches[0].candidates, fitter, residual) for residual in pair)
    scores = deviance + cost @ [factor, 2 * factor - 1]
    # Long runs of labels leave little power, and a constant is of no use. So it wins only if it
    # would on independent labels too.
    if found[int((deviance + cost.sum(axis=1)).argmin())][0].signals:
        scores[[not equation.signals for equation, _ in found]] = np.inf
    order = np.argsort(scores, kind="stable")
    return ClassRanking([found[i][0] for i in order], found[order[0]][1].history)


def _best_and_smallest(search: LogOddsProposals) -> Tensor:
    """The best structure, and the smallest that reads a signal; shape (2, terms).

    That one gets the constant too, or its residual would hold the labels' own long runs.
    """
    n, constant = search.candidates.space.n, search.candidates.dictionary.find(Term())
    constant = n if constant is None else constant
    varying = search.structures.masked_fill(search.structures == constant, n)
    sizes = (varying < n).sum(1)
    smallest = pad(
        varying[sizes.masked_fill(sizes == 0, n + 1).argmin(0, True)], (0, 1), value=constant
    )
    return compact(stack([search.structures[:1], smallest], n), n)
