"""From least squares models to the best refined ones: short pieces, long ones, whole records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..candidates.table import Candidates
from ..fitting.blocks import FOLDS
from ..fitting.coefficients import LONG, SHORT, WHOLE
from ..search.context import Context
from ..solvers.pool import Offer, Pool, Proposals
from ..solvers.problem import Problem
from ..solvers.ragged import by_rank, joined, leading, taken
from ..solvers.refinement import TO_CONVERGENCE
from ..solvers.refiner import Problems, Refiner
from ..solvers.stepwise import stepwise, thinned
from .free_run import band
from .proposal import Proposal, as_lists, as_tensors, one_step_shares, trusting
from .rest import from_rest
from .shapes import with_shapes_tuned
from .specification import POWER

_SCREENING = (8, 1e-2)  # iterations, and the gain that ends them
_HOPEFUL = 4  # sizes that go on from short pieces to long ones


def rank_unrefined(problems: Problems, proposals: Sequence[list[Proposal]]) -> list[list[Proposal]]:
    """Each search's proposals with their errors on whole records, best first."""
    refiner = Refiner.of(problems, [[p.model for p in own] for own in proposals])
    return as_lists(refiner, refiner.ranked(refiner.simulated(as_tensors(refiner, proposals))), 0)


def refine_and_rank(
    problems: Problems,
    predictors: Sequence[Proposal],
    proposals: Sequence[list[Proposal]],
    candidates: Sequence[Candidates],
    context: Context,
) -> list[list[Proposal]]:
    """Refine each search's proposals, and return the best of each size, best first."""
    pairs = zip(predictors, problems.each, strict=True)
    process = [(one.model[0].without(problem.records.noise),) for one, problem in pairs]
    held = (
        [t for m in (one, *(p.model for p in own)) for t in m[0].terms]
        for one, own in zip(process, proposals, strict=True)
    )
    pool = Pool.of([*map(_offer, problems.each, candidates)], held, problems.device)
    one_step = one_step_shares(problems.each, predictors)

    sample = Refiner(problems.sample, pool, WHOLE, None, context.pause)
    given = sample.simulated(as_tensors(sample, proposals))
    in_short = trusting(sample, given, one_step).at(SHORT)
    short = in_short.ranked(in_short.refined(in_short.restarted(given), _SCREENING))

    refiner = replace(in_short, problems=problems, pieces=LONG)
    long = refiner.ranked(refiner.refined(refiner.taking(_hopeful(in_short, short), in_short)))
    refiner = trusting(refiner, long, one_step)
    best = _selected(refiner, taken(long, leading(long.search)))
    refiner, best = with_shapes_tuned(refiner, best, candidates)
    refiner = trusting(refiner, best, one_step)
    if context.pause():  # the best so far is still worth one refinement
        best = replace(refiner, stop=lambda: False).refined(best)

    in_whole = refiner.at(WHOLE)
    whole = in_whole.refined(in_whole.taking(best, refiner), TO_CONVERGENCE)
    rankings = _ranked(in_whole, {LONG: joined([best, long]), SHORT: short, WHOLE: whole})

    # A residual that is just a sensor's noise leaves pieces no disturbance to absorb.
    if len((white := taken(whole, leaves_white_noise(in_whole, whole))).search) == 0:
        return rankings
    white = in_whole.refined(_selected(in_whole, white), TO_CONVERGENCE)
    white = from_rest(in_whole, white, process, candidates)
    in_whole, white = with_shapes_tuned(in_whole, white, candidates, as_written=True)
    firsts = ([p._replace(white=True) for p in own] for own in as_lists(in_whole, white, WHOLE))
    return [first + ranking for first, ranking in zip(firsts, rankings, strict=True)]


def leaves_white_noise(refiner: Refiner, proposals: Proposals) -> torch.Tensor:
    """Whether each one's free-run errors are just a sensor's noise, shape (agents,).

    There must be a proposal for each search, in order.
    """
    enough = (refiner.shooting.effective_rows / 2).maximum(POWER * proposals.sizes[:, None])
    return (refiner.independent_samples(proposals) > enough).all(1)


def _offer(problem: Problem, candidates: Candidates) -> Offer:
    names, cap = problem.records.names, candidates.cap
    return Offer(names, [candidates.costs], lambda term: candidates.cost_of([term]), cap, cap)


def _hopeful(refiner: Refiner, ranked: Proposals) -> Proposals:
    """Each search's best proposals in its best few classes of size, and its most accurate one."""
    bands = torch.as_tensor(band(np.arange(ranked.terms.shape[2] + 1)), device=ranked.coef.device)
    best = taken(ranked, leading(ranked.search * len(bands) * 4 + bands[ranked.sizes]))
    # Terms that pay only together cannot be added one by one, but the closest model may hold them.
    both = joined([taken(best, leading(best.search, _HOPEFUL)), refiner.best(ranked)])
    return taken(both, leading(both.keys))


def _selected(refiner: Refiner, origins: Proposals) -> Proposals:
    """The best model that stepwise selection reaches, or that dropping its terms then gives."""
    return thinned(refiner, refiner.ranked(stepwise(refiner, origins)[0], 1))


def _ranked(in_whole: Refiner, refined: dict[int, Proposals]) -> list[list[Proposal]]:
    """The best of each size among proposals that were refined on these counts of pieces."""
    # Users start runs from measured samples, which a fitted start would flatter.
    blocks, evidence = in_whole.at(FOLDS), in_whole.evidence(refined[WHOLE])
    every = blocks.simulated(joined([*map(blocks.restarted, refined.values())]))
    order = by_rank(every.search, blocks.scores(every, evidence))
    order = order[leading((every.search * (every.terms.shape[2] + 1) + every.sizes)[order])]
    pieces = np.repeat([*refined], [len(some.search) for some in refined.values()])
    ranking = in_whole.restarted(taken(every, order))
    winners = leading(ranking.search).nonzero()[:, 0]
    error = torch.full_like(ranking.error, torch.nan)
    error[winners] = in_whole.simulated(taken(ranking, winners)).error
    return as_lists(in_whole, ranking._replace(error=error), pieces[order.cpu().numpy()])
