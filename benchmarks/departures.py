"""The enhanced search with one part left out at a time."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy import special, stats

from metamss_torch import MetaMSS, datasets, kernels
from metamss_torch.candidates import centring, gathering
from metamss_torch.estimators import searching
from metamss_torch.records.limits import Limits
from metamss_torch.regression import free_run, outcomes, pipeline, predictor, proposal, refining
from metamss_torch.regression.specification import Verdict
from metamss_torch.solvers import least_squares, pool
from metamss_torch.swarm import objective, steps

from . import cases, measured, plants, recovery
from .common import SYSTEMS, free_run_rmse, hardware, row, spread, table, timed


def prune_at_once(gram, structures, search, critical, cap, prune=kernels.prune):
    fit = kernels.solve(gram, structures, search)
    weak = least_squares.t_squared(gram, fit, search) < critical[search[:, None], structures]
    kept = fit.structures.masked_fill(weak, gram.n_candidates)
    return prune(gram, kept, search, 1e-30 * critical, cap)


def five_percent(dictionary, error_rate):
    return np.full(len(dictionary), special.chdtri(1, 0.05))


def no_new_terms(self, *given, evaluate=objective.EnhancedObjective.evaluate):
    with mock.patch.object(objective.EnhancedObjective, "_NEWCOMERS", 0):
        return evaluate(self, *given)


def unrefined(problems, predictors, proposals, *_):
    return refining.rank_unrefined(problems, proposals)


def unweighted_pool(*given, of=pool.Pool.of):
    return replace(of(*given), nonlinear=1)


def in_both_searches(name, stand_in):
    return [(module, name, stand_in) for module in (predictor, free_run)]


# What replaces each part: (owner, attribute, stand-in).
LEFT_OUT = {
    "nothing": [],
    "pruning one term at a time": [(kernels, "prune", prune_at_once)],
    "the correction for many candidates": [(gathering, "term_costs", five_percent)],
    "heredity": [(gathering.Candidates, "favouring", lambda self, _: self.cost)],
    "seeds": in_both_searches("seeds", lambda _, space: space.smallest),
    "new terms in each generation": [(objective.EnhancedObjective, "evaluate", no_new_terms)],
    "polish": [(steps, "_MOST_POLISH_ROUNDS", 0)],
    "the swarm": in_both_searches(
        "swarm", lambda _, start, rows, __: start._replace(histories=dict.fromkeys(rows, (1.0,)))
    ),
    "centring": [(centring, "offsets", lambda *_: {})],
    "the specification test": [
        (pipeline, "specification_test", lambda _, each, *__: [Verdict.REJECTED] * len(each))
    ],
    "its open verdict": [(pipeline, "holds_against", lambda *given: [False] * len(given[-1]))],
    "refinement": [(pipeline, "refine_and_rank", unrefined)],
    "short pieces first": [(refining, "SHORT", refining.LONG + 1)],
    "fitted starts": [(proposal, "start_weight", lambda errors, *_: np.full_like(errors, 1e12))],
    "stepwise selection": [(refining, "_selected", lambda _, origins: origins)],
    "the extra charge on nonlinear terms": [
        (proposal, "NONLINEAR", 1),
        (pool.Pool, "of", unweighted_pool),
    ],
    "the test for a white residual": [(refining, "POWER", np.inf)],
    "the test for a start at rest": [(refining, "from_rest", lambda _, white, *__: white)],
    "judging by prediction": [(outcomes, "horizon_for", lambda *_: None)],
    "limits": [(searching, "read_limits", lambda *_: Limits())],
}
# Each of these can find what the others miss.
_MOVES = "pruning one term at a time", "seeds", "new terms in each generation", "polish"
LEFT_OUT["pruning, seeds, new terms and polish"] = [p for part in _MOVES for p in LEFT_OUT[part]]


def without(part, function, *arguments):
    with ExitStack() as patches:
        for owner, name, stand_in in LEFT_OUT[part]:
            patches.enter_context(mock.patch.object(owner, name, stand_in))
        return function(*arguments)


def f16_error(seed, lags=20):
    search = MetaMSS(lags, lags, degree=1, max_terms=9, random_state=seed, verbose=False)
    return timed(lambda: search.fit(*datasets.load_f16().train))[0].model_.error


def offset_error(seed):
    X, y, _ = datasets.make_system("S4", 1000, random_state=seed)
    X, y = 4000 + 30 * X / X.std(), 4000 + 30 * y / y.std()
    return (
        free_run_rmse(recovery.fit(X[:500], y[:500], random_state=seed).model_, X[500:], y[500:], 4)
        / 30
    )


def short_fits():
    """The fits to the short records, and each with its two parts swapped."""
    short = measured.short_names()
    fits = [fit for fit in measured.fits() if fit[0] in short]
    return [(*fit, 0, swapped) for swapped in (False, True) for fit in fits]


def measure(runs, parts=LEFT_OUT):
    """Print a row for each part. The slower trials get a share of the runs."""
    fits, few = short_fits(), range(200, 200 + max(2, runs // 5))
    simulated = [(plant, 800, seed) for plant in plants.PLANTS for seed in few]
    table(
        "The enhanced search with one part left out",
        "Left out",
        f"{len(fits)} measured fits (blown up)",
        f"{len(simulated)} simulated plants (over 0.3)",
        f"S1-S6 exact, of {6 * runs}",
        f"slow systems exact, of {runs}",
        "noisy sensor",
        f"heater, of {2 * len(few)} over 0.3",
        *("resonance", "closed loop", "S4 about 4000", "F-16, 9 terms"),
    )
    for part in parts:

        def each(function, arguments):
            return np.array(spread(without, [(part, function, *a) for a in arguments]), object)

        real, errors = each(measured.error, fits)[:, 0], each(recovery.plant_error, simulated)
        real, errors, two = real.astype(float), errors.astype(float), [(0,), (1,)]
        noisy = each(cases.noisy_sensor_error, [(s,) for s in range(runs)]).astype(float)
        row(
            part,
            f"{measured.typical(real):.3f} ({(real > measured.BLOWN).sum()})",
            f"{measured.typical(errors):.4f} ({(errors > 0.3).sum()})",
            each(recovery.terms_found, [(n, s, s) for n in SYSTEMS for s in range(runs)])[
                :, 1
            ].sum(),
            each(recovery.slow_system_is_recovered, [(s,) for s in range(runs)]).sum(),
            f"{measured.typical(noisy):.4f}",
            (each(cases.heater_error, [(s, 2) for s in range(2 * len(few))]) > 0.3).sum(),
            f"{each(cases.resonance_error, two).mean():.4f}",
            f"{each(cases.closed_loop_ratio, two)[:, 0].mean():.1f}",
            f"{each(offset_error, two).mean():.3f}",
            f"{each(f16_error, two).mean():.4f}",
        )


def long_record_error(seed):
    search = MetaMSS(6, 6, degree=3, random_state=seed, verbose=False)
    train = datasets.load_wiener_hammerstein().train
    return 1000 * timed(lambda: search.fit(*train))[0].model_.error


def long_record(seeds=4):
    table("Wiener-Hammerstein's training record", "Left out", "training error by seed, mV")
    for part in ("nothing", "seeds", "polish"):
        errors = spread(without, [(part, long_record_error, seed) for seed in range(seeds)])
        row(part, ", ".join(f"{error:.1f}" for error in errors))


def long_lags(runs):
    table(f"F-16, 9 terms of lags to 40, {runs} seeds", "Left out", "mean RMSE", "standard error")
    for part in ("nothing", "pruning one term at a time", "new terms in each generation", "polish"):
        errors = spread(without, [(part, f16_error, seed, 40) for seed in range(runs)])
        row(part, f"{np.mean(errors):.4f}", f"{stats.sem(errors):.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="all by default")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    print(hardware())
    measure(options.runs, options.parts or LEFT_OUT)
    if not options.parts:
        long_record()
        long_lags(options.runs)
