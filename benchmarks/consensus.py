"""`MetaMSSCV` with one rule of its weights or its choice left out. One search serves them all."""

import argparse
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import torch

from metamss_torch import MetaMSSCV, NARXModel, datasets
from metamss_torch.estimators import regressor_cv
from metamss_torch.validation import choice, comparison

from . import cases, measured, misleading
from .common import SYSTEMS, hardware, row, spread, table

_CHOOSE = choice.choose


def best_setting(compared):
    """The search of all the data at the setting with the least held-out error."""
    whole = (member for member in compared.members if member.fold.number == 0)
    return max(whole, key=lambda member: compared.weights[member.number].mean())


# What replaces each rule: (owner, attribute, stand-in).
LEFT_OUT = {
    "nothing": (choice, "choose", _CHOOSE),
    "the consensus": (choice, "choose", best_setting),
    "the t-statistic in the weights": (comparison, "_SURE", np.inf),
    "the stretched run": (choice, "_stretched", lambda records: records),
    "the reordered run": (choice, "_WILD", np.inf),
    "the lead of models of all the data": (choice, "_NEARER", 1),
    "the say of exact models": (choice, "_AGREEMENT", 0),
}


def models(seed, *data):
    """The model that is chosen without each rule."""
    warnings.simplefilter("ignore")
    with mock.patch.object(regressor_cv, "choose", wraps=_CHOOSE) as spy:
        MetaMSSCV(random_state=seed, verbose=False).fit(*data)
    for stand_in in LEFT_OUT.values():
        compared = replace(spy.call_args.args[0])  # without its cached weights
        with mock.patch.object(*stand_in), torch.inference_mode():
            definition = compared.defined(choice.choose(compared), compared.records)
        yield NARXModel._trained(definition, compared.records)


def plant_errors(name, swapped):
    train, test = measured.read(name)[:: -1 if swapped else 1]
    return [measured.rrse(model, *test) for model in models(0, *train)]


def exact(name, seed):
    X, y, truth = datasets.make_system(name, random_state=seed)
    return [set(model.terms) == set(truth.terms) for model in models(seed, X, y)]


def motor_errors(seed):
    train, test = misleading.ramps_and_steps(seed)
    return [misleading.relative_error(model, *test) for model in models(seed, *train)]


def heater_errors(seed):
    chosen = models(seed, *cases.heater_step_test(np.random.default_rng(seed)))
    return [cases.error_on_new_steps(m, np.random.default_rng(0), rest=100) for m in chosen]


def measure(runs):
    seeds = [(seed,) for seed in range(300, 300 + runs)]
    fits = [(name, swapped) for name in measured.short_names() for swapped in (False, True)]
    real = np.array(spread(plant_errors, fits))
    found = np.sum(spread(exact, [(n, *s) for n in SYSTEMS for s in seeds[: runs // 2]]), axis=0)
    motor, heater = (np.array(spread(trial, seeds)) for trial in (motor_errors, heater_errors))
    table(
        "MetaMSSCV with one rule left out",
        "Left out",
        f"{len(fits)} measured fits (blown up)",
        f"S1-S6 exact, of {6 * (runs // 2)}",
        f"motor, of {runs} over 0.2",
        f"heater, of {runs} over 0.3",
    )
    for i, rule in enumerate(LEFT_OUT):
        typical = f"{measured.typical(real[:, i]):.3f} ({(real[:, i] > measured.BLOWN).sum()})"
        row(rule, typical, found[i], (motor[:, i] > 0.2).sum(), (heater[:, i] > 0.3).sum())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    print(hardware())
    measure(parser.parse_args().runs)
