"""`MetaMSSCV()` on the measured plants: its test and held-out errors, and its time.

The design was developed on half A, which is every second record by name. ``--against`` runs
another commit's library on the same records in the same run, and ``--vary`` other arguments. Each
fit has a process and a thread.
"""

import argparse
import ast
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import torch

from metamss_torch import MetaMSSCV

from . import measured, plants
from .common import hardware, kinds_of_warning, row, table, timed

ROOT = Path(__file__).parents[1]
LEVEL, TOO_HIGH, TOO_NARROW = 0.9, 3, 0.6


def fit(name, seed, settings):
    """The figures of one record."""
    (X, y), (X_new, y_new) = measured.read(name)
    warm = plants.measured(plants.saturating_sensor, np.random.default_rng(0), 60)[:2]
    timed(lambda: MetaMSSCV(1, random_state=0, verbose=False).fit(*warm))
    search = MetaMSSCV(**settings, random_state=seed, verbose=False)
    kinds, seconds = timed(lambda: kinds_of_warning(search, X, y))
    first = max(measured.FIRST, search.ensemble_.max_lag, search.max_lag_)
    figures = {"seconds": seconds, "terms": search.model_.n_terms}
    for key, model in (("model", search.model_), ("ensemble", search.ensemble_)):
        run = timed(lambda: model.simulate(X_new, y_new[:first], interval=LEVEL))[0]
        value, lower, upper, truth = (part[first:] for part in (*run, y_new))
        rmse = np.nan_to_num(np.sqrt(np.mean((value - truth) ** 2, axis=0)), nan=np.inf)
        figures[key] = np.sqrt(np.mean((rmse / truth.std(axis=0)) ** 2))
        figures[f"{key} coverage"] = np.mean((lower <= truth) & (truth <= upper))
    figures["held out"] = search.cv_results_["validation_error"][0]
    return figures | {"warnings": sorted(kinds)}


def in_a_process(name, library, seed, settings):
    """`fit`, with the library that lies in a folder."""
    code = f"import sys; sys.path[:0] = {[str(library), str(ROOT)]!r}; "
    code += f"from benchmarks.defaults import *; print(json.dumps(fit{name, seed, settings}))"
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment))


def summary(runs, names, arx):
    """One column of the last table, from each record's figures."""
    keys = "model", "ensemble", "held out", "model coverage", "seconds"
    model, ensemble, held_out, coverage, seconds = (
        np.array([runs[name][key] for name in names]) for key in keys
    )
    linear, long = (np.array([arx[n][key] for n in names]) for key in ("ARX", "long ARX"))
    return {
        "Mean RRSE of `model_`": f"{measured.typical(model):.3f}",
        "Mean RRSE of `ensemble_`": f"{measured.typical(ensemble):.3f}",
        "Mean RRSE of ARX": f"{measured.typical(linear):.3f}",
        "Mean RRSE of the long ARX": f"{measured.typical(long):.3f}",
        "Records where `model_` loses to ARX": (model > linear).sum(),
        "Where it loses by over 20%": (model > measured.WORSE * linear).sum(),
        "Where it loses to the long ARX by over 20%": (model > measured.WORSE * long).sum(),
        "Median of test error over held-out error": f"{np.median(model / held_out):.2f}",
        "Records where that is over 3": (model > TOO_HIGH * held_out).sum(),
        "Median coverage": f"{np.median(coverage):.1%}",
        "Records with coverage under 60%": (coverage < TOO_NARROW).sum(),
        "Median seconds, on one thread": f"{np.median(seconds):.0f}",
    }


def measure(names, versions):
    """``versions`` has a library's folder, a seed and arguments for each label."""
    arx = {name: measured.linear_errors(name) for name in names}
    runs = {label: {} for label in versions}
    columns = "model_", "ensemble_", "held out", "coverage", "terms", "seconds", "ARX", "long ARX"
    table("Test RRSE", "Record", "version", *columns)
    jobs = [(name, label) for name in names for label in versions]

    def work(job):
        return in_a_process(job[0], *versions[job[1]])

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for (name, label), found in zip(jobs, pool.map(work, jobs), strict=True):
            runs[label][name] = found
            errors = (f"{found[key]:.3g}" for key in ("model", "ensemble", "held out"))
            rest = f"{found['model coverage']:.0%}", found["terms"], f"{found['seconds']:.1f}"
            row(name, label, *errors, *rest, *(f"{e:.3g}" for e in arx[name].values()))
    every = measured.record_names()
    for title, part in (("Half A", every[::2]), ("Half B", every[1::2]), ("All", every)):
        if set(part) <= set(names):
            each = [summary(runs[label], part, arx) for label in versions]
            table(f"{title}: {len(part)} records", "", *versions)
            for key in each[0]:
                row(key, *(column[key] for column in each))


@contextmanager
def library_of(commit):
    """A folder with that commit's library, whose kernels are compiled."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "metamss_torch"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        in_a_process(measured.record_names()[0], folder, 0, {})
        yield folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="*", help="names, or A or B for a half; all by default")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--vary", nargs="+", metavar="NAME=VALUE", help="each in its own fits")
    parser.add_argument("--no-states", action="store_true", help="filters=None in every fit")
    parser.add_argument("--against", metavar="COMMIT")
    options = parser.parse_args()
    every = measured.record_names()
    halves = {"A": every[::2], "B": every[1::2]}
    print(hardware())
    variants = {
        f"{setting}, ": {setting.split("=")[0]: ast.literal_eval(setting.split("=")[1])}
        for setting in options.vary or ()
    }
    fixed = {"filters": None} if options.no_states else {}
    versions = {
        f"{label}seed {seed}": (ROOT, seed, settings | fixed)
        for label, settings in (variants or {"": {}}).items()
        for seed in options.seeds
    }
    with ExitStack() as stack:
        if options.against:
            versions[options.against] = stack.enter_context(library_of(options.against)), 0, {}
        measure(
            [n for given in options.records for n in halves.get(given, [given])] or every, versions
        )
