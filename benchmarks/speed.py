"""Speed and model quality beside SysIdentPy and fastcan."""

import argparse
import math
import tempfile
from importlib.util import find_spec

import numpy as np
import torch

from metamss_torch import datasets

from . import jobs, peers
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, table, timed
from .jobs import alone


def _lags(lags, degree):
    return {"ylag": lags, "xlag": lags, "degree": degree}


def first_call():
    table("The first fit in a process (F-16, lags 20, degree 1)", "Kernels", "seconds")
    with tempfile.TemporaryDirectory() as cache:
        folders = {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        for state in ("compiled now", "cached on disk"):
            ((seconds, *_),) = alone(jobs.f16, _lags(20, 1), 1, False, **folders)
            row(state, f"{seconds:.1f}")


def small_systems(runs=5):
    rivals = {
        "SysIdentPy MetaMSS": lambda X, y, seed, size: peers.sysidentpy_metamss(
            X, y, **PAPER_LAGS, seed=seed
        ),
        "SysIdentPy FROLS": lambda X, y, seed, size: peers.sysidentpy_frols(X, y, **PAPER_LAGS),
        "fastcan, told the size": lambda X, y, seed, size: peers.fastcan(
            X, y, **PAPER_LAGS, n_terms=size
        ),
    }

    def one(label, name, seed):
        X, y, truth = datasets.make_system(name, random_state=seed)
        model, seconds = timed(lambda: rivals[label](X, y, seed, truth.n_terms))
        # fastcan always fits a constant, which is not held against it.
        found = {t for t in model.terms if t.factors or "fastcan" not in label}
        return seconds, found == set(truth.terms)

    title = f"Median seconds (exact structures of {runs})"
    table(title, "System", "ours", *rivals, "SysIdentPy MetaMSS over ours")
    for name in SYSTEMS:
        results = [alone(jobs.small_system, name, runs)]  # beside theirs, as the speed drifts
        results += [[one(label, name, seed) for seed in range(runs)] for label in rivals]
        medians, exact = np.median(results, axis=1)[:, 0], np.sum(results, axis=1)[:, 1]
        cells = (
            f"{seconds:.3g} ({count:.0f})" for seconds, count in zip(medians, exact, strict=True)
        )
        row(name, *cells, f"{medians[1] / medians[0]:.0f}")


def f16(lags=20):
    """Ours has the median of three seeds, and fastcan its best time of three."""
    data, settings = datasets.load_f16(), _lags(lags, 1)

    def rival(fit, **more):
        model, seconds = timed(lambda: fit(*data.train[:2], **settings, **more))
        return seconds, model.n_terms, free_run_rmse(model, *data.test[:2], data.n_init)

    ours = np.median(alone(jobs.f16, settings, 3), axis=0)
    results = {
        "ours": ours,
        "ours, `max_terms=9`": np.median(alone(jobs.f16, settings | {"max_terms": 9}, 3), axis=0),
        "SysIdentPy `MetaMSS`, 15 agents": rival(peers.sysidentpy_metamss, seed=0, n_agents=15),
        "SysIdentPy `FROLS`, BIC": rival(peers.sysidentpy_frols),
        "fastcan, told our size": min(rival(peers.fastcan, n_terms=int(ours[1])) for _ in range(3)),
    }
    table(f"The F-16 extract at lags {lags}, degree 1", "Method", "seconds", "terms", "test RMSE")
    for name, (seconds, terms, error, *_) in results.items():
        row(name, f"{seconds:.3g}", int(terms), f"{error:.4f}")


def kernels():
    title = "64 agents, 16 terms, 16,384 samples: ns a term and sample, at degrees 1, 2 and 3"
    table(title, "Back end", "pieces", "nanoseconds")
    threads = torch.get_num_threads()
    cases = [("cpu", "numba", 1, 32), ("cpu", "numba", threads, 32), ("cpu", "numba", 1, 1)]
    cases += [("cpu", "torch", threads, 32)]
    cases += [("cuda", "triton", threads, n) for n in (32, 1) if torch.cuda.is_available()]
    for device, name, count, pieces in cases:
        repeats = 2 if name == "torch" else 50
        times = alone(jobs.kernel, device, count, pieces, repeats, METAMSS_BACKEND=name)
        label = f"{name}, {count} threads" if device == "cpu" else "Triton"
        row(label, pieces, " / ".join(f"{value:.2g}" for value in times))


def large():
    header = "candidates", "seconds", "peak MB", "terms", "test RMSE"
    table("Larger searches of the F-16 extract", "Lags, degree", *header)
    for lags, degree in (100, 1), (20, 2), (20, 3):
        ((seconds, terms, error, peak),) = alone(jobs.f16, _lags(lags, degree))
        cells = f"{seconds:.1f}", f"{peak:.0f}", terms, f"{error:.4f}"
        row(f"{lags}, {degree}", f"{math.comb(3 * lags + degree, degree):,}", *cells)


def scaling():
    table(
        "Scaling, on a simulated plant (lags 6, degree 2, at most 12 terms, 20 generations)",
        *("Samples", "agents", "seconds", "MB added by the fit"),
    )
    for samples, agents in ((20_000, 32), (200_000, 32), (20_000, 320)):
        settings = _lags(6, 2) | {"max_terms": 12, "max_iter": 20, "n_agents": agents}
        seconds, added = alone(jobs.simulated, samples, settings)
        row(f"{samples:,}", agents, f"{seconds:.2f}", f"{added:.0f}")


def device():
    if not find_spec("triton"):
        print("\nCounting a GPU's work needs Triton.")
        return
    from . import ptx

    cases = {
        "MetaMSSCV, 4,096 rows": ("MetaMSSCV", {"filters": None}, 4096, False),
        "with cv=16": ("MetaMSSCV", {"filters": None, "cv": 16}, 4096, False),
        "cv=4 on a named GPU": ("MetaMSSCV", {"filters": None}, 4096, True),
        "MetaMSS, lags 20, degree 3": ("MetaMSS", _lags(20, 3), None, False),
    }
    counts = [alone(jobs.device_work, *case) for case in cases.values()]
    table("What a GPU would be given of F-16 fits", "", *cases)
    for key in counts[0]:
        row(key, *(f"{work[key]:,}" for work in counts))
    ptx.report()


if __name__ == "__main__":
    every = first_call, small_systems, f16, kernels, large, scaling, device
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(parts)}; all by default")
    options = parser.parse_args()
    print(hardware())
    for part in options.parts or parts:
        parts[part]()
