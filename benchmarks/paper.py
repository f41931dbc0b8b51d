"""The paper's tables and its convergence figure."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.base import clone

from metamss_torch import MetaMSS, MetaMSSClassifier, datasets
from metamss_torch.baselines import FROLS, RJMCMC, CRaMSS, LogisticNARX, RaMSS

from . import classification
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, spread, table, timed

METHODS = {
    "Meta-MSS, enhanced": MetaMSS(verbose=False),
    "Meta-MSS, published": MetaMSS(algorithm="published", verbose=False),
    "FROLS, BIC": FROLS(),
    "FROLS, told the size": FROLS(criterion=None),
    "RaMSS, 100 models": RaMSS(n_models=100),
    "RaMSS, 200 models": RaMSS(),
    "C-RaMSS": CRaMSS(),
    "RJMCMC": RJMCMC(),
}


def fitted(label, X, y, seed, **settings):
    method = clone(METHODS[label]).set_params(**settings)
    if "random_state" in method.get_params():
        method.set_params(random_state=seed)
    return timed(lambda: method.fit(X, y))


def trial(label, name, data_seed, seed):
    """The terms found beyond the true ones, those missed, the seconds taken, and the history."""
    X, y, truth = datasets.make_system(name, random_state=data_seed)
    size = {"max_terms": truth.n_terms} if "told" in label else {}
    search, seconds = fitted(label, X, y, seed, **PAPER_LAGS, **size)
    found, true = set(search.terms_), set(truth.terms)
    return tuple(sorted(found - true)), tuple(sorted(true - found)), seconds, search.history_


def correctness(runs):
    table(
        f"Exact structure in {runs} fresh realisations (median seconds, one thread)",
        "Method",
        *SYSTEMS,
    )
    for label in METHODS:
        cells = []
        for name in SYSTEMS:
            results = spread(trial, [(label, name, seed, seed) for seed in range(runs)])
            exact = np.mean([not (extra or missed) for extra, missed, *_ in results])
            cells.append(f"{exact:.0%} ({np.median([r[2] for r in results]):.2f})")
        row(label, *cells)


def s4_against_rjmcmc(runs):
    title = f"One realisation of S4, {runs} search seeds"
    table(title, "Method", "exact", "with extra terms", "with terms missing")
    for label in ("Meta-MSS, enhanced", "Meta-MSS, published", "RJMCMC"):
        results = spread(trial, [(label, "S4", 0, seed) for seed in range(runs)])
        wrong = np.array([(bool(extra), bool(missed)) for extra, missed, *_ in results])
        row(label, (~wrong.any(axis=1)).sum(), *wrong.sum(axis=0))


def f16_trial(label, lags, degree, seed):
    data, agents = datasets.load_f16(), {"n_agents": 15} if "published" in label else {}
    search, seconds = fitted(
        label, *data.train[:2], seed, ylag=lags, xlag=lags, degree=degree, **agents
    )
    return free_run_rmse(search.model_, *data.test[:2], data.n_init), len(search.terms_), seconds


def f16(seeds):
    cases = (20, 1), (2, 2), (10, 2)
    table(
        f"F-16: test RMSE (terms, seconds), median of {seeds}",
        "Method",
        *(f"lags {n}, degree {d}" for n, d in cases),
    )
    for label in ("Meta-MSS, enhanced", "Meta-MSS, published", "FROLS, BIC"):
        runs = range(seeds if "Meta" in label else 1)  # FROLS draws no random numbers
        results = [spread(f16_trial, [(label, *case, s) for s in runs]) for case in cases]
        row(label, *("{:.4f} ({:.0f}, {:.1f})".format(*np.median(r, axis=0)) for r in results))


def eeg(seeds):
    table(
        f"EEG: median (range) of {seeds}",
        "Inputs",
        "Method",
        "accuracy",
        "balanced",
        "AUC",
        "terms",
    )
    settings = {name: value for name, value in classification.EEG.items() if name != "verbose"}
    for inputs, components in (("raw", 0), ("5 components", 5)):
        data = classification.eeg_record(components)
        methods = {
            "Meta-MSSc, published": [
                MetaMSSClassifier(
                    **settings, algorithm="published", random_state=seed, verbose=False
                )
                for seed in range(seeds)
            ],
            "logistic NARX": [LogisticNARX(**settings)],
        }
        for label, runs in methods.items():
            results = spread(classification.eeg_scores, [(run, *data) for run in runs])
            row(inputs, label, *classification.ranges(results))


def convergence(runs, path):
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for name, ax in zip(SYSTEMS, figure.subplots(2, 3, sharex=True).flat, strict=True):
        results = spread(trial, [("Meta-MSS, published", name, 0, seed) for seed in range(runs)])
        for extra, missed, _, history in results:
            ax.semilogy(
                range(1, 31),
                np.maximum(history, 1e-7),
                "C3" if extra or missed else "C0",
                alpha=0.3,
            )
        ax.set_title(name, loc="left")
    figure.supxlabel("generation (blue runs end on the true structure, red ones do not)")
    figure.supylabel("best published fitness")
    figure.savefig(path, dpi=90)
    print(f"\nThe convergence figure is in {path}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs of everything")
    parser.add_argument("--runs", type=int, default=100, help="the paper made 300")
    parser.add_argument("--figure", type=Path, default=Path("docs/images/convergence.png"))
    options = parser.parse_args()
    runs = 2 if options.quick else options.runs
    print(hardware())
    correctness(runs)
    s4_against_rjmcmc(runs)
    convergence(runs, options.figure)
    f16(runs)
    eeg(runs)
