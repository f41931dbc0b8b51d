"""Slow states and baselines: what they gain, and where they must stay away."""

import argparse
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.signal import lfilter

from metamss_torch import MetaMSS, MetaMSSCV, datasets
from metamss_torch.estimators import parameters
from metamss_torch.model.running import training
from metamss_torch.selection import choice
from metamss_torch.states import passes, views

from . import consensus, measured, memory, plants
from .common import SYSTEMS, free_run_rmse, hardware, row, spread, table, timed, warned

SEARCHES = {"MetaMSS": (MetaMSS, 20), "MetaMSSCV": (MetaMSSCV, 6)}  # and their realisations


def fitted(kind, seed, data, **arguments):
    """The estimator, and whether it suggested a baseline."""
    search = kind(**arguments, random_state=seed, verbose=False)
    return warned(lambda: search.fit(*data), "pass baseline=")


def level(kind, baseline, seed):
    """The errors on a new record with the baseline and without, and if the latter suggests it."""
    rng = np.random.default_rng(seed)
    data = (memory.with_offsets if baseline == "record" else memory.with_drift)(rng)
    (u, y), (plain, told) = memory.lag(rng, 1000, noise=0), fitted(kind, seed, data)
    searches = fitted(kind, seed, data, baseline=baseline)[0], plain
    errors = [(timed(lambda: search.simulate(u, y[:10]))[0] - y)[10:] for search in searches]
    sizes = [e.std() if baseline == "drift" else np.sqrt(np.mean(e**2)) for e in errors]
    return *np.array(sizes) / y.std(), told


def flow(kind, seed):
    """The same with filters and without, and if there is one state within 10% of the true one."""
    rng = np.random.default_rng(seed)
    data, (rain, y) = memory.wet_ground(rng), memory.wet_ground(rng, noise=0)
    models = [fitted(kind, seed, data, filters=filters)[0].model_ for filters in ("auto", None)]
    times = [state.time_constant for state in models[0].states.values()]
    errors = (measured.rrse(model, rain, y[:, None]) for model in models)
    return *errors, len(times) == 1 and abs(times[0] - 50) < 5


def levels(searches=SEARCHES):
    table("Median RRSE (worst)", "Case", "search", "with it", "without", "warned, or state found")
    for name, case, *more in (
        ('Offsets, `baseline="record"`', level, "record"),
        ('A drift, `baseline="drift"`', level, "drift"),
        ('Wet ground, `filters="auto"`', flow),
    ):
        for label, (kind, runs) in searches.items():
            *errors, count = np.array(spread(case, [(kind, *more, s) for s in range(runs)])).T
            cells = (f"{np.median(column):.3f} ({column.max():.3f})" for column in errors)
            row(name, label, *cells, f"{count.sum():.0f} of {runs}")


# The settings with states, in the order of a plan, that each variant keeps.
OFFERS = {
    "nothing": (0, 1, 2),
    "all states": (),
    "the grown state": (0, 1),
    "low-pass states": (2,),
    "those without feedback": (1, 2),
    "those with feedback": (0, 2),
}
TWINS = plants.draining_vessels, memory.unsigned_speed, plants.filters_around_a_diode
QUICK = plants.hardening_spring, plants.saturating_sensor, plants.dead_zone_actuator


def keeping(compared, kept):
    """The comparison with only some of its settings with states. No search reads another's."""
    slow = [number for number, setting in enumerate(compared.plan.settings) if setting.states]
    dropped = {number for place, number in enumerate(slow) if place not in kept}
    return replace(
        compared,
        contenders=[member for member in compared.contenders if member.number not in dropped],
        held_out={n: errors for n, errors in compared.held_out.items() if n not in dropped},
    )


def by_offer(plant, seed):
    """For each offer: the errors of the model and the ensemble, and if the model has a state."""
    rng = np.random.default_rng(seed)
    if isinstance(plant, str):
        train, test = measured.read(plant)
    elif plant in memory.SLOW_PLANTS:
        train, test = memory.disturbed(plant, rng)
    else:
        train, test = (
            (x, y[:, None]) for x, y, _ in (plants.measured(plant, rng, 1200) for _ in "12")
        )
    whole = consensus.searched(seed, *train)

    def figures(compared):
        model = consensus.model_of(compared, choice.choose(compared))
        both = model, consensus.ensemble_of(compared)
        return *(measured.rrse(predictor, *test) for predictor in both), bool(model.states)

    found = [figures(keeping(whole, kept)) for kept in OFFERS.values()]
    with mock.patch.object(choice, "_STATES", 0):
        return [*found, figures(whole)]


def gains(runs=8):
    names, seeds = measured.record_names(), range(20, 20 + runs)
    groups = {p.__name__: [(p, seed) for seed in seeds] for p in (*memory.SLOW_PLANTS, *TWINS)}
    groups["quick"] = [(p, seed) for p in QUICK for seed in seeds[:4]]
    groups |= {n: [(n, seed) for seed in range(2, 6)] for n in names if n.endswith("_runoff")}
    groups |= {f"half {half}": [(n, 1) for n in names[i::2]] for i, half in enumerate("AB")}
    title = "Mean RRSE of model_ / ensemble_ (models with a state), with something left out"
    table(title, "Records", *OFFERS, "the charge on states")
    for name, fits in groups.items():
        offers = consensus.each(by_offer, fits).transpose(1, 2, 0)
        row(
            name,
            *(
                f"{measured.typical(one):.3f} / {measured.typical(all_):.3f} ({slow.sum():.0f})"
                for one, all_, slow in offers
            ),
        )


def stays_plain(name, seed):
    """For each search: whether its model has a state, and whether it is exact."""
    if name == "lag":
        data, terms = memory.lag(np.random.default_rng(seed), 800), {"y(k-1)", "x1(k-1)"}
    else:
        *data, truth = datasets.make_system(name, random_state=seed)
        terms = set(map(str, truth.terms))
    plain = fitted(MetaMSS, seed, data, ylag=4, xlag=4, degree=3, filters="auto")[0]
    models = plain.model_, fitted(MetaMSSCV, seed, data)[0].model_
    return [[bool(model.states), set(map(str, model.terms)) == terms] for model in models]


def absence(runs=20):
    table(f"With a state, and exact, of {runs}", "System", *SEARCHES)
    for name in (*SYSTEMS, "lag"):
        counts = np.sum(spread(stays_plain, [(name, seed) for seed in range(runs)]), axis=0)
        row(name, *(", ".join(map(str, pair)) for pair in counts))


def takes_state(samples, pole, size, seed):
    """Whether the model of a disturbed lag has a state: with the charge on states, and without."""
    rng = np.random.default_rng(seed)
    u, y = memory.lag(rng, samples, noise=0)
    noise = lfilter([1], [1, -pole], rng.normal(size=samples))
    whole = consensus.searched(seed, u, y + size * y.std() * noise / noise.std())
    charged = bool(choice.choose(whole).states)
    with mock.patch.object(choice, "_STATES", 0):
        return charged, bool(choice.choose(whole).states)


def ties(runs=20):
    table(f"With a state, of {runs}", "Samples, noise's pole and size", "charged", "not charged")
    for case in ((300, 0.9, 0.15), (1000, 0.97, 0.3), (500, 0, 0.5)):
        row(case, *consensus.each(takes_state, [(*case, 40 + s) for s in range(runs)]).sum(axis=0))


# What replaces each rule: (owner, attribute, stand-in).
LEFT_OUT = {
    "nothing": (views, "NEAR", views.NEAR),
    "states": (parameters, "offered_states", lambda *_: ()),
    "a pilot without feedback": (views.View, "picks", False),
    "dropping quick states": (views, "NEAR", 0),
    "the repeat": (views.View, "repeats", lambda *_: False),
    "a loose first start": (training, "_loosened", lambda model: model),
}


def without(rule, kind, which, seed):
    """The test error of low-pass states with one rule left out."""
    rng = np.random.default_rng(seed)
    low_pass = mock.patch.object(passes, "may_grow", return_value=False)
    with mock.patch.object(*LEFT_OUT[rule]), low_pass:
        if kind == "measured":
            train, test = measured.read(which)[:: (1, -1)[seed]]
        elif kind == "disturbed":
            train, test = memory.disturbed(which, rng)
        else:
            time_constant = (50, 20, 35)[seed % 3]
            train = memory.with_one_state(which, rng, kind, time_constant)
            test = [
                values[300:] for values in memory.with_one_state(which, rng, 1000, time_constant, 0)
            ]
        lags = {} if isinstance(kind, int) else {"ylag": 3, "xlag": range(4)}
        return measured.rrse(fitted(MetaMSS, seed, train, filters="auto", **lags)[0].model_, *test)


def rules(runs=6):
    seeds, forms = range(300, 300 + runs), range(len(memory.EXACT_FORMS))
    groups = {
        "measured": [("measured", name, i) for name in measured.short_names() for i in (0, 1)],
        "disturbed": [("disturbed", plant, s) for plant in memory.SLOW_PLANTS for s in seeds],
        "exact": [(1000, form, seed) for form in forms for seed in seeds],
        "short": [(400, form, seed) for form in forms for seed in seeds],
    }
    table("Mean RRSE (worst)", "Left out", *(f"{k}, {len(v)} fits" for k, v in groups.items()))
    for rule in LEFT_OUT:
        errors = (
            np.array(spread(without, [(rule, *c) for c in cases])) for cases in groups.values()
        )
        row(rule, *(f"{measured.typical(rrses):.3g} ({rrses.max():.2g})" for rrses in errors))


def scored(name, seed):
    data = getattr(datasets, f"load_{name}")()
    search = fitted(MetaMSSCV, seed, data.train)[0]
    models = search.model_, search.ensemble_
    return [
        [free_run_rmse(m, *t[:2], data.n_init).item() for t in data.tests.values()] for m in models
    ]


def official(seeds=3):
    table(f"Test RMSE of MetaMSSCV() at {seeds} seeds", "Set", "model_", "ensemble_")
    for name in ("cascaded_tanks", "coupled_drives", "wiener_hammerstein"):
        errors = np.array(spread(scored, [(name, seed) for seed in range(seeds)]))
        row(
            name,
            *(
                " / ".join(", ".join(f"{e:.3g}" for e in t) for t in m)
                for m in errors.transpose(1, 2, 0)
            ),
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (levels, gains, absence, ties, rules, official)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    print(hardware())
    for name in parser.parse_args().parts or parts:
        parts[name]()
