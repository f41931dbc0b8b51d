"""Measured records: the 38 plants, the public benchmarks, and the EEG."""

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.svm import SVC

from metamss_torch import MetaMSSClassifier, MetaMSSCV, datasets

from .. import accuracy, classification, defaults, measured
from ..common import free_run_rmse, row, spread, table, timed

PUBLIC = {
    "wiener_hammerstein": "Wiener-Hammerstein, mV",
    "silverbox": "Silverbox, mV: multisine / arrow / no extrapolation",
    "emps": "EMPS, mm",
    "f16": "F-16, the paper's extract",
    "cascaded_tanks": "Cascaded tanks, V",
    "coupled_drives": "Coupled drives: both tests",
}


def plants():
    names = measured.record_names()
    largest_first = sorted(names, key=lambda name: -measured.read(name)[0][1].size)
    fits = spread(defaults.fit, [(name, 0, {}) for name in largest_first])
    runs, arx = dict(zip(largest_first, fits, strict=True)), {}
    arx |= zip(names, spread(measured.linear_errors, [(name,) for name in names]), strict=True)
    parts = {"All": names, "Half A": names[::2], "Half B": names[1::2]}
    columns = [defaults.summary(runs, part, arx) for part in parts.values()]
    table("`MetaMSSCV()` on the test parts", "", *parts)
    for key in columns[0]:
        row(key, *(column[key] for column in columns))
    header = (
        "`model_`",
        "`ensemble_`",
        "ARX",
        "long ARX",
        "held-out",
        "coverage",
        "terms",
        "seconds",
    )
    table("Each record's RRSE", "Record", *header, "warnings")
    for name in names:
        run = runs[name]
        errors = (
            f"{e:.3g}"
            for e in (run["model"], run["ensemble"], *arx[name].values(), run["held out"])
        )
        rest = f"{run['model coverage']:.0%}", run["terms"], f"{run['seconds']:.0f}"
        row(name, *errors, *rest, ", ".join(run["warnings"]))


def _cell(name, errors, terms):
    """Test errors in the set's usual unit, and the model's size."""
    unit = accuracy.SETS[name][0]
    texts = (f"{unit * error:.3g}" if np.isfinite(error) else "diverged" for error in errors)
    return " / ".join(texts) + (f" ({terms:.0f})" if terms else "")


def _default_call(name):
    data = getattr(datasets, f"load_{name}")()
    search, seconds = timed(lambda: MetaMSSCV(random_state=0, verbose=False).fit(*data.train))
    model, ensemble = (
        np.hstack([free_run_rmse(m, X, y, data.n_init, False) for X, y, _ in data.tests.values()])
        for m in (search.model_, search.ensemble_)
    )
    cells = _cell(name, model, search.model_.n_terms), _cell(name, ensemble, 0)
    return [*cells, f"{seconds:.0f}"]


def _public_cells(name, label):
    if label is None:
        return _default_call(name)
    data, (method, settings) = getattr(datasets, f"load_{name}")(), accuracy.methods(name)[label]
    best = min(settings, key=lambda setting: accuracy.validation_error(method, setting, data))
    terms, *errors = accuracy.test_errors(method, best, data)
    return [_cell(name, errors, terms)]


def public():
    labels = None, "ours", "SysIdentPy FROLS", "fastcan"
    jobs = [(name, label) for label in labels for name in PUBLIC]
    cells = dict(zip(jobs, spread(_public_cells, jobs), strict=True))
    table("Test RMSE (terms) of `MetaMSSCV()`", "Set", "`model_`", "`ensemble_`", "seconds")
    for name, title in PUBLIC.items():
        row(title, *cells[name, None])
    table("Test RMSE (terms) at the best of a few settings", "Set", "`MetaMSS`", *labels[2:])
    for name, title in PUBLIC.items():
        row(title.split(":")[0], *(cells[name, label][0] for label in labels[1:]))


def _eeg_scores(method, components):
    X, y, cut = classification.eeg_record(components)
    if isinstance(method, MetaMSSClassifier):
        return classification.eeg_scores(method, X, y, cut)
    if method is None:
        return classification.scores(y[cut:], -np.ones(len(y) - cut))
    return classification.standard_method(method, X, y, cut, range(0, 51, 10))


def eeg():
    methods = {
        "`MetaMSSClassifier`": MetaMSSClassifier(**classification.EEG, random_state=0),
        "Random forest": RandomForestClassifier(random_state=0),
        "SVM": SVC(),
        'Always "open"': None,
    }
    scores = iter(spread(_eeg_scores, [(m, n) for m in methods.values() for n in (0, 5)]))
    table("Accuracy / balanced accuracy / AUC (terms)", "Method", "raw", "5 principal components")
    for label in methods:
        pair = next(scores), next(scores)
        row(
            label, *(("{:.1%} / {:.1%} / {:.2f}" + " ({})" * (len(s) > 3)).format(*s) for s in pair)
        )
