"""Other libraries on the same card, and an earlier commit of this one on the same CPU."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np

from metamss_torch import MetaMSS, datasets

from .. import plants
from ..common import row, table, timed
from ..defaults import library_of
from .bench import Bench
from .kit import ROOT

EARLIER = "e29a610"


def peers(bench):
    """Each peer is told the size of our model, and its time leaves out a first, small fit."""
    from ..peers import frols_on, lazy_fastcan_on

    rng, lags = np.random.default_rng(0), 3 if bench.rehearsal else 19
    train, test = (plants.measured(plants.filters_around_a_diode, rng, 25_000) for _ in range(2))
    cases = {
        "25,000 simulated rows, 10,660 candidates": bench.case(
            MetaMSS(lags, lags, degree=3), train[:2], [test[::2]], 50
        ),
        "F-16 extract, lags 20, degree 1": bench.public(
            MetaMSS(20, 20, degree=1), datasets.load_f16()
        ),
    }
    rivals = {"SysIdentPy `FROLS`": frols_on, "fastcan `LazyFastCan`": lazy_fastcan_on}
    table("On the same card", "Data", "method", "seconds", "terms", "test RMSE")
    for label, case in cases.items():
        ours = [bench.fit(case, None) for _ in range(2)][1]
        (X, y), size, search = case.train[:2], ours.search.model_.n_terms, case.search
        row(label, "ours", f"{ours.seconds:.3g}", size, f"{ours.error:.4g}")
        for name, fit in rivals.items():
            data = X.reshape(len(y), -1), y
            timed(lambda: fit(bench.gpu, *data, 2, 1, 2))
            model, seconds = timed(lambda: fit(bench.gpu, *data, search.ylag, search.degree, size))
            error = case.error(SimpleNamespace(model_=model))
            row(label, name, f"{seconds:.3g}", model.n_terms, f"{error:.4g}")


def first_headline(rehearsal):
    """The seconds and test error of the first large search, on two threads, as JSON."""
    bench = Bench(rehearsal)
    case = next(iter(bench.headline().values()))
    warm = case._replace(train=tuple(part[:3000] for part in case.train[:2]))
    print(json.dumps([bench.fit(each, "cpu", threads=2)[:2] for each in (warm, case)][1]))


def threads(bench):
    """Needs git, and no GPU."""
    title = "F-16 levels 3 and 5, lags 20, degree 2, on two threads and no GPU"
    table(title, "Library", "seconds", "test RMSE")
    with library_of(EARLIER) as earlier:
        for label, library in {f"Commit {EARLIER}": earlier, "This one": ROOT}.items():
            code = f"import sys; sys.path[:0] = {[str(library), str(ROOT)]!r}; "
            code += f"from {__name__} import *; first_headline({bench.rehearsal})"
            hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
            seconds, error = json.loads(
                subprocess.check_output([sys.executable, "-c", code], env=hidden)
            )
            row(label, f"{seconds:.3g}", f"{error:.4g}")
