"""Simulated systems, whose true terms are known."""

import numpy as np

from metamss_torch import MetaMSS, MetaMSSCV, datasets

from .. import (
    alarms,
    cases,
    classification,
    functions,
    hidden,
    in_use,
    knowledge,
    misleading,
    recovery,
    tuned,
)
from .. import logs as dirty
from ..common import PAPER_LAGS, SYSTEMS, kinds_of_warning, row, spread, table

LAGGED = {
    "A dead time of 60": cases.long_dead_time,
    "Lags of 1, 2, 24, 30 and 45": cases.spread_lags,
    "Thirty inputs, of which three act": cases.thirty_inputs,
    "PI control, where lag 0 is a trap": cases.under_control,
}


def _system(name, seed, told):
    """Whether the terms are exact, a 90% interval's share of a new free run, and any warnings."""
    X, y, truth = datasets.make_system(name, random_state=seed)
    search = MetaMSS(**PAPER_LAGS) if told else MetaMSSCV()
    kinds = kinds_of_warning(search.set_params(random_state=seed), X, y)
    test = datasets.make_system(name, 2000, random_state=10_000 + seed)[:2]
    return (
        set(search.terms_) == set(truth.terms),
        tuned.covered(search.model_, *test, True)[0],
        kinds,
    )


def _lagged(name, seed):
    X, y, terms = LAGGED[name](np.random.default_rng(seed))
    kinds = kinds_of_warning(search := MetaMSSCV(random_state=seed), X, y)
    return set(map(str, search.terms_)) == set(terms), kinds


def _count(outcomes):
    return f"{sum(outcomes)} of {len(outcomes)}"


def structures(runs=100, default_runs=4):
    header = "`MetaMSSCV()`", "its coverage", "its warnings", "`MetaMSS`", "its coverage"
    table("Exact structures", "System", *header, '`"published"`')
    for name in SYSTEMS:
        default, told = (
            [*zip(*spread(_system, [(name, 1000 + s, told) for s in range(count)]), strict=True)]
            for told, count in ((False, default_runs), (True, runs))
        )
        jobs = [(name, seed, seed, "published") for seed in range(1000, 1000 + runs)]
        published = [exact for _, exact in spread(recovery.terms_found, jobs)]
        cells = _count(default[0]), f"{np.mean(default[1]):.0%}", alarms.counted(default[2])
        row(name, *cells, _count(told[0]), f"{np.mean(told[1]):.0%}", _count(published))
    for name in LAGGED:
        jobs = [(name, 100 + seed) for seed in range(default_runs)]
        exact, kinds = zip(*spread(_lagged, jobs), strict=True)
        row(name, _count(exact), "", alarms.counted(kinds), "", "", "")
    for name in functions.PLANTS:
        jobs = [(name, 1000 + seed, False, False) for seed in range(runs // 4)]
        exact = [found for found, _ in spread(functions.is_exact, jobs)]
        row(name[0].upper() + name[1:], "", "", "", _count(exact), "", "")


def hard():
    cases.measure(20)
    errors = np.array(spread(misleading.motor_errors, [(100 + seed,) for seed in range(10)])).T
    for name, values in zip(("`model_`", "`ensemble_`"), errors, strict=True):
        cells = (f"{value:.3g}" for value in np.percentile(values, [50, 95, 100]))
        row(f"A motor with friction, trained on ramps: {name}", "RRSE", *cells)


def logs():
    dirty.faults()
    alarms.found()
    alarms.on_sound_logs()


def states():
    hidden.levels({"`MetaMSS`": (MetaMSS, 10)})


def control():
    knowledge.worth(seeds=3)
    in_use.update(seeds=3)


def labels():
    classification.own_systems(20)
