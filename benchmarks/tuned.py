"""`MetaMSSCV` and `MetaMSSClassifierCV`, told nothing, and the coverage of intervals."""

import argparse
import inspect

import numpy as np

from metamss_torch import MetaMSS, MetaMSSClassifierCV, MetaMSSCV, datasets
from metamss_torch.candidates.feedback import answering_inputs
from metamss_torch.records import Records, read_table

from . import cases, classification, measured, peers, plants
from .accuracy import attempt
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, spread, table, timed

FIRST, LEVEL = measured.FIRST, 0.9


def fitted(X, y, seed=0, kind=MetaMSSCV, **settings):
    return timed(lambda: kind(**settings, random_state=seed, verbose=False).fit(X, y))


def covered(model, X, y, free):
    """The share of measurements inside the interval, and its mean width over their deviation."""

    def run():
        if free:
            return model.simulate(X, y[:FIRST], interval=LEVEL)
        return model.predict(X, y, interval=LEVEL)

    _, lower, upper = (part[FIRST:] for part in timed(run)[0])
    inside = (lower <= y[FIRST:]) & (y[FIRST:] <= upper)
    return inside.mean(), np.mean((upper - lower).mean(axis=0) / y[FIRST:].std(axis=0))


def peer_error(name, fit):
    """A peer's test error at the setting and size that suit the training part's last quarter."""
    (X, y), test = measured.read(name)
    cut = 3 * len(y) // 4

    def error(rows, on, lags, degree, size):
        model = attempt(
            lambda _: fit(X[:rows], y[:rows], lags, range(lags + 1), degree, size), None
        )
        return measured.rrse(model, *on) if model else np.inf

    options = [
        (*case[1:], size) for case in measured.fits() if case[0] == name for size in (4, 8, 16)
    ]
    return error(
        len(y), test, *min(options, key=lambda option: error(cut, (X[cut:], y[cut:]), *option))
    )


def rivals():
    names = measured.record_names()
    columns = {"ARX": np.array([measured.arx_error(name) for name in names])}
    for label, fit in {"FROLS": peers.sysidentpy_frols, "fastcan": peers.fastcan}.items():
        columns[label] = np.array(spread(peer_error, [(name, fit) for name in names]))
    table("Test RRSE of other methods", "Record", *columns)
    for i, name in enumerate(names):
        row(name, *(f"{errors[i]:.3g}" for errors in columns.values()))
    row("geometric mean", *(f"{measured.typical(errors):.3f}" for errors in columns.values()))
    row("blown up", *((errors > measured.BLOWN).sum() for errors in columns.values()))


def feedback():
    table("Inputs that seem to be under feedback", "Record", "inputs without lag 0")
    for name in measured.record_names():
        X, y = measured.read(name)[0]
        if inputs := answering_inputs(Records.join(read_table(X, "X"), read_table(y, "y"))):
            row(name, len(inputs))


def tanks():
    data = datasets.load_cascaded_tanks()
    table("Cascaded tanks: test RMSE in V", "Seed", "model_", "terms", "ensemble_")
    for seed in range(3):
        search = fitted(*data.train[:2], seed, max_lag=data.n_init)[0]
        one, all_ = (
            free_run_rmse(m, *data.test[:2], data.n_init) for m in (search.model_, search.ensemble_)
        )
        row(seed, f"{one:.3f}", search.model_.n_terms, f"{all_:.3f}")


def system(name, seed):
    X, y, truth = datasets.make_system(name, random_state=seed)
    test = datasets.make_system(name, 2000, random_state=10_000 + seed)[:2]
    search, seconds = fitted(X, y, seed)
    models = search.model_, fitted(X, y, seed, MetaMSS, **PAPER_LAGS)[0].model_
    return (
        set(search.terms_) == set(truth.terms),
        seconds,
        *(v for m in models for free in (0, 1) for v in covered(m, *test, free)),
    )


def physical(name, seed):
    rng = np.random.default_rng(seed)
    train, test = (plants.measured(getattr(plants, name), rng, n)[:2] for n in (1500, 2000))
    search = fitted(*train, seed, max_lag=10)[0]
    return [
        v
        for m in (search.model_, search.ensemble_)
        for free in (0, 1)
        for v in covered(m, *test, free)
    ]


def _intervals(values):
    return (f"{share:.1%} ({width:.2f})" for share, width in np.reshape(values, (-1, 2)))


def systems(runs=100):
    header = "exact", "seconds", "one step", "free run"
    table(
        f"{runs} runs; 90% intervals' coverage (width)",
        "System",
        *header,
        "MetaMSS: one step",
        "free run",
    )
    for name in SYSTEMS:
        means = np.mean(spread(system, [(name, 1000 + seed) for seed in range(runs)]), axis=0)
        row(name, f"{means[0]:.0%}", f"{means[1]:.2f}", *_intervals(means[2:]))


def simulated(runs=4):
    table(
        f"90% intervals, mean of {runs} runs",
        "Plant",
        "one step",
        "free run",
        "ensemble_: one step",
        "free run",
    )
    for name in (plant.__name__ for plant in plants.PLANTS):
        row(
            name,
            *_intervals(
                np.mean(spread(physical, [(name, s) for s in range(100, 100 + runs)]), axis=0)
            ),
        )


def hard_case(name, seed):
    X, y, terms = getattr(cases, name)(np.random.default_rng(seed))
    search, seconds = fitted(X, y, seed)
    return (
        set(map(str, search.terms_)) == set(terms),
        search.cv_results_["n_candidates"].max(),
        seconds,
    )


def hard(runs=20):
    table(f"Told nothing, {runs} runs", "Case", "exact", "most candidates", "seconds")
    for case in (
        cases.long_dead_time,
        cases.spread_lags,
        cases.thirty_inputs,
        cases.feedthrough,
        cases.under_control,
    ):
        results = np.array(spread(hard_case, [(case.__name__, 100 + seed) for seed in range(runs)]))
        row(
            case.__name__,
            f"{results[:, 0].mean():.0%}",
            int(results[:, 1].max()),
            f"{np.median(results[:, 2]):.1f}",
        )


def step_test(seed):
    rng = np.random.default_rng(seed)
    search = fitted(*cases.heater_step_test(rng), seed)[0]
    return cases.error_on_new_steps(search.model_, rng, rest=100)


def step_tests(runs=60):
    errors = np.array(spread(step_test, [(100 + seed,) for seed in range(runs)]))
    table(f"A heater's one step, told nothing, {runs} runs", "median RMSE", "over 0.3", "worst")
    row(f"{np.median(errors):.3f}", (errors > 0.3).sum(), f"{errors.max():.2g}")


def labels_of(name, seed):
    rng, truth = np.random.default_rng(seed), classification.SYSTEMS[name][1]
    train, (X, y, odds) = (classification.simulated(name, 3000, rng) for _ in range(2))
    search, seconds = fitted(*train[:2], seed, MetaMSSClassifierCV)
    scores = (
        np.mean(predicted == y)
        for predicted in (search.predict(X), search.ensemble_.predict(X), odds > 0)
    )
    return set(map(str, search.terms_)) == set(truth), *scores, seconds


def labels(runs=20):
    table(
        f"Labels, told nothing, {runs} runs",
        "System",
        "exact",
        "accuracy",
        "ensemble_",
        "true model",
        "seconds",
    )
    for name in classification.SYSTEMS:
        *shares, seconds = np.mean(spread(labels_of, [(name, s) for s in range(runs)]), axis=0)
        row(name, *(f"{share:.1%}" for share in shares), f"{seconds:.1f}")


if __name__ == "__main__":
    every = rivals, feedback, tanks, systems, simulated, hard, step_tests, labels
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(parts)}; all by default")
    parser.add_argument("--runs", type=int, help="in place of each part's own number")
    options = parser.parse_args()
    print(hardware())
    for part in options.parts or parts:
        counted = options.runs and "runs" in inspect.signature(parts[part]).parameters
        parts[part](*[options.runs] if counted else [])
