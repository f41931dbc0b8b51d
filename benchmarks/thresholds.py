"""The search for bad readings with one threshold put out of action at a time."""

import sys
from contextlib import ExitStack
from unittest import mock

import numpy as np

from metamss_torch.kernels.cpu import spikes

from . import alarms, measured, sensors
from .common import hardware, row, spread, table

HUGE = 1e12
# Each threshold's module, and a value at which its rule never applies, or always does.
NEUTRAL = {
    "detection._ROUNDS": 1,
    "suspects._APART": HUGE,
    "suspects._ENORMOUS": HUGE,
    "suspects._MAJORITY": 0.0,
    "suspects._SHARP": 0.0,
    "suspects._WINDOW": 1,
    "suspects._PULSED": HUGE,
    "suspects._STILL": 0,
    "robust.CERTAIN": HUGE,
    "robust.EXPLAINED": 1.0,
    "robust._GROSS": 0.0,
    "robust.MATTERS": 0.0,
    "robust._PAIRED": 0,
    "robust._ERROR_RATE": 1.0,
    "robust._REFITS": 1,
    "robust._GAP": HUGE,
    "robust._TAIL": 0.5,
    "input_spikes._CLEAR": 0.0,
    "output_spikes._ROUGH": 0.0,
    "output_spikes._PATTERN": 1,
    "output_spikes._TIER": HUGE,
    "frozen_inputs._ASTRAY": 0.0,
    "stretches._FINEST": 0.0,
    "stretches._ON_THE_GRID": HUGE,
    "surprise._BY_CHANCE": HUGE,
    "surprise._RESTING": 0.0,
    "unmeasured._LONGER": 0,
    "unmeasured._HABIT": 0.0,
    "unmeasured._RECURS": HUGE,
    "spikes._EVEN": HUGE,
    "spikes._WILD": HUGE,
    "spikes._ISOLATED": 1 / HUGE,
    "spikes._CLEAR": 0.0,
}


def without(threshold):
    """A context in which every module that reads the threshold has its neutral value."""
    patches, modules = ExitStack(), [spikes]
    modules += [module for name, module in sys.modules.items() if "metamss_torch.outliers." in name]
    if threshold is None:
        return patches
    home, name = threshold.split(".")
    value = next(
        getattr(module, name) for module in modules if module.__name__.endswith(f".{home}")
    )
    for module in modules:
        for key, member in list(vars(module).items()):
            if key == name and member is value:
                patches.enter_context(mock.patch.object(module, key, NEUTRAL[threshold]))
            elif home == "spikes" and hasattr(member, "py_func"):  # compiled code has the old value
                patches.enter_context(mock.patch.object(module, key, member.py_func))
            elif hasattr(member, "cache_clear"):
                member.cache_clear()
                patches.callback(member.cache_clear)
    return patches


def _each(names, judge, cases):
    """The verdict on each case, with all thresholds and then without each; (1 + names, cases)."""
    verdicts = []
    for name in None, *names:
        with without(name), np.errstate(all="ignore"):
            verdicts.append([judge(*case) for case in cases])
    return np.array(verdicts, bool)


def _found(names, number, seed):
    """One kind of fault, in every other plant of each source."""
    fault = [*(sensors.UNMEASURED | sensors.WRONG).values()][number]
    pairs = [
        pair
        for source in [*sensors.SENSORS, "measured", "paper"]
        for pair in alarms.faulty_logs(fault, source, seed + number)[number % 2 :: 2]
        if alarms.is_found(*pair) is not None
    ]
    return _each(names, alarms.is_found, pairs)


def _alarmed(names, seed):
    sound = [log for family in alarms.sound_logs(1, seed).values() for log in family]
    return _each(names, lambda X, y: alarms.faults_in(X, y).any(), sound)


def _alarmed_on_measured(names, record):
    parts = measured.read(record)[:1]
    return _each(names, lambda X, y: alarms.faults_in(X, y).any(), parts)


def main(names, seed=500):
    kinds = range(len(sensors.UNMEASURED | sensors.WRONG))
    found, *finds = np.hstack(spread(_found, [(names, number, seed) for number in kinds]))
    alarmed, *others = np.hstack(spread(_alarmed, [(names, 100 * seed + s) for s in range(10)]))
    jobs = [(names, record) for record in measured.record_names()]
    on_measured = np.hstack(spread(_alarmed_on_measured, jobs)).sum(axis=1)
    print(f"\n{found.sum()} of {len(found)} faults are found.")
    print(f"{alarmed.sum()} of {len(alarmed)} sound logs get an alarm.")
    table("Without a threshold", "Threshold", "faults lost", "gained", "false alarms", "measured")
    for name, *cells in zip(
        ["nothing", *names], [found, *finds], [alarmed, *others], on_measured, strict=True
    ):
        now, false, parts = cells
        row(f"`{name}`", (found & ~now).sum(), (now & ~found).sum(), false.sum(), parts)


if __name__ == "__main__":
    print(hardware())
    main(sys.argv[1:] or list(NEUTRAL))
