"""Whole fits with a GPU to borrow, beside the same machine's CPU."""

import os
import tempfile

import numpy as np
import torch

from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSCV, datasets

from .. import measured
from .. import plants as simulated
from ..classification import EEG, eeg_record
from ..common import row, table
from .bench import Case

_COLUMNS = "first call", "`device=None`", '`"cuda"`', "CPU (threads)", "times faster"
_COLUMNS += "test error", "CPU's, over seeds", "peak MB"


def _compare(bench, label, case, once=False):
    """Print a fit's row. One that is too long to repeat is run ``once`` on each side."""
    first, most = bench.fit(case, None), torch.get_num_threads()
    lent = first if once else bench.fit(case, None)
    counts = [most] if once else sorted({most, max(most // 2, 1), max(most // 4, 1)})
    on_cpu = {count: bench.fit(case, "cpu", threads=count) for count in counts}
    best = min(counts, key=lambda count: on_cpu[count].seconds)
    others = [bench.fit(case, "cpu", seed, best) for seed in (() if once else (1, 2))]
    errors, seconds = [t.error for t in (on_cpu[best], *others)], on_cpu[best].seconds
    named = "" if once else f"{min(bench.fit(case, bench.gpu).seconds for _ in range(2)):.3g}"
    times = f"{first.seconds:.3g}", f"{lent.seconds:.3g}", named, f"{seconds:.3g} ({best})"
    scores = f"{lent.error:.4g}", f"{min(errors):.4g} to {max(errors):.4g}"
    row(label, *times, f"{seconds / lent.seconds:.2g}", *scores, f"{lent.megabytes:.0f}")


def _simulated(bench, search, rows):
    rng, plant = np.random.default_rng(0), simulated.filters_around_a_diode
    train, test = (simulated.measured(plant, rng, n) for n in (rows, 5000))
    return bench.case(search, train[:2], [test[::2]], 50)


def _warm(bench):
    """Compile the CPU's kernels, so that a first call shows only what the GPU adds."""
    bench.fit(_simulated(bench, MetaMSS(refine=True), 9000), "cpu")


def fits(bench):
    with tempfile.TemporaryDirectory() as os.environ["TRITON_CACHE_DIR"]:
        _warm(bench)
        table("Seconds for large searches", "Fit", *_COLUMNS)
        for label, case in bench.headline().items():
            _compare(bench, label, case)


def more(bench):
    X, labels, cut = eeg_record(0)

    def wrong(fitted):
        return float(np.mean(fitted.predict(X)[cut:] != labels[cut:]))

    heater = datasets.make_air_heater(3000, random_state=0)
    halves = [tuple(part[some] for part in heater) for some in (slice(1500), slice(1500, None))]
    cases = {
        "500 simulated rows, lags 4, degree 3": _simulated(bench, MetaMSS(4, 4, degree=3), 500),
        "The EEG's labels; the error is the share missed": Case(
            MetaMSSClassifier(**EEG), bench.shortened((X[:cut], labels[:cut])), wrong
        ),
        "A million simulated rows, lags 6, degree 2": _simulated(
            bench, MetaMSS(6, 6, degree=2), 10**4 if bench.rehearsal else 10**6
        ),
    }
    _warm(bench)
    table("Seconds for other fits", "Fit", *_COLUMNS)
    for label, case in cases.items():
        _compare(bench, label, case)
    case = bench.case(_default(bench), halves[0], halves[1:], 50)
    _compare(bench, "`MetaMSSCV()`, the air heater", case, once=True)


def _default(bench):
    return MetaMSSCV(2, 1, functions=None, filters=None, cv=2) if bench.rehearsal else MetaMSSCV()


def official(bench):
    _warm(bench)
    bench.fit(bench.headline()["F-16 levels 3 and 5, lags 20, degree 2"], None)  # compiles
    table("Seconds for `MetaMSSCV()`", "Fit", *_COLUMNS)
    case = bench.public(_default(bench), datasets.load_f16_levels(full=True))
    _compare(bench, "F-16 levels 1, 3, 5 and 7", case, once=True)


def plants(bench):
    def case_of(name):
        train, test = map(bench.shortened, measured.read(name))
        return Case(_default(bench), train, lambda fitted: measured.rrse(fitted.model_, *test))

    cases = [*map(case_of, measured.record_names()[: 2 if bench.rehearsal else None])]
    _warm(bench)
    bench.fit(cases[0], bench.gpu)  # compiles
    title = f"`MetaMSSCV()` on {len(cases)} measured plants"
    table(title, "Device", "median seconds", "seconds in all", "typical test RRSE")
    for device in (None, "cpu"):
        seconds, errors = np.array([bench.fit(case, device)[:2] for case in cases]).T
        cells = f"{np.median(seconds):.3g}", f"{seconds.sum():.0f}"
        row(f"`{device!r}`", *cells, f"{measured.typical(errors):.3f}")
