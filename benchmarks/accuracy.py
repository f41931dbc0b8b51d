"""Test errors on public benchmarks, with each method's lags and degree chosen on training data."""

import argparse
import itertools

import numpy as np

from metamss_torch import MetaMSS, datasets
from metamss_torch.datasets.public import Split
from metamss_torch.terms import Dictionary
from metamss_torch.terms.functions import FUNCTIONS

from . import peers, plants
from .common import free_run_rmse, hardware, row, spread, table, timed

# For each set: the factor to its usual unit, whether lag 0 is listed, and the (lags, degree) tried.
SETS = {
    "silverbox": (1000, True, [(4, 2), (4, 3), (6, 3)]),
    "wiener_hammerstein": (1000, False, [(10, 1), (10, 2), (6, 3)]),
    "emps": (1000, False, list(itertools.product((2, 3), (1, 2, 3)))),
    "cascaded_tanks": (1, False, list(itertools.product((2, 3, 5, 8), (1, 2, 3)))),
    "coupled_drives": (1, False, list(itertools.product((3, 5, 8, 10), (1, 2, 3)))),
    "f16": (1, False, [(20, 1), (10, 2)]),
    "f16_levels": (1, True, [(20, 1), (40, 1)]),
    "steam_generator": (1, False, [(3, 1), (6, 1), (3, 2)]),
}
SHORT_SETS = "cascaded_tanks", "coupled_drives"
SHORT, MOST = 2000, 24_000  # samples: short sets are cross-validated, long ones chosen on a part


def cross_terms(lags):
    by_signal = {"y": range(1, lags["ylag"] + 1), "x1": lags["xlag"]}
    dictionary = Dictionary.full(list(by_signal), by_signal, lags["degree"])
    return [term for term in dictionary.terms(range(len(dictionary))) if len(set(term.factors)) > 1]


def ours(split, lags, more, seed=0):
    return MetaMSS(**lags, **more, random_state=seed, verbose=False).fit(*split).model_


def frols(split, lags, size):
    return peers.sysidentpy_frols(split.X, split.y, **lags, n_terms=size)


def fastcan(split, lags, size, refine):
    return peers.fastcan(
        split.X, split.y, **lags, n_terms=size, lengths=split.lengths, refine=refine
    )


def folds(train):
    """Pairs of a part to fit and records to validate on, cut from each training record."""
    sizes = train.lengths or [len(train.y)]
    records = [
        np.arange(size) + end - size for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    records = [record[-MOST // len(records) :] for record in records]
    quarters = [np.array_split(record, 4) for record in records]
    for held in range(4) if len(train.y) < SHORT else [3]:
        kept = [
            np.concatenate(part) for q in quarters for part in (q[:held], q[held + 1 :]) if part
        ]
        rows = np.concatenate(kept)
        fit = Split(train.X[rows], train.y[rows], [len(part) for part in kept])
        yield fit, [(train.X[q[held]], train.y[q[held]]) for q in quarters]


def attempt(method, split, *setting):
    """A fitted model, or None where a peer refuses the setting, as with too many terms."""
    try:
        return timed(lambda: method(split, *setting))[0]
    except (ValueError, IndexError, RuntimeError, np.linalg.LinAlgError):
        if method is ours:
            raise
        return None


def validation_error(method, setting, data):
    errors = []
    for fit, held in folds(data.train):
        model, scale = attempt(method, fit, *setting), data.train.y.std(axis=0)
        errors += [
            free_run_rmse(model, X, y, 10) / scale if model else np.inf * scale for X, y in held
        ]
    # A diverged run counts as much as a run that errs by twice the output's deviation.
    return np.mean(np.minimum(errors, 2) ** 2)


def test_errors(method, setting, data):
    model = attempt(method, data.train, *setting)
    errors = [free_run_rmse(model, X, y, data.n_init) for X, y, _ in data.tests.values()]
    return np.hstack([model.n_terms, *errors])


def methods(name):
    """Each method's way to fit, and the settings that it may choose from."""
    _, now, pairs = SETS[name]
    grid = [{"ylag": n, "xlag": range(1 - now, n + 1), "degree": d} for n, d in pairs]
    sizes = (4, 8, 16) if name in SHORT_SETS else (4, 16, 32)
    offered = {"ours": (ours, [(lags, {}) for lags in grid])}
    if name in SHORT_SETS:  # the class of the published polynomial NARX figures
        plain = [(lags, {"exclude": cross_terms(lags)}) for lags in grid]
        offered["ours, no cross terms"] = ours, plain
        offered["ours, functions"] = ours, [(lags, {"functions": [*FUNCTIONS]}) for lags in grid]
    offered["SysIdentPy FROLS"] = frols, list(itertools.product(grid, sizes))
    offered["fastcan"] = fastcan, list(itertools.product(grid, sizes, [False]))
    return offered


def compare(name, with_peers, seeds):
    unit, data, short = SETS[name][0], getattr(datasets, f"load_{name}")(), name in SHORT_SETS
    for label, (method, settings) in methods(name).items():
        if method is not ours and not with_peers:
            continue
        scores = spread(validation_error, [(method, setting, data) for setting in settings])
        best = settings[np.argmin(scores)]
        if method is fastcan and short:  # its refinement is slow, so it is tried on the winner only
            scores.append(validation_error(method, (*best[:2], True), data))
            best = (*best[:2], scores[-1] < min(scores[:-1]))
        runs = [(*best, seed) for seed in range(seeds)] if method is ours else [best]
        results = np.array(spread(test_errors, [(method, run, data) for run in runs]))
        size, *errors = np.median(results, axis=0)
        diverged = np.isinf(results).any(axis=1).sum()
        cells = " / ".join(f"{unit * error:.3g}" for error in errors)
        row(
            name,
            label,
            f"{best[0]['ylag']}, {best[0]['degree']}",
            f"{np.sqrt(min(scores)):.3g}",
            int(size),
            cells,
            f"{diverged} of {len(runs)}",
        )


def coupled_is_recovered(seed):
    X, y = plants.coupled_record(np.random.default_rng(seed), 500)
    found = MetaMSS(3, 3, random_state=seed, verbose=False).fit(X, y).terms_
    return [set(map(str, terms)) for terms in found] == list(map(set, plants.COUPLED.values()))


def noise_is_recovered(seed):
    X, y, truth = datasets.make_system("S5", 2000, random_state=seed)
    found = MetaMSS(4, 4, elag=2, degree=3, random_state=seed, verbose=False).fit(X, y).terms_
    return set(map(str, found)) == {*map(str, truth.terms), "e(k-1)", "x1(k-1)*e(k-2)"}


def simulated(runs=30):
    table(f"Exact structure, {runs} runs", "System", "share")
    for label, trial in (
        ("two coupled outputs", coupled_is_recovered),
        ("S5 with its noise terms", noise_is_recovered),
    ):
        row(label, f"{np.mean(spread(trial, [(100 + seed,) for seed in range(runs)])):.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"any of {list(SETS)}; all by default")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print(hardware())
    if not options.sets:
        simulated()
    table(
        "Free-run test RMSE",
        "Set",
        "Method",
        "lags, degree",
        "validation RRSE",
        "terms",
        "test RMSE",
        "diverged",
    )
    for name in options.sets or SETS:
        compare(name, not options.no_peers, options.seeds)
