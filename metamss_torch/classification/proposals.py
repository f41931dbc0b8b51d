"""Searches that propose structures for the log-odds of one class."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..engine.logistic import TO_REPORT
from ..engine.moves import forward_order
from ..engine.structures import prefixes, stack
from ..fitting.evidence import variance_inflation
from ..records import Records
from ..search import centring
from ..search.candidates import Candidates, DependentInclude, TooLittleData
from ..search.method import Method
from ..search.objective import forced_only
from ..search.request import Request
from ..search.runner import SearchResult
from ..terms import Equation, Term
from .fitter import LogisticFitter
from .objectives import LikelihoodObjective

_SEED_TERMS = 16


@dataclass(frozen=True, eq=False)
class LogOddsProposals:
    """The result of a search for one class, on signals that may have been centred."""

    candidates: Candidates
    offsets: Mapping[str, float]
    fitter: LogisticFitter
    structures: Tensor  # (models, terms): the best of each size, best first
    history: tuple[float, ...]

    def fitted(self, request: Request) -> list[tuple[Equation, float]]:
        """Each equation that the request allows, in the user's units, and its deviance."""
        fit = self.fitter.fit(self.structures, TO_REPORT)
        coef = fit.beta * self.fitter.scale[fit.structures]
        restored = (
            centring.restored(equation, self.offsets, "", request)
            for equation in self.candidates.equations(fit.structures, coef)
        )
        pairs = zip(restored, fit.sse.tolist(), strict=True)
        return [(equation, deviance) for equation, deviance in pairs if equation is not None]


def propose(
    records: Records, request: Request, weight: np.ndarray, method: Method
) -> list[LogOddsProposals]:
    """Search on the inputs as given and, if they are far from zero, about their means."""
    searches = [_search(method.candidates(records, request), {}, weight, method)]
    offsets = centring.offsets(records, request)
    offsets.pop(records.outputs[0], None)
    # Without powers, a constant term absorbs any offset.
    if not offsets or request.degree == 1:
        return searches
    try:
        centred = method.candidates(
            records.centred(offsets), centring.centred_request(request, offsets)
        )
    except DependentInclude:  # the included terms make a constant already
        return searches
    return [*searches, _search(centred, offsets, weight, method)]


def _search(
    candidates: Candidates,
    offsets: Mapping[str, float],
    weight: np.ndarray,
    method: Method,
) -> LogOddsProposals:
    fitter, runner, n = fitter_for(candidates, weight), method.runner, candidates.space.n
    first = LikelihoodObjective(fitter, candidates.space)
    archive = first.archive(_seeds(first))
    # Correlated labels make every term look stronger than it is.
    space = candidates.favouring(archive.leader).space
    (residual,) = residuals(fitter, fitter.fitted_logits(archive.ranked(n, 1)))
    cost = space.cost * inflation(candidates, fitter, residual)
    objective = LikelihoodObjective(fitter, replace(space, cost=cost))
    seeded = runner.polish(objective, SearchResult(objective.archive(archive.structures)))
    result = runner.swarm(objective, seeded)
    structures = stack([best_of_each_size(result, candidates), _linear_path(candidates)], n)
    structures = _constant_if_empty(structures, candidates)
    return LogOddsProposals(candidates, offsets, fitter, structures, result.history)


def fitter_for(candidates: Candidates, weight: np.ndarray, by_sgd: bool = False) -> LogisticFitter:
    """Prepare the logistic fits, unless the usable rows hold only one class."""
    records = candidates.records
    if np.ptp(records.measured[0, candidates.rows]) == 0:
        raise TooLittleData(
            f"{records.outputs[0]!r} has one class in the rows that the lags and gaps leave."
        )
    return LogisticFitter.of(candidates, weight, by_sgd)


def best_of_each_size(result: SearchResult, candidates: Candidates) -> Tensor:
    """A search's best structure of each size, best first; shape (models, terms)."""
    ranked = result.archive.ranked(candidates.space.n)
    return _constant_if_empty(ranked if len(ranked) else forced_only(candidates.space), candidates)


def _constant_if_empty(structures: Tensor, candidates: Candidates) -> Tensor:
    """Give empty structures the constant: if nothing explains a class, its frequency answers."""
    if (constant := candidates.dictionary.find(Term())) is not None:
        structures[:, 0].masked_fill_(structures[:, 0] == candidates.space.n, constant)
    return structures


def _seeds(objective: LikelihoodObjective) -> Tensor:
    """The greedy forward path of a least squares fit to the labels, and its pruned form."""
    space = objective.space
    steps = min(space.width, space.n_forced + _SEED_TERMS)
    order = forward_order(objective.fitter.gram, space.n_forced, steps, space.cost)
    nested = prefixes(order, space.n, space.n_forced)
    pruned = objective.prune(nested[-1:].sort().values, order.new_full((1,), space.cap))
    return stack([forced_only(space), nested, pruned], space.n)


def _linear_path(candidates: Candidates) -> Tensor:
    """The greedy path without products, which a product must beat and may have displaced."""
    space = candidates.space
    linear = np.flatnonzero(candidates.dictionary.linear | (np.arange(space.n) < space.n_forced))
    index = torch.as_tensor(linear, device=space.cost.device)
    steps = min(space.cap, space.n_forced + _SEED_TERMS // 4)
    order = index[forward_order(candidates.gram.take(index), space.n_forced, steps)]
    return prefixes(order, space.n, space.n_forced).sort().values


def residuals(fitter: LogisticFitter, logits: Tensor) -> np.ndarray:
    """Labels less probabilities in time order, shape (models, rows)."""
    return fitter.in_time_order((fitter.target - logits.sigmoid()).nan_to_num())


def inflation(candidates: Candidates, fitter: LogisticFitter, residual: np.ndarray) -> float:
    """How far correlation and class weights inflate a test statistic, given a fair model."""
    weight = fitter.in_time_order(fitter.weight)
    records, used = candidates.records, np.unique(candidates.dictionary.signal)
    signals = np.nan_to_num(records.signals - records.levels()[:, None])[used[used >= 0]]
    score = weight * residual
    uneven = score @ score / max(score @ residual, 1e-300)
    return variance_inflation(score, signals[:, candidates.rows]) * max(uneven, 1.0)
