"""Compare: what a search over several settings says of each, and the models for an ensemble."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.population import Model
from ..equations.fixed import LONG
from ..search.candidates import DependentInclude
from ..search.comparison import FOLD_SETTINGS, Comparison
from ..search.method import Method
from ..search.request import Request
from ..terms import Equation
from . import coupling, noise
from .choice import Ranking
from .pipeline import Identified, Selection
from .problem import Trial, first_of_each
from .proposals import best_predictor, or_mean
from .refiner import Refiner
from .scoring import by_merit, extrapolation_penalty, scored, with_errors
from .specification import Verdict
from .stepwise import paths

# An ensemble's median lowers variance but not bias, so its members may be larger. The charge for
# size is divided by _LENIENCY in the _ROUNDS of stepwise selection that make each fold's models.
_LENIENCY, _ROUNDS = 10.0, 2
# Up to _RUNNERS_UP models of all the rows join them, within _CLOSE times the least squared error.
_RUNNERS_UP, _CLOSE = 8, 2.0


def compare(found: Identified, requests: Sequence[Sequence[Request]], method: Method) -> Comparison:
    """Each setting's best model, and those that each fold chooses for itself."""
    ranking, winner = found.ranking, found.trials[0]
    problem, outputs = ranking.problem, ranking.problem.records.outputs
    if len(outputs) == 1:
        selection = found.selections[0][0]
        others = _each_setting(ranking, selection)
        best = others + _of_the_rival(selection, ranking)
    else:
        best, others = _coupled(found)
    # An equation that reads no other output was best found among candidates that do not.
    alone = [
        set(e.signals).isdisjoint(set(outputs) - {o})
        for o, e in zip(outputs, winner.model, strict=True)
    ]
    selections = [found.selections[-own][o] for o, own in enumerate(alone)]
    predictor = tuple(own.fits.predictors[0].model[0] for own in found.selections[0])
    exact = found.verdict is not Verdict.REJECTED and ranking.trials[0].model == predictor
    if exact or found.horizon or not all(own.fits.candidates for own in selections):
        each = [_predictors(own, r, method) for own, r in zip(selections, requests, strict=True)]
    else:
        each = [_simulators(own, method) for own in selections]
    chosen = [[*zip(*fold, strict=True)] for fold in zip(*each, strict=False)]
    chosen = [] if method.runner.stop() else chosen
    linear = [] if exact else _close_linear(best, ranking.trials[0])
    members = _fold_members(ranking, chosen, linear)
    errors = {t.setting: (t.size, t.held_out) for t in best if t.held_out is not None}
    return Comparison(
        {s: (size, float(np.sqrt(error.mean()))) for s, (size, error) in errors.items()},
        winner.setting if len(outputs) == 1 else None,
        [models[0] for models in chosen],
        list(zip(map(tuple, problem.spans.tolist()), members, strict=False)),
        [] if exact else _runners_up(ranking.trials + others, winner) + [t.model for t in linear],
    )


def _close_linear(best: list[Trial], winner: Trial) -> list[Trial]:
    """The best linear model, if it is at all close. It helps a median to extrapolate."""
    if winner.held_out is None:
        return []
    linear = [trial for trial in best if trial.linear and trial.folds]
    return [trial for trial in linear if np.mean(trial.held_out / winner.held_out) < _CLOSE][:1]


def _fold_members(
    ranking: Ranking, chosen: list[list[Model]], linear: list[Trial]
) -> list[list[Model]]:
    """The folds' models, without those that fail over whole records, plus the linear one's."""
    problem, winner = ranking.problem, ranking.trials[0]
    if not chosen:  # the fit was cut short
        return [[winner.without(fold)] for fold in range(len(problem.blocks)) if winner.folds]
    if winner.held_out is None:
        return chosen
    every = [Trial(model, winner.cost) for models in chosen for model in models]
    errors = np.array([trial.error for trial in with_errors(problem, every, problem.pieces)])
    errors *= 1 if problem.horizon else extrapolation_penalty(problem, every)
    sound = np.mean(errors / winner.held_out, axis=1).reshape(len(chosen), -1) < _CLOSE**2
    return [
        [*itertools.compress(models, sound[fold]), *(t.without(fold) for t in linear)]
        or [winner.without(fold)]
        for fold, models in enumerate(chosen)
    ]


def _each_setting(ranking: Ranking, selection: Selection) -> list[Trial]:
    """One output's best model from each setting, best first."""
    problem, spare = ranking.problem, selection.fits.each_setting
    spare = by_merit(problem, scored(problem, spare)) if spare else []
    return first_of_each(ranking.trials + spare, "setting")


def _of_the_rival(selection: Selection, ranking: Ranking) -> list[Trial]:
    """The same for the settings of the kind that lost, judged as in this ranking."""
    if (rival := selection.rival) is None:
        return []
    return scored(ranking.problem, _each_setting(rival.ranking, rival))


def _coupled(found: Identified) -> tuple[list[Trial], list[Trial]]:
    """Each setting's equations as one model; and those, and the outputs' runners-up likewise."""
    problem, by_setting, by_rank = found.ranking.problem, [], []
    for group in found.selections:
        each = [
            {
                t.setting: t
                for t in _each_setting(own.ranking, own) + _of_the_rival(own, own.ranking)
            }
            for own in group
        ]
        for setting in (s for s in each[0] if all(s in own for own in each)):
            parts = [own[setting] for own in each]
            by_setting.append(coupling.joined(problem, parts)._replace(setting=setting))
        for rank in range(_RUNNERS_UP):
            parts = [own.ranking.trials[: rank + 1][-1] for own in group]
            by_rank.append(coupling.joined(problem, parts))
    best = by_merit(problem, scored(problem, by_setting)) if by_setting else []
    # If the winner has no functions, settings that have some stay out of the ensemble too.
    others = [trial for trial in best if trial.polynomial or not found.trials[0].polynomial]
    return first_of_each(best, "setting"), others + scored(problem, by_rank)


def _runners_up(trials: list[Trial], winner: Trial) -> list[Model]:
    """The other models with the least held-out error, whatever their size."""
    trials = [t for t in trials if t.held_out is not None and np.isfinite(t.error).all()]
    errors = {id(trial): np.log(trial.error).mean() for trial in trials}
    trials = first_of_each(sorted(trials, key=lambda trial: errors[id(trial)]), "terms")
    close = [t for t in trials if errors[id(t)] < errors[id(trials[0])] + np.log(_CLOSE)]
    return [trial.model for trial in close if trial.terms != winner.terms][:_RUNNERS_UP]


def _simulators(selection: Selection, method: Method) -> list[list[Equation]]:
    """For each fold, stepwise selection without its block from the best few settings' models."""
    problem, fits, best = selection.ranking.problem, selection.fits, selection.ranking.trials[0]
    # These paths will add terms, so they start from the models that the full charge favours.
    cautious = Ranking(by_merit(problem, selection.ranking.trials), problem)
    leaders = first_of_each(_each_setting(cautious, selection), "terms")
    leaders = ([trial for trial in leaders if trial.folds] * FOLD_SETTINGS)[:FOLD_SETTINGS]
    if not leaders or fits.closest is None:
        return []
    refiner = Refiner.of(problem, [fits.closest], fits.predictors[0], method.runner.pause)
    folds = range(len(problem.blocks))
    origins = [t._replace(model=t.without(fold), fold=fold) for fold in folds for t in leaders]
    origins = refiner.refined(origins, min(best.pieces, LONG) if any(best.refined) else LONG)
    ends = paths(refiner, origins, fits.candidates, _LENIENCY, _ROUNDS)[0]
    return [[end.model[0] for end in ends if end.fold == fold] for fold in folds]


def _predictors(
    selection: Selection, requests: Sequence[Request], method: Method
) -> list[list[Equation]]:
    """For each fold, a one-step search of the best setting without its block."""
    problem, setting = selection.ranking.problem, selection.ranking.trials[0].setting
    found: list[list[Equation]] = []
    for start, stop in problem.spans.tolist():
        if method.runner.stop():
            break
        records, request = replace(problem.records, held_out=(start, stop)), requests[setting]
        try:
            candidates = noise.candidates_for(records, request, method)
        except DependentInclude:  # only this block tells the included terms apart
            found.append(list(selection.ranking.trials[0].without(len(found))))
            continue
        equations = best_predictor(candidates, method, swarm=False).equations(1)
        found.append(noise.extended(or_mean(equations, candidates), candidates))
    return found
