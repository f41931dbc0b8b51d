"""What the search for bad readings finds, and how often a fit warns of records that are sound."""

import collections
import re
import warnings

import numpy as np

from metamss_torch import MetaMSS, MetaMSSCV, datasets
from metamss_torch.outliers.detection import find_faults
from metamss_torch.records import Records, read_table

from . import logs, measured, sensors
from .common import SYSTEMS, hardware, row, spread, table

HARMFUL, FOUND = 0.05, 0.8  # the RRSE that a fault adds; the share of its squared error
KINDS = {
    "outliers": "has outliers",
    "frozen, held or interpolated": "is frozen|repeats its last|is interpolated|straight line",
    "a stop": "stays at a stop",
    "a wrap": "wrap around",
    "tied inputs": "follows from",
    "feedback": "seems to answer",
    "a clock": "as a clock does",
    "a wandering level": "pass baseline",
    "no free run": "The model was judged",
    "no better than the mean": "no better than",
}


def faults_in(X, y):
    """Each reading's fault as a default `MetaMSS` finds it, shape (signals, samples)."""
    records = Records.join(read_table(X, "X"), read_table(y, "y"))
    return find_faults(records, dict.fromkeys(records.names, (1, 2)))


def is_found(clean, logged):
    """Whether a fault is found; None if it does no harm."""
    sound, seen = (np.column_stack(own[::-1]).T for own in (clean, logged))
    harm = np.minimum(((seen - sound) / sound.std(axis=1, keepdims=True).clip(1e-300)) ** 2, 9)
    if harm.sum() < HARMFUL**2 * harm.shape[1]:
        return None
    return bool(harm[faults_in(*logged) > 0].sum() > FOUND * harm.sum())


def faulty_logs(fault, source, seed):
    """Pairs of clean and logged records: each simulated plant with one sensor, or the measured."""
    if source != "measured":
        plants = enumerate(sensors.PLANTS, 100 * seed)
        return [sensors.simulated(plant, source, own, fault) for own, plant in plants]
    parts = [measured.read(name)[0] for name in measured.record_names()]
    clean = [(X[:2000], Y[:2000, 0]) for X, Y in parts]
    return [(own, fault(np.random.default_rng([seed, i]), *own)) for i, own in enumerate(clean)]


def sound_logs(runs, seed=0):
    """Simulated records without a fault, by their family."""
    seeds = range(seed, seed + runs)
    families = {
        "the paper's systems": [
            datasets.make_system(name, random_state=s)[:2] for name in SYSTEMS for s in seeds
        ],
        "bursts, rests and floods": [
            log(np.random.default_rng(s)) for log in logs.CLEAN.values() for s in seeds
        ],
    }
    for sensor in sensors.SENSORS:
        families[f"{sensor} sensors"] = [
            sensors.simulated(plant, sensor, s)[0] for plant in sensors.PLANTS for s in seeds
        ]
    return families


def _share_found(name, source, seed):
    pairs = faulty_logs((sensors.UNMEASURED | sensors.WRONG)[name], source, seed)
    return [own for pair in pairs if (own := is_found(*pair)) is not None]


def found(seeds=(200, 201, 202)):
    sources = [*sensors.SENSORS, "measured"]
    table("The share of harmful faults that are found", "Fault", *sources)
    for name in sensors.UNMEASURED | sensors.WRONG:
        each = spread(_share_found, [(name, source, s) for source in sources for s in seeds])
        groups = [np.concatenate(each[i : i + len(seeds)]) for i in range(0, len(each), len(seeds))]
        row(name, *(f"{own.mean():.0%}" for own in groups))


def kinds_of_warning(estimator, X, y):
    """The kinds of warning that a default fit gives. One of no known kind is given in full."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator(random_state=0, verbose=False).fit(X, y)
    kinds = set()
    for message in (str(own.message) for own in caught):
        kinds |= {kind for kind, words in KINDS.items() if re.search(words, message)} or {message}
    return kinds


def on_sound_logs(runs=20, tuned_runs=1):
    table("Warnings on sound simulated records", "Records", "estimator", "fits", "warnings")
    for estimator, count in (MetaMSS, runs), (MetaMSSCV, tuned_runs):
        for family, records in sound_logs(count, 30_000).items():
            each = spread(kinds_of_warning, [(estimator, *own) for own in records])
            counts = collections.Counter(kind for kinds in each for kind in kinds)
            listed = ", ".join(f"{kind} {count}" for kind, count in counts.most_common())
            row(family, estimator.__name__, len(records), listed)


def on_measured_plants():
    names = measured.record_names()
    table("Warnings on the measured plants' training parts", "Estimator", "kind", "records")
    for estimator in MetaMSS, MetaMSSCV:
        each = spread(kinds_of_warning, [(estimator, *measured.read(name)[0]) for name in names])
        for kind in sorted(set().union(*each)):
            warned = [name for name, kinds in zip(names, each, strict=True) if kind in kinds]
            row(estimator.__name__, kind, ", ".join(warned))


if __name__ == "__main__":
    print(hardware())
    found()
    on_measured_plants()
    on_sound_logs()
