"""What the benchmarks share: timing, scoring and printing."""

import os
import platform
import re
import time
import warnings

import numpy as np
import torch
from joblib import Parallel, delayed

SYSTEMS = ("S1", "S2", "S3", "S4", "S5", "S6")
PAPER_LAGS = {"ylag": 4, "xlag": 4, "degree": 3}
WARNINGS = {
    "lags too fine": "lags are too fine",
    "outliers": "has outliers",
    "frozen, held or interpolated": "is frozen|repeats its last|is interpolated|straight line",
    "a stop": "stays at a stop",
    "a wrap": "wrap around",
    "tied inputs": "follows from",
    "feedback": "seems to answer",
    "gaps": "touch a NaN|there is a measurement of",
    "a clock": "as a clock does",
    "a wandering level": "pass baseline",
    "no free run": "The model was judged",
    "no better than the mean": "no better than",
}


def hardware():
    """One line that says where the figures come from."""
    name = platform.processor() or platform.machine()
    if os.path.exists("/proc/cpuinfo"):
        with open("/proc/cpuinfo") as lines:
            name = next((s.split(":")[1].strip() for s in lines if "model name" in s), name)
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    return f"{name}, {torch.get_num_threads()} threads, {gpu}, torch {torch.__version__}"


def timed(work):
    """The result of a call and its wall time. Warnings are dropped: divergence shows as NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        return work(), time.perf_counter() - began


def warned(work, words):
    """The result of a call, and how many of its warnings have these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), sum(words in str(warning.message) for warning in caught)


def kinds_of_warning(search, X, y):
    """Fit, and return the kinds of warning that gave. One of no known kind is given in full."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        search.set_params(verbose=False).fit(X, y)
    kinds = set()
    for text in (str(warning.message) for warning in caught):
        kinds |= {kind for kind, words in WARNINGS.items() if re.search(words, text)} or {text}
    return kinds


def spread(function, arguments):
    """Run independent fits on every core."""
    return Parallel(torch.get_num_threads())(delayed(function)(*a) for a in arguments)


def rmse(y, y_hat, skip):
    """Each output's RMSE after the given first samples; infinite for a diverged run."""
    with np.errstate(all="ignore"):
        error = np.sqrt(np.mean((y - np.reshape(y_hat, y.shape))[skip:] ** 2, axis=0))
    return np.nan_to_num(error, nan=np.inf, posinf=np.inf)


def free_run_rmse(model, X, y, n_init, whole_start=True):
    """The test score: a free run from the first ``n_init`` outputs, scored after them.

    A ``whole_start`` is made as long as the model's lags.
    """
    n_init = max(n_init, model.max_lag) if whole_start else n_init
    return rmse(y, timed(lambda: model.simulate(X, y[:n_init]))[0], n_init)


def rounded(value, digits=3):
    """A number to so many significant digits, without an exponent if it is large."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def table(title, *header):
    """Start a Markdown table. Its rows are printed as they are measured."""
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
