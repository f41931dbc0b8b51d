"""Speed and model quality beside SysIdentPy and fastcan."""

import argparse
import os
import tempfile
from importlib.util import find_spec

import numpy as np
import torch

from metamss_torch import datasets

from . import defaults, jobs, measured, peers
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, table, timed
from .jobs import alone

RELEASE = "f196215"  # the last that chose its settings without searching each fold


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

    title = f"S1-S6: median seconds (exact structures of {runs})"
    table(title, "System", "ours", *rivals, "MetaMSS / ours")
    for name in SYSTEMS:
        results = [alone(jobs.small_system, name, runs)]  # beside theirs, as the speed drifts
        results += [[one(label, name, seed) for seed in range(runs)] for label in rivals]
        medians, exact = np.median(results, axis=1)[:, 0], np.sum(results, axis=1)[:, 1]
        cells = (
            f"{seconds:.3g} ({count:.0f})" for seconds, count in zip(medians, exact, strict=True)
        )
        row(name, *cells, f"{medians[1] / medians[0]:.0f}")


def f16(with_peers=True):
    data = datasets.load_f16()
    table("F-16 extract", "Lags, degree", "Method", "seconds", "terms", "test RMSE", "time / ours")
    for lags, degree, cap in ((20, 1, 9), (10, 2, 8)):
        f16_case(data, _lags(lags, degree), cap, with_peers)


def f16_case(data, lags, cap, with_peers, seeds=5):
    """A random search gets the median of its seeds, and fastcan's selection its best time."""
    (X, y, _), label = data.train, f"{lags['ylag']}, {lags['degree']}"

    def rival(fit, **settings):
        model, seconds = timed(lambda: fit(X, y, **lags, **settings))
        return seconds, model.n_terms, free_run_rmse(model, *data.test[:2], data.n_init)

    def report(name, runs, own=None):
        (seconds, size, error), errors = np.median(runs, axis=0)[:3], np.array(runs)[:, 2]
        span = f" ({errors.min():.4f} to {errors.max():.4f})" if len(runs) > 1 else ""
        ratio = f"{seconds / own:.3g}" if own else ""
        row(label, name, f"{seconds:.3g}", int(size), f"{error:.4f}{span}", ratio)
        return seconds, int(size)

    report(f"ours, max_terms={cap}", alone(jobs.f16, lags | {"max_terms": cap}, seeds))
    own, size = report("ours", alone(jobs.f16, lags, seeds))
    if with_peers:
        report("SysIdentPy FROLS", [rival(peers.sysidentpy_frols)], own)
        for called, terms in (("our size", size), ("the cap", cap)):
            best = min(rival(peers.fastcan, n_terms=terms) for _ in range(seeds))
            report(f"fastcan, at {called}", [best], own)
        report(
            "fastcan, at the cap, refined", [rival(peers.fastcan, n_terms=cap, refine=True)], own
        )
        swarms = [rival(peers.sysidentpy_metamss, seed=seed, n_agents=15) for seed in range(seeds)]
        report("SysIdentPy MetaMSS, 15 agents", swarms, own)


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
    table("F-16, large dictionaries", "Settings", "seconds", "peak MB", "terms", "test RMSE")
    for settings in (_lags(100, 1), _lags(20, 2), _lags(20, 3), _lags(20, 3) | {"max_time": 1}):
        ((seconds, terms, error, peak),) = alone(jobs.f16, settings)
        row(settings, f"{seconds:.1f}", f"{peak:.0f}", terms, f"{error:.4f}")


def classifier():
    table("The classifier on drifting labels", "median seconds of 9")
    row(f"{np.median(alone(jobs.drifting_labels, 9)):.2f}")


def scaling():
    table(
        "Scaling, on a simulated plant (lags 6, degree 2, at most 12 terms, 20 generations)",
        *("Samples", "agents", "seconds", "MB added by the fit"),
    )
    for samples, agents in ((20_000, 32), (200_000, 32), (20_000, 320)):
        settings = _lags(6, 2) | {"max_terms": 12, "max_iter": 20, "n_agents": agents}
        seconds, added = alone(jobs.simulated, samples, settings)
        row(f"{samples:,}", agents, f"{seconds:.2f}", f"{added:.0f}")


def reports():
    columns = "terms", "fit and folds, s", "save and summary, s", "share"
    table("What a saved file and a summary add", "Record", *columns)
    for record, lags in (
        ("f16", (10, 2)),
        ("wiener_hammerstein", (6, 3)),
        ("steam_generator", (3, 2)),
        ("fine_steering_mirror", (5, 2)),
        ("fine_steering_mirror", (10, 1)),
    ):
        terms, fitting, saving = alone(jobs.summarised, record, _lags(*lags))
        row(record, terms, f"{fitting:.1f}", f"{saving:.2f}", f"{saving / fitting:.0%}")


def tuned():
    if "METAMSS_DATA" not in os.environ or not (names := measured.record_names()):
        print("\nTiming MetaMSSCV needs the measured plants.")
        return
    table("MetaMSSCV() with three outputs", "Record", "one alone, mean s", "all three, s", "ratio")
    for name in names:
        if measured.read(name)[0][1].shape[1] == 3:
            *each, every = alone(jobs.outputs, name)
            row(name, f"{np.mean(each):.1f}", f"{every:.1f}", f"{every / np.mean(each):.1f}")
    with defaults.library_of(RELEASE) as folder:
        defaults.measure(names, {"now": (defaults.ROOT, 0, {}), RELEASE: (folder, 0, {})})


def device():
    if not find_spec("triton"):
        print("\nCounting a GPU's work needs Triton.")
        return
    from . import ptx

    cases = {
        "MetaMSSCV, 4,096 rows": ("MetaMSSCV", {}, 4096, False),
        "with cv=16": ("MetaMSSCV", {"cv": 16}, 4096, False),
        "cv=4 on a named GPU": ("MetaMSSCV", {}, 4096, True),
        "MetaMSS, lags 20, degree 3": ("MetaMSS", _lags(20, 3), None, False),
    }
    counts = [alone(jobs.device_work, *case) for case in cases.values()]
    table("What a GPU would be given of F-16 fits", "", *cases)
    for key in counts[0]:
        row(key, *(f"{own[key]:,}" for own in counts))
    ptx.report()


if __name__ == "__main__":
    every = first_call, small_systems, f16, kernels, large, classifier, scaling
    every += reports, device, tuned
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(parts)}; all by default")
    parser.add_argument("--no-peers", action="store_true", help="skip their long F-16 fits")
    options = parser.parse_args()
    parts["f16"] = lambda: f16(not options.no_peers)
    print(hardware())
    for part in options.parts or parts:
        parts[part]()
