"""The enhanced search with one part left out at a time."""

from contextlib import ExitStack
from unittest import mock

import numpy as np
import torch
from scipy import special

from metamss_torch import datasets
from metamss_torch.engine import least_squares
from metamss_torch.regression import judge, objectives, reshape, selection
from metamss_torch.search import candidates, centring, objective, runner, steps

from . import plants, recovery
from .common import SYSTEMS, free_run_rmse, row, spread, table

_PRUNE = least_squares.prune


def prune_at_once(gram, structures, critical, cap):
    fit = least_squares.solve(gram, structures)
    weak = least_squares.t_squared(gram, fit) < critical[structures]
    return _PRUNE(gram, fit.structures.masked_fill(weak, gram.n_candidates), 1e-30 * critical, cap)


def five_percent(dictionary, error_rate):
    return np.full(len(dictionary), special.chdtri(1, 0.05))


def first_seed(self, seeds=objectives.OneStepObjective.seeds):
    return seeds(self)[:1]


def no_new_terms(self, masks, archive, generator, evaluate=objective.EnhancedObjective.evaluate):
    with mock.patch.object(
        objective.EnhancedObjective, "_newcomers", return_value=torch.zeros_like(masks)
    ):
        return evaluate(self, masks, archive, generator)


# What replaces each part: (owner, attribute, stand-in).
LEFT_OUT = {
    "nothing": [],
    "pruning one term at a time": [(least_squares, "prune", prune_at_once)],
    "the correction for many candidates": [(candidates, "term_costs", five_percent)],
    "heredity": [
        (candidates.Candidates, "favouring", lambda self, _: self),
        (candidates, "_HEREDITY", 0),
    ],
    "seeds": [(objectives.OneStepObjective, "seeds", first_seed)],
    "new terms in each generation": [(objective.EnhancedObjective, "evaluate", no_new_terms)],
    "polish": [(steps, "_MOST_POLISH_ROUNDS", 0)],
    "the swarm": [(runner.Runner, "swarm", lambda self, _, start: start)],
    "one-step error": [(selection, "hurdle", lambda *_: np.inf)],
    "free-run error": [(selection, "hurdle", lambda *_: 0.0)],
    "refinement": [(selection.Selector, "_with_refined", lambda self, entries, *_: entries)],
    "reshaping": [(reshape, "_ROUNDS", 0)],
    "the effective sample size": [(judge, "_ROUGHER", np.inf)],
    "stress runs": [(judge.Judge, "fragility", lambda self, models: np.zeros(len(models)))],
    "centring": [(centring, "offsets", lambda *_: {})],
}


def without(part, function, *arguments):
    with ExitStack() as patches:
        for owner, name, stand_in in LEFT_OUT[part]:
            patches.enter_context(mock.patch.object(owner, name, stand_in))
        return function(*arguments)


def f16_error(seed):
    data = datasets.load_f16()
    search = recovery.fit(
        *data.train[:2], ylag=20, xlag=20, degree=1, max_terms=9, random_state=seed
    )
    return free_run_rmse(search.model_, *data.test[:2], data.n_init)


def offset_error(seed):
    X, y, _ = datasets.make_system("S4", 1000, random_state=seed)
    X, y = 4000 + 30 * X / X.std(), 4000 + 30 * y / y.std()
    return (
        free_run_rmse(recovery.fit(X[:500], y[:500], random_state=seed).model_, X[500:], y[500:], 4)
        / 30
    )


def measure(runs):
    seeds = range(200, 200 + max(1, runs // 3))
    table(
        "The enhanced search with one part left out",
        "Left out",
        f"S1-S6 exact, of {6 * runs}",
        f"plants: geometric mean RRSE (diverged, of {len(seeds) * len(plants.PLANTS)})",
        "S4 about 4000: RRSE",
        "F-16, 9 terms: RMSE",
    )
    for part in LEFT_OUT:
        exact = spread(
            without, [(part, recovery.terms_found, n, s, s) for n in SYSTEMS for s in range(runs)]
        )
        errors = spread(
            without, [(part, recovery.plant_error, p, 800, s) for p in plants.PLANTS for s in seeds]
        )
        offset, f16 = (
            np.mean(spread(without, [(part, f, s) for s in (0, 1)]))
            for f in (offset_error, f16_error)
        )
        # A diverged run counts as one that is no better than the mean.
        typical = np.exp(np.log(np.minimum(errors, 1)).mean())
        row(
            part,
            sum(ok for _, ok in exact),
            f"{typical:.3f} ({np.isinf(errors).sum()})",
            f"{offset:.3f}",
            f"{f16:.4f}",
        )
