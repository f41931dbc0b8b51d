"""What the search for bad readings finds, and how often a fit warns of records that are sound."""

import collections
import os
import re

import numpy as np

from metamss_torch import MetaMSS, datasets
from metamss_torch.outliers.detection import find_faults
from metamss_torch.records import Records, read_table

from . import logs, measured, sensors
from .common import SYSTEMS, hardware, kinds_of_warning, row, spread, table

HARMFUL, FOUND = 0.05, 0.8  # the RRSE that a fault adds; the share of its squared error


def faults_in(X, y):
    """Each reading's fault as a default `MetaMSS` finds it, shape (signals, samples)."""
    records = Records.join(read_table(X, "X"), read_table(y, "y"))
    return find_faults(records, dict.fromkeys(records.names, (1, 2)))


def is_found(clean, logged):
    """Whether a fault is found; None if it does no harm."""
    sound, seen = (np.column_stack(record[::-1]).T for record in (clean, logged))
    harm = np.minimum(((seen - sound) / sound.std(axis=1, keepdims=True).clip(1e-300)) ** 2, 9)
    if harm.sum() < HARMFUL**2 * harm.shape[1]:
        return None
    return bool(harm[faults_in(*logged) > 0].sum() > FOUND * harm.sum())


def faulty_logs(fault, source, seed):
    """Pairs of clean and logged records: of one sensor's plants, the paper's or the measured."""
    if source in sensors.SENSORS:
        plants = enumerate(sensors.PLANTS, 100 * seed)
        return [sensors.simulated(plant, source, plant_seed, fault) for plant_seed, plant in plants]
    if source == "paper":
        systems = [datasets.make_system(name, 1000, seed)[:2] for name in SYSTEMS]
        parts = [(X, y[:, None]) for X, y in systems]
    else:
        parts = [measured.read(name)[0] for name in measured.record_names()]
    clean = [(X[:2000], Y[:2000, 0]) for X, Y in parts]
    return [
        (record, fault(np.random.default_rng([seed, i]), *record)) for i, record in enumerate(clean)
    ]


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


FAMILIES = {
    "Held or interpolated, regularly": r"(held for|interpolated over) \d",
    "Held or interpolated, irregularly": "about|dropouts",
    "A frozen output, or a bridged outage": "^frozen|stuck|outage",
    "Clipped": "clipped",
    "Spikes and codes in an output": "^spikes|bad rows|a code (in whole|for|in four)|garbage",
    "Spikes and codes in an input": "input spikes|code in an input",
    "A frozen input": "input frozen",
}


def _verdicts(family, source, seed):
    faults = sensors.UNMEASURED | sensors.WRONG
    listed = [fault for name, fault in faults.items() if re.search(FAMILIES[family], name)]
    pairs = [pair for fault in listed for pair in faulty_logs(fault, source, seed)]
    return [verdict for pair in pairs if (verdict := is_found(*pair)) is not None]


def found(seed=200):
    sources = ["exact", "fine", "rounded", "coarse", "very coarse"]
    sources += ["measured"] * ("METAMSS_DATA" in os.environ)
    table("Harmful faults that are found, by the sensor", "Fault", *sources)
    each = iter(spread(_verdicts, [(name, s, seed) for name in FAMILIES for s in sources]))
    for name in FAMILIES:
        row(name, *(f"{np.mean(next(each)):.0%}" for _ in sources))


def counted(kinds):
    """How many fits gave each kind of warning, in words."""
    counts = collections.Counter(kind for of_fit in kinds for kind in of_fit)
    return ", ".join(f"{kind}: {count}" for kind, count in counts.most_common()) or "none"


def on_sound_logs(runs=4):
    table("Warnings of `MetaMSS()` on records without a fault", "Records", "fits", "warnings")
    for family, records in sound_logs(runs, 30_000).items():
        kinds = spread(kinds_of_warning, [(MetaMSS(random_state=0), *log) for log in records])
        row(family.capitalize(), len(records), counted(kinds))


if __name__ == "__main__":
    print(hardware())
    found()
    on_sound_logs()
