"""From each search's ranked models to its outcome: the winner on all the rows, and its rivals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..fitting.coefficients import one_step_errors
from ..records.runs import count_rows
from ..search.context import Context, Place
from ..search.outcome import Outcome, Search
from ..solvers.refinement import EXACT, TO_CONVERGENCE
from ..solvers.refiner import Problems, Refiner
from ..solvers.shooting import Shooting
from . import noise
from .horizon import drifts, horizon_for
from .outputs import Joint
from .proposal import Proposal, as_lists, as_tensors, first_of_each_size, one_step_shares, trusting
from .specification import Verdict


def horizons_of(joints: Mapping[Place, Joint], context: Context) -> dict[Place, int | None]:
    """How far ahead each search's models are judged, if a free run cannot judge them."""
    # A search that was cut short has not shown that no model runs well.
    judged = {
        p: j
        for p, j in joints.items()
        if j.ranking.verdict is Verdict.CONFIRMED or not context.stop.reason
    }
    winners = {place: joint.ranking.proposals[0] for place, joint in judged.items()}
    if unrun := [place for place, winner in winners.items() if not winner.error.size]:
        shooting = Shooting.of([joints[place].problem for place in unrun], 1, context.device)
        errors = shooting.errors(shooting.batch([winners[place].model for place in unrun]))
        winners |= {
            p: winners[p]._replace(error=e)
            for p, e in zip(unrun, errors.cpu().numpy(), strict=True)
        }
    return {p: horizon_for(j.problem, winners[p], j.ranking.predictor) for p, j in judged.items()}


def outcomes_of(
    searches: Mapping[Place, Search],
    joints: Mapping[Place, Joint],
    horizons: Mapping[Place, int | None],
    context: Context,
) -> dict[Place, Outcome]:
    """Each search's winner, fitted to all the rows, and its best model of each other size."""
    rankings = {
        p: j.ranking.predictors() if horizons.get(p) else j.ranking.proposals
        for p, j in joints.items()
    }
    context.progress.enter("refining", 1)
    winners = _on_all_rows(
        joints, {place: own[0] for place, own in rankings.items()}, horizons, context
    )
    outcomes = {}
    for place, (problem, _, (_, predictor, _, histories, verdict)) in joints.items():
        winner, (first, *_), horizon = winners[place], rankings[place], horizons.get(place)
        models = [
            noise.with_noise_model(
                p, predictor if p is winner else None, searches[place].requests, problem.records
            )
            for p in first_of_each_size([winner, *rankings[place]])
        ]
        left = first.error * problem.variance if first.white else None
        if verdict is Verdict.CONFIRMED:
            left = one_step_errors(first.model, problem.records, problem.segments)
        log_noise = None if left is None else float(np.log(left + EXACT * problem.variance).sum())
        drifting = horizon is not None and drifts(problem, predictor)
        plausible = verdict is not Verdict.REJECTED
        outcomes[place] = Outcome(
            models, histories, winner.refined, horizon, drifting, plausible, log_noise
        )
    return outcomes


def _on_all_rows(
    joints: Mapping[Place, Joint],
    winners: dict[Place, Proposal],
    horizons: Mapping[Place, int | None],
    context: Context,
) -> dict[Place, Proposal]:
    """The winners, refined if the user insists, or again if a long record's rows were left out."""
    pieces = {}
    for place, (problem, segments, _) in joints.items():
        rows, refined, horizon = count_rows(segments), winners[place].refined, horizons.get(place)
        if (context.refine is True and not all(refined)) or (any(refined) and rows > problem.rows):
            pieces[place] = winners[place].pieces if horizon is None else -(-rows // horizon)
    if not pieces or context.stop():
        return winners
    full = [replace(joints[place].problem, segments=joints[place].segments) for place in pieces]
    given, counts = [[winners[place]] for place in pieces], (*pieces.values(),)
    refiner = Refiner.of(Problems(full, context.device), [[own[0].model] for own in given])
    one_step = one_step_shares(full, [joints[place].ranking.predictor for place in pieces])
    refiner = trusting(refiner, refiner.simulated(as_tensors(refiner, given)), one_step)
    refiner = replace(refiner, pieces=counts, stop=context.pause)
    refits = as_lists(
        refiner, refiner.refined(as_tensors(refiner, given), TO_CONVERGENCE), np.array(counts)
    )
    return winners | {place: refit for place, (refit,) in zip(pieces, refits, strict=True)}
