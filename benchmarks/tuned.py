"""`MetaMSSCV` and `MetaMSSClassifierCV`, told nothing, and the coverage of intervals."""

import argparse
import functools

import numpy as np

from metamss_torch import MetaMSS, MetaMSSClassifierCV, MetaMSSCV, datasets

from . import cases, classification, measured, peers, plants
from .accuracy import attempt
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, spread, table, timed, warned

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


def plant(name, seed=0, swapped=False, functions="auto"):
    """The test errors of the model and the ensemble, the size, the seconds, and the intervals."""
    train, test = measured.read(name)[:: -1 if swapped else 1]
    search, seconds = fitted(*train, seed, max_lag=10, functions=functions)
    both = search.model_, search.ensemble_
    intervals = [v for model in both for free in (False, True) for v in covered(model, *test, free)]
    return (
        *(measured.rrse(model, *test) for model in both),
        search.model_.n_terms,
        seconds,
        *intervals,
    )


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
    return error(len(y), test, *min(options, key=lambda own: error(cut, (X[cut:], y[cut:]), *own)))


def records(with_peers=True):
    names = measured.record_names()
    fitted(*plants.measured(plants.saturating_sensor, np.random.default_rng(0), 500)[:2])
    ours = np.array([plant(name) for name in names])
    plain = np.array([plant(name, functions=None) for name in names])
    columns = {"model_": ours[:, 0], "ensemble_": ours[:, 1]}
    columns |= {"polynomial model_": plain[:, 0], "its ensemble_": plain[:, 1]}
    columns["ARX"] = np.array([measured.arx_error(name) for name in names])
    for label, fit in {"FROLS": peers.sysidentpy_frols, "fastcan": peers.fastcan}.items():
        if with_peers:
            columns[label] = np.array(spread(peer_error, [(name, fit) for name in names]))
    table("Test RRSE, max_lag=10", "Record", *columns, "terms", "seconds")
    for i, name in enumerate(names):
        row(
            name,
            *(f"{own[i]:.3g}" for own in columns.values()),
            int(ours[i, 2]),
            f"{ours[i, 3]:.1f}",
        )
    row("geometric mean", *(f"{measured.typical(own):.3f}" for own in columns.values()), "", "")
    row("blown up", *((own > measured.BLOWN).sum() for own in columns.values()), "", "")
    table("Seconds for all the records", "ours", "polynomials")
    row(*(f"{seconds:.0f}" for seconds in (ours[:, 3].sum(), plain[:, 3].sum())))
    table("90% intervals: median coverage (width / deviation)", "", "one step", "free run")
    for label, own in zip(columns, np.median(ours[:, 4:], axis=0).reshape(2, 2, 2), strict=False):
        row(label, *_intervals(own))


def variations():
    names = measured.record_names()
    table("The same records again", "", "model_", "ensemble_", "blown up", "free-run coverage")
    for label, *options in (
        ("seed 1", 1, False),
        ("polynomials", 1, False, None),
        ("parts swapped", 0, True),
        ("polynomials", 0, True, None),
    ):
        own = np.array(spread(plant, [(name, *options) for name in names]))
        errors = (f"{measured.typical(own[:, i]):.3f}" for i in (0, 1))
        row(label, *errors, (own[:, :2] > measured.BLOWN).sum(), f"{np.median(own[:, 6]):.1%}")


def inputs_under_feedback(name):
    search = MetaMSSCV(max_lag=10, max_degree=1, functions=None, random_state=0, verbose=False)
    return warned(lambda: search.fit(*measured.read(name)[0]), "its lag 0 is left out")[1]


def feedback():
    names = measured.record_names()
    counts = spread(inputs_under_feedback, [(name,) for name in names])
    table("Inputs that seem to be under feedback", "Record", "inputs without lag 0")
    for name, count in zip(names, counts, strict=True):
        if count:
            row(name, count)


def tanks():
    data = datasets.load_cascaded_tanks()
    table("Cascaded tanks, max_lag=10: test RMSE in V", "Seed", "model_", "terms", "ensemble_")
    for seed in range(3):
        search = fitted(*data.train[:2], seed, max_lag=10)[0]
        one, all_ = (
            free_run_rmse(m, *data.test[:2], data.n_init) for m in (search.model_, search.ensemble_)
        )
        row(seed, f"{one:.3f}", search.model_.n_terms, f"{all_:.3f}")


def system(name, seed):
    X, y, truth = datasets.make_system(name, random_state=seed)
    test = datasets.make_system(name, 2000, random_state=10_000 + seed)[:2]
    searches = [fitted(X, y, seed, max_lag=lag) for lag in (10, "auto")]
    models = searches[0][0].model_, fitted(X, y, seed, MetaMSS, **PAPER_LAGS)[0].model_
    exact = [set(search.terms_) == set(truth.terms) for search, _ in searches]
    return (
        *exact,
        searches[0][1],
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
    header = "exact, max_lag=10", "exact, auto", "seconds", "one step", "free run"
    table(
        f"{runs} runs; 90% intervals' coverage (width)",
        "System",
        *header,
        "MetaMSS: one step",
        "free run",
    )
    for name in SYSTEMS:
        own = np.mean(spread(system, [(name, 1000 + seed) for seed in range(runs)]), axis=0)
        row(name, f"{own[0]:.0%}", f"{own[1]:.0%}", f"{own[2]:.2f}", *_intervals(own[3:]))


def simulated(runs=4):
    table(
        f"90% intervals, mean of {runs} runs",
        "Plant",
        "one step",
        "free run",
        "ensemble_: one step",
        "free run",
    )
    for name in (own.__name__ for own in plants.PLANTS):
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
        own = np.array(spread(hard_case, [(case.__name__, 100 + seed) for seed in range(runs)]))
        row(
            case.__name__,
            f"{own[:, 0].mean():.0%}",
            int(own[:, 1].max()),
            f"{np.median(own[:, 2]):.1f}",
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
        np.mean(own == y) for own in (search.predict(X), search.ensemble_.predict(X), odds > 0)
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
    every = records, variations, feedback, tanks, systems, simulated, hard, step_tests, labels
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(parts)}; all by default")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    parts["records"] = functools.partial(records, not options.no_peers)
    print(hardware())
    for part in options.parts or parts:
        parts[part]()
