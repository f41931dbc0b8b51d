"""Refit: the last coefficients, on pieces as long as the plant allows, and any noise terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.refinement import TO_CONVERGENCE
from ..equations.fixed import WHOLE, least_squares_model, one_step_errors
from ..search.comparison import FOLD_SETTINGS
from ..search.method import Method
from ..search.request import Request
from ..terms import Dictionary
from . import noise
from .choice import Ranking
from .fitting import Fits
from .horizon import drifts
from .problem import Problem, Trial, first_of_each
from .proposals import Proposals
from .refiner import Refiner
from .rest import from_rest
from .scoring import effective_sizes, lead, scored, scores
from .shapes import with_shapes_tuned
from .specification import POWER
from .stepwise import reselected

_WORTH_A_REFIT = 1.05  # times as many rows


def refit(ranking: Ranking, fits: Fits, method: Method) -> Ranking:
    """Refine the closest model on whole records, and put it first if that is safe or pays."""
    problem, predictor = ranking.problem, fits.predictors[0]
    if fits.closest is None or method.runner.stop():
        return ranking
    refiner = Refiner.of(problem, [fits.closest], predictor, method.runner.pause)
    whole = refiner.converged(fits.closest, WHOLE)
    if fits.candidates:
        whole = with_shapes_tuned(refiner, whole, fits.candidates[whole.setting])
    # A residual that is just a sensor's noise leaves pieces no disturbance to absorb. The model
    # then passes for the plant's own, and tests on all the rows are sharper than held-out error.
    white = (
        effective_sizes(problem, [whole])
        > np.maximum(problem.effective_rows / 2, POWER * whole.size)
    ).all()
    # An integrating plant needs the terms that keep it from drifting, which pieces do not show.
    if fits.candidates and (white or drifts(problem, predictor)):
        rivals = first_of_each(ranking.trials, "setting")[:FOLD_SETTINGS] if problem.several else []
        rivals = refiner.refined(rivals, WHOLE, TO_CONVERGENCE)
        whole = reselected(refiner, [whole, *rivals], fits.candidates)
        if white := white and _likelier(problem, whole, predictor):
            whole = from_rest(refiner, whole, predictor, fits.candidates)
            whole = with_shapes_tuned(refiner, whole, fits.candidates[whole.setting], True)
    validated = scored(problem, refiner.with_folds([whole]))
    if validated and (white or lead(problem, validated[0], ranking.trials[0]) > 2):
        return replace(ranking, trials=validated + ranking.trials)
    return ranking


def _likelier(problem: Problem, simulator: Trial, predictor: Trial) -> bool:
    """Whether noise on the sensor explains the data better than noise in the equation does."""
    if problem.records.bridged is not None:  # there is no one-step error to compare with
        return True
    one_step = one_step_errors(predictor.model, problem.records, problem.segments) / problem.spread
    on_sensor, in_equation = scores(
        [simulator, predictor._replace(error=one_step)], problem.effective_rows[0]
    )
    return bool(on_sensor < in_equation)


def finished(
    ranking: Ranking,
    fits: Fits,
    proposals: Sequence[Proposals],
    requests: Sequence[Request],
    method: Method,
) -> list[Trial]:
    """The winner and the best model of each other size, with errors in the outputs' units."""
    winner = _on_all_rows(ranking, fits.predictors[0], method)
    records, spread = ranking.problem.records, ranking.problem.spread
    result = []
    for trial in first_of_each([winner, *ranking.trials], "size"):
        model = list(trial.model)
        for o, (own, request) in enumerate(zip(proposals, requests, strict=True)):
            # Only an equation that was searched for along with its noise terms is complete.
            if records.noise and (trial.refined[o] or not noise.terms_in(model[o].terms, records)):
                found = own.noise_terms if trial is winner else ()
                model[o] = noise.added(model[o], found, request, records.focus(records.outputs[o]))
        folds = tuple(map(noise.in_folds, model, trial.model, trial.folds))
        held_out = None if trial.held_out is None else trial.held_out * spread
        result.append(trial._replace(model=tuple(model), folds=folds, held_out=held_out))
    return result


def _on_all_rows(ranking: Ranking, predictor: Trial, method: Method) -> Trial:
    """The winner, refined if the user insists, or fitted again if many rows were left out.

    Those are a long record's, or the first ones, which a losing setting's long lags took.
    """
    problem, winner = ranking.problem, ranking.trials[0]
    records, variables = problem.records, problem.variables
    full = replace(problem, segments=records.segments(variables))
    if problem.several and not (records.noise or method.runner.stop()):
        terms = [
            term for model in (winner.model, predictor.model) for e in model for term in e.terms
        ]
        variables = Dictionary.of(records.names, terms).variables
        own = replace(problem, segments=records.segments(variables), variables=variables)
        if own.rows > _WORTH_A_REFIT * full.rows:
            full = own
            if not any(winner.refined):
                winner = winner._replace(
                    model=least_squares_model(winner.model, records, own.segments)
                )
    insists = method.refine is True and not all(winner.refined)
    if not (insists or (any(winner.refined) and full.rows > problem.rows)) or method.runner.stop():
        return winner
    start = winner._replace(starts=None)
    refiner = Refiner.of(full, [start], predictor, method.runner.pause)
    last = refiner.converged(start, full.pieces if insists else winner.pieces)
    if not insists:
        return winner._replace(model=last.model)
    validated = scored(full, refiner.with_folds([last])) if winner.folds else []
    return validated[0] if validated else last
