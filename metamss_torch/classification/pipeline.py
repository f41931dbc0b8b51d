"""From labelled records to log-odds equations, at one setting of the lags and the degree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..engine.logistic import TO_REPORT
from ..engine.structures import compact, stack
from ..records import Records
from ..search import centring
from ..search.method import Method
from ..search.outcome import Outcome, at_each_size
from ..search.request import Request
from ..terms import Equation, Term
from .proposals import Search, inflation, propose, residuals

# Samples times candidates times agents. A search issues some thousands of operations, and a GPU
# takes about ten microseconds to start each. Below this, a CPU has finished them in that time.
_WORTH_A_GPU = 16_000_000


def identify_classes(
    records: Records, requests: Sequence[Request], weight: np.ndarray, method: Method
) -> Outcome:
    """Search for each class's log-odds, with weights of shape (samples,)."""
    rankings, histories = [], []
    agents = method.runner.settings.n_agents * method.runner.workers.n_restarts
    if records.signals.shape[1] * requests[0].count * agents >= _WORTH_A_GPU:
        method = method.wholly_borrowing()
    for done, (output, request) in enumerate(zip(records.outputs, requests, strict=True), 1):
        method.runner.progress.enter("searching", done / len(requests))
        searches = propose(records.focus(output), request, weight, method)
        ranking = _ranked(searches, request, method.published)
        rankings.append([equation for equation, _ in ranking])
        histories.append(ranking[0][1].history)
    return Outcome(at_each_size(rankings), histories)


def _ranked(
    searches: list[Search], request: Request, published: bool
) -> list[tuple[Equation, Search]]:
    """The searches' equations in the user's units, by deviance plus the cost of their terms."""
    found, deviances, costs = [], [], []
    for search in searches:
        fitter, candidates = search.fitter, search.candidates
        fit = fitter.fit(search.structures, TO_REPORT)
        equations = candidates.equations(fit.structures, fit.beta * fitter.scale[fit.structures])
        for equation, deviance in zip(equations, fit.sse.tolist(), strict=True):
            if (restored := centring.restored(equation, search.offsets, "", request)) is not None:
                found.append((restored, search))
                deviances.append(deviance)
                linear = searches[0].candidates.cost_of(t for t in restored.terms if t.linear)
                costs.append((linear, searches[0].candidates.cost_of(restored.terms) - linear))
    if published:
        return found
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
    return [found[i] for i in np.argsort(scores, kind="stable")]


def _best_and_smallest(search: Search) -> Tensor:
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
