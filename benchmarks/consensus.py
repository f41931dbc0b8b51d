"""`MetaMSSCV` with one rule of its weights or its choice of `model_` left out.

One search serves them all. The measured records have their two parts swapped, as no rule was made
for that direction.
"""

import argparse
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import torch

from metamss_torch import MetaMSSCV, NARXModel, datasets
from metamss_torch.estimators import regressor_cv
from metamss_torch.model.ensemble import Ensemble
from metamss_torch.selection import choice, comparison

from . import cases, functions, measured, misleading, plants
from .common import SYSTEMS, hardware, row, spread, table

_CHOOSE = choice.choose


def best_setting(compared):
    """The search of all the data at the setting with the least held-out error."""
    whole = (member for member in compared.contenders if member.fold.number == 0)
    return max(whole, key=lambda member: compared.weights[member.number].mean())


def from_the_ensemble(compared):
    return _CHOOSE(replace(compared, contenders=compared.ensemble()[0]))


def none_exact(compared):
    members = [replace(m, outcome=m.outcome._replace(log_noise=None)) for m in compared.contenders]
    return _CHOOSE(replace(compared, contenders=members))


# What replaces each rule: (owner, attribute, stand-in).
LEFT_OUT = {
    "nothing": (choice, "choose", _CHOOSE),
    "the t-statistic in the weights": (comparison, "_SURE", np.inf),
    "the consensus": (choice, "choose", best_setting),
    "the stretched run": (choice, "_stretched", lambda records: records),
    "the charge on states": (choice, "_STATES", 0),
    "the reordered run": (
        choice,
        "_overshoots",
        lambda compared: np.zeros(len(compared.contenders)),
    ),
    "the say of a distant lag": (choice, "_outvoted", lambda *_: []),
    "models from outside the ensemble": (choice, "choose", from_the_ensemble),
    "the lead of models of all the data": (choice, "_NEARER", 1),
    "the say of exact models": (choice, "choose", none_exact),
    "its charge on functions in products": (choice, "_parameters", lambda m: len(m.terms)),
}


def searched(seed, *data):
    """The comparison that the default call makes."""
    with mock.patch.object(regressor_cv, "choose", wraps=_CHOOSE) as spy:
        MetaMSSCV(random_state=seed, verbose=False).fit(*data)
    return spy.call_args.args[0]


def model_of(compared, member):
    definition = compared.defined(member, compared.records)
    return NARXModel._trained(definition, compared.records)


def ensemble_of(compared):
    members, weights = compared.ensemble()
    return Ensemble([model_of(compared, member) for member in members], weights)


def models(compared):
    """The model that is chosen without each rule."""
    for stand_in in LEFT_OUT.values():
        with mock.patch.object(*stand_in):
            chosen = choice.choose(replace(compared))  # without its cached weights
        yield model_of(compared, chosen)


def on_new_data(seed, train, test):
    return [measured.rrse(model, *test) for model in models(searched(seed, *train))]


def swapped_record(name, seed):
    return on_new_data(seed, *measured.read(name)[::-1])


def simulated_plant(plant, seed):
    rng = np.random.default_rng(seed)
    return on_new_data(seed, *(plants.measured(plant, rng, n)[:2] for n in (800, 2000)))


def exact(name, seed):
    X, y, truth = datasets.make_system(name, random_state=seed)
    return [set(model.terms) == set(truth.terms) for model in models(searched(seed, X, y))]


def exact_with_functions(name, seed):
    chosen = models(searched(seed, *functions.simulated(name, seed)))
    return [set(map(str, model.terms)) == functions.PLANTS[name][0] for model in chosen]


def keeps_a_distant_lag(lag, seed):
    chosen = models(searched(seed, *cases.weak_echo(np.random.default_rng(seed), lag)))
    return [f"y(k-{lag})" in map(str, model.terms) for model in chosen]


def ensemble_on_an_echo(lag, seed):
    """The ensemble's error on a record without noise, with the t-statistic and without."""
    rng, errors = np.random.default_rng(seed), []
    compared, test = searched(seed, *cases.weak_echo(rng, lag)), cases.weak_echo(rng, lag, noise=0)
    for sure in (comparison._SURE, np.inf):
        with mock.patch.object(comparison, "_SURE", sure):
            errors.append(measured.rrse(ensemble_of(replace(compared)), *test))
    return errors


def after_smooth_inputs(name, seed):
    """The errors on steps, of a plant that was trained on slow inputs with a noisy sensor."""
    rng, (low, high) = np.random.default_rng(seed), functions.PLANTS[name][2]
    x = plants.smooth_noise(rng, 1000, 0.02)
    x = np.interp(x, (x.min(), x.max()), (low, high))
    y = functions.response(name, x, np.zeros(1000)) + 0.005 * rng.normal(size=1000)
    new = plants.steps(rng, 1000, 40, low, high)
    return on_new_data(seed, (x, y), (new, functions.response(name, new, np.zeros(1000))))


def motor_errors(seed, force):
    train, test = misleading.ramps_and_steps(seed, force)
    return [misleading.relative_error(model, *test) for model in models(searched(seed, *train))]


def heater_errors(seed):
    chosen = models(searched(seed, *cases.heater_step_test(np.random.default_rng(seed))))
    return [cases.error_on_new_steps(m, np.random.default_rng(0), rest=100) for m in chosen]


def quietly(trial, *arguments):
    with warnings.catch_warnings(action="ignore"), torch.inference_mode():
        return trial(*arguments)


def each(trial, arguments):
    return np.array(spread(quietly, [(trial, *given) for given in arguments]))


def measure(runs):
    seeds = [(seed,) for seed in range(300, 300 + runs)]
    # At one seed, chance moves this mean as much as most rules do.
    real = each(swapped_record, [(n, s) for n in measured.record_names() for s in range(3)])
    simulated = each(simulated_plant, [(p, *s) for p in plants.PLANTS for s in seeds[: runs // 4]])
    few = [(name, *s) for name in functions.PLANTS for s in seeds[: runs // 4]]
    smooth, applied = each(after_smooth_inputs, few), each(exact_with_functions, few)
    found = each(exact, [(name, *s) for name in SYSTEMS for s in seeds[: runs // 2]])
    echoes = [(12 + i, *s) for i, s in enumerate(seeds)]
    echo = each(keeps_a_distant_lag, echoes)
    motor = each(motor_errors, [(*s, f) for f in misleading.FORCES for s in seeds[: runs // 4]])
    heater = each(heater_errors, seeds)
    table(
        "MetaMSSCV with one rule left out",
        "Left out",
        f"{len(real)} measured fits (blown up)",
        f"{len(simulated)} simulated plants (over 0.3)",
        f"{len(few)} after smooth inputs (over 0.3)",
        f"S1-S6 exact, of {len(found)}",
        f"functions exact, of {len(few)}",
        f"distant lag kept, of {runs}",
        f"motors, of {len(motor)} over 0.2",
        f"heater, of {runs} over 0.3",
    )
    for i, rule in enumerate(LEFT_OUT):
        means = (
            f"{measured.typical(errors[:, i]):.3g} ({(errors[:, i] > bad).sum()})"
            for errors, bad in ((real, measured.BLOWN), (simulated, 0.3), (smooth, 0.3))
        )
        counts = (hits[:, i].sum() for hits in (found, applied, echo, motor > 0.2, heater > 0.3))
        row(rule, *means, *counts)
    table("Median RRSE of the ensemble, with a distant lag", "as it is", "without the t-statistic")
    row(*np.median(each(ensemble_on_an_echo, echoes), axis=0).round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    print(hardware())
    measure(parser.parse_args().runs)
