"""From labelled records to one log-odds equation for each class indicator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..engine.evidence import variance_inflation
from ..engine.moves import forward_order
from ..engine.qr import Triangle
from ..engine.single_logistic import fit_logistic
from ..engine.structures import prefixes, stack
from ..records import Records
from ..search import centring
from ..search.candidates import Candidates, DependentInclude, Request
from ..search.method import Method
from ..search.objective import forced_only
from ..search.runner import Found, nothing_found
from ..terms import Equation, Term
from .fitter import Fitter
from .objectives import BiserialObjective, LikelihoodObjective

_SEED_TERMS = 16
# Correlated labels make every term look stronger by the variance inflation. Each pays this many
# times the excess. At 2 a term named in advance would break even; a chosen one needs more.
_EXCESS = 4.0


@dataclass(frozen=True)
class Ranking:
    """Equations for one class with their scores, best first, and the search's convergence."""

    equations: list[Equation]
    scores: list[float]
    history: tuple[float, ...]


def identify_class(
    records: Records, request: Request, weight: np.ndarray, method: Method
) -> Ranking:
    """Search for the log-odds of the records' only output, also about the inputs' means."""
    plain = _search(method.candidates(records, request), weight, method)
    offsets = centring.offsets(records, request)
    offsets.pop(records.outputs[0], None)
    # Without powers, a constant term absorbs any offset.
    if not offsets or request.degree == 1 or method.published:
        return plain
    try:
        candidates = method.candidates(records.centred(offsets), centring.with_constant(request))
    except DependentInclude:  # the included terms make a constant already
        return plain
    centred = _search(candidates, weight, method)
    charge = centring.CONSTANT_COST / (2 * candidates.gram.rows)
    pairs = list(zip(plain.scores, plain.equations, strict=True))
    for score, equation in zip(centred.scores, centred.equations, strict=True):
        if (raw := centring.restored(equation, offsets, "", request)) is not None:
            pairs.append((score + charge, raw))
    pairs.sort(key=lambda pair: pair[0])
    history = plain.history if pairs[0][1] is plain.equations[0] else centred.history
    return Ranking([pair[1] for pair in pairs], [pair[0] for pair in pairs], history)


def _search(candidates: Candidates, weight: np.ndarray, method: Method) -> Ranking:
    records, rows, runner = candidates.records, candidates.rows, method.runner
    if np.ptp(records.measured[0, rows]) == 0:
        raise ValueError(
            f"{records.outputs[0]!r} has one class in the rows that the lags and gaps leave."
        )
    fitter = Fitter.of(candidates, weight)
    if method.published:
        published = BiserialObjective(fitter, candidates.space, candidates.error_rate)
        found = runner.swarm(published, nothing_found(published))
    else:
        first = LikelihoodObjective(fitter, candidates.space)
        archive = first.archive(_seeds(first))
        space = candidates.favouring(archive.leader).space
        excess = _EXCESS * (_inflation(candidates, fitter, archive.ranked(space.n, 1)) - 1)
        objective = LikelihoodObjective(
            fitter, replace(space, cost=space.cost + excess * space.cost.sign())
        )
        found = runner.swarm(
            objective, runner.polish(objective, Found(objective.archive(archive.structures)))
        )
    groups = candidates.terms(found.archive.ranked(candidates.space.n))
    if not (groups and groups[0]) and candidates.dictionary.find(Term()) is not None:
        groups[:1] = [(Term(),)]  # nothing explains the class, so its frequency is the answer
    groups = groups or [()]
    triangle = Triangle.of((term for group in groups for term in group), records, rows)
    equations = [
        fit_logistic(triangle.independent(g), records, rows, weight).equation for g in groups
    ]
    scores = found.archive.scores.sort().values[: len(groups)].tolist()
    return Ranking(equations, scores, found.history)


def _seeds(objective: LikelihoodObjective) -> Tensor:
    """The greedy forward path of a least squares fit to the labels, and its pruned form."""
    space = objective.space
    steps = min(space.width, space.n_forced + _SEED_TERMS)
    order = forward_order(objective.fitter.gram, space.n_forced, steps, space.cost)
    nested = prefixes(order, space.n)[max(space.n_forced - 1, 0) :]
    pruned = objective.prune(nested[-1:].sort().values, order.new_full((1,), space.cap))
    return stack([forced_only(space), nested, pruned], space.n)


def _inflation(candidates: Candidates, fitter: Fitter, structure: Tensor) -> float:
    """How far correlation and class weights inflate a test statistic, given a fair model."""
    target, weight = fitter.labels
    chance = fitter.logits(fitter.fit(structure))[0].sigmoid()
    score = weight * (target - chance)
    residual = np.empty(len(score))
    residual[fitter.order] = score.cpu().numpy()
    records, used = candidates.records, np.unique(candidates.dictionary.signal)
    signals = np.nan_to_num(records.signals - records.levels()[:, None])[used[used >= 0]]
    uneven = float(
        score.square().sum() / (weight * (target - chance).square()).sum().clamp(min=1e-300)
    )
    return variance_inflation(residual, signals[:, candidates.rows]) * max(uneven, 1.0)
