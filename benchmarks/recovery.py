"""Exact recovery of S1-S6 and of random systems, and free runs of simulated plants."""

import argparse
from collections import Counter

import numpy as np
from scipy import signal

from metamss_torch import MetaMSS, datasets

from . import plants
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, spread, table, timed


def fit(X, y, **settings):
    return timed(lambda: MetaMSS(**(PAPER_LAGS | settings), verbose=False).fit(X, y))[0]


def terms_found(name, data_seed, search_seed, algorithm="enhanced"):
    X, y, truth = datasets.make_system(name, random_state=data_seed)
    found = frozenset(fit(X, y, algorithm=algorithm, random_state=search_seed).terms_)
    return found, found == frozenset(truth.terms)


def random_system_is_recovered(seed, on_output):
    X, y, truth = plants.random_polynomial(np.random.default_rng(seed), 500, on_output)
    return set(fit(X, y, random_state=seed).terms_) == set(truth.terms)


def slow_system_is_recovered(seed):
    """Equation noise behind a pole from 0.9 to 0.99, which leaves a free run little evidence."""
    rng = np.random.default_rng(seed)
    x, poles = plants.smooth_noise(rng, 1000, 0.3), rng.uniform([0.9, 0], [0.99, 0.8])
    drive = np.roll(x, 1) + 0.3 * np.roll(x, 2) ** 2 + 0.15 * np.roll(x, 3)
    y = signal.lfilter([1], np.poly(poles), drive + 0.2 * rng.normal(size=1000))
    found = set(map(str, fit(x, y, degree=2, random_state=seed).terms_))
    return found == {"y(k-1)", "y(k-2)", "x1(k-1)", "x1(k-2)^2", "x1(k-3)"}


def plant_error(plant, samples, seed):
    """Free-run RMSE on a new record, as a share of its noise-free output's deviation."""
    rng, (lags, degree) = np.random.default_rng([seed, samples]), plants.PLANTS[plant]
    X, y, _ = plants.measured(plant, rng, samples)
    X_new, _, clean = plants.measured(plant, rng, 2000)
    search = fit(X, y, ylag=lags, xlag=lags, degree=degree, random_state=seed)
    return free_run_rmse(search.model_, X_new, clean, lags) / clean.std()


def paper_systems(runs):
    table(
        f"Exact structure, {runs} runs each",
        *("System", "enhanced", "published", "same answer from every search seed"),
    )
    rates = []
    for number, name in enumerate(SYSTEMS):
        fresh = range(10_000 * (number + 1), 10_000 * (number + 1) + runs)
        rates.append(
            [
                np.mean([ok for _, ok in spread(terms_found, [(name, s, s, a) for s in fresh])])
                for a in ("enhanced", "published")
            ]
        )
        answers = Counter(spread(terms_found, [(name, 0, seed) for seed in range(runs)]))
        (_, true), count = answers.most_common(1)[0]
        same = f"{count} of {runs}" + ("" if true else ", not the true one")
        row(name, *(f"{rate:.1%}" for rate in rates[-1]), same)
    row("mean of S1-S5", *(f"{rate:.1%}" for rate in np.mean(rates[:5], axis=0)), "")


def own_systems(runs):
    table(f"Random polynomial systems, {runs} of each kind", "Noise", "exact structure")
    for kind, on_output in (("in the equation", False), ("on the measurement", True)):
        exact = spread(random_system_is_recovered, [(1000 + s, on_output) for s in range(runs)])
        row(kind, f"{np.mean(exact):.0%}")
    exact = spread(slow_system_is_recovered, [(1000 + s,) for s in range(runs)])
    row("in the equation of a slow system", f"{np.mean(exact):.0%}")
    seeds = range(100, 100 + max(2, runs // 15))
    table(
        f"Simulated plants, {len(seeds)} records each: median relative RMSE (runs that diverged)",
        *("Plant", "400 samples", "2,500 samples"),
    )
    for plant in plants.PLANTS:
        errors = [spread(plant_error, [(plant, n, s) for s in seeds]) for n in (400, 2500)]
        row(plant.__name__, *(f"{np.median(e):.3f} ({np.isinf(e).sum()})" for e in errors))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs = parser.parse_args().runs
    print(hardware())
    paper_systems(runs)
    own_systems(runs // 3)
