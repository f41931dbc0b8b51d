"""Speed and model quality beside SysIdentPy and fastcan, then kernels, size and scaling."""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
import torch

from metamss_torch import MetaMSS, datasets
from metamss_torch.kernels import Course, Population, choice
from metamss_torch.terms import Dictionary

from . import peers
from .common import PAPER_LAGS, SYSTEMS, free_run_rmse, hardware, row, table, timed

# A fit in a process of its own: prints seconds, peak and starting MB, terms, and test RMSE.
ALONE = """
import re, numpy as np
from metamss_torch import MetaMSS, datasets
from benchmarks import plants
from benchmarks.common import free_run_rmse, timed

def memory(kind):
    return int(re.search(kind + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024

train, test = {data}
search = MetaMSS(**{settings}, random_state=0, verbose=False)
if {warm}:
    MetaMSS(verbose=False, refine=True).fit(train[0][:4000], train[1][:4000])
before = memory("VmRSS")
seconds = timed(lambda: search.fit(*train[:2]))[1]
error = free_run_rmse(search.model_, *test[:2], 20)
print(seconds, memory("VmHWM"), before, len(search.terms_), error)
"""
F16 = "datasets.load_f16().train, datasets.load_f16().test"


def alone(data, settings, warm=True, **environment):
    program = ALONE.format(data=data, settings=settings, warm=warm)
    result = subprocess.check_output([sys.executable, "-c", program], env=os.environ | environment)
    return [float(value) for value in result.split()]


def ours(X, y, **settings):
    return MetaMSS(**settings, verbose=False).fit(X, y).model_


def first_call():
    table("The first fit in a process (F-16, lags 20, degree 1)", "Kernels", "seconds")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("compiled now", "cached on disk"):
            settings = {"ylag": 20, "xlag": 20, "degree": 1}
            caches = {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
            row(state, f"{alone(F16, settings, False, **caches)[0]:.1f}")


def small_systems(runs=3):
    methods = {
        "ours": lambda X, y, seed, size: ours(X, y, **PAPER_LAGS, random_state=seed),
        "SysIdentPy MetaMSS": lambda X, y, seed, size: peers.sysidentpy_metamss(
            X, y, **PAPER_LAGS, random_state=seed
        ),
        "SysIdentPy FROLS": lambda X, y, seed, size: peers.sysidentpy_frols(X, y, **PAPER_LAGS),
        "fastcan, told the size": lambda X, y, seed, size: peers.fastcan(
            X, y, **PAPER_LAGS, n_terms=size
        ),
    }
    table(
        f"S1-S6: median seconds (exact structures of {runs})", "System", *methods, "MetaMSS / ours"
    )
    for name in SYSTEMS:
        cells, medians = [], []
        for label, method in methods.items():
            times, exact = [], 0
            for seed in range(runs):
                X, y, truth = datasets.make_system(name, random_state=seed)
                model, seconds = timed(lambda: method(X, y, seed, truth.n_terms))
                # fastcan always fits a constant, which is not held against it.
                found = {t for t in model.terms if t.factors or "fastcan" not in label}
                times.append(seconds)
                exact += found == set(truth.terms)
            medians.append(np.median(times))
            cells.append(f"{medians[-1]:.3g} ({exact})")
        row(name, *cells, f"{medians[1] / medians[0]:.0f}")


def f16(with_peers=True):
    data = datasets.load_f16()
    table("F-16 extract", "Lags, degree", "Method", "seconds", "terms", "test RMSE", "time / ours")
    for lags, degree, cap in ((20, 1, 9), (10, 2, 8)):
        f16_case(data, {"ylag": lags, "xlag": lags, "degree": degree}, cap, with_peers)


def f16_case(data, lags, cap, with_peers):
    (X, y, _), label = data.train, f"{lags['ylag']}, {lags['degree']}"

    def measure(fit):
        model, seconds = timed(fit)
        return seconds, model.n_terms, free_run_rmse(model, *data.test[:2], data.n_init)

    for max_terms in (cap, None):
        runs = [
            measure(lambda: ours(X, y, **lags, max_terms=max_terms, random_state=s))
            for s in range(5)
        ]
        own, size, error = np.median(runs, axis=0)
        name = f"ours, max_terms={max_terms}, median of 5"
        row(
            label,
            name,
            f"{own:.2f}",
            int(size),
            f"{error:.4f} (worst {max(r[2] for r in runs):.4f})",
            "",
        )
    rivals = {
        "SysIdentPy FROLS": lambda: peers.sysidentpy_frols(X, y, **lags),
        "fastcan, at our size": lambda: peers.fastcan(X, y, **lags, n_terms=int(size)),
        "fastcan, at the cap, refined": lambda: peers.fastcan(
            X, y, **lags, n_terms=cap, refine=True
        ),
        "SysIdentPy MetaMSS, 15 agents": lambda: peers.sysidentpy_metamss(
            X, y, **lags, n_agents=15, random_state=0
        ),
    }
    for name, fit in rivals.items() if with_peers else ():
        seconds, terms, error = measure(fit)
        row(label, name, f"{seconds:.3g}", terms, f"{error:.4f}", f"{seconds / own:.3g}")


def kernels(agents=64, terms=16, samples=16384):
    rng, threads = np.random.default_rng(0), torch.get_num_threads()
    cases = [("cpu", "torch", threads), ("cpu", "numba", 1), ("cpu", "numba", threads)]
    cases += [("cuda", name, threads) for name in ("torch", "triton") if torch.cuda.is_available()]
    table(
        f"Kernels: {agents} agents, {terms} terms, {samples} samples",
        *("Degree", "Back end", "ms", "ns a term and sample", "gain over the PyTorch loop"),
    )
    for degree in (1, 2, 3):
        dictionary = Dictionary.full("yuv", dict.fromkeys("yuv", range(1, 11)), degree)
        index = np.sort(
            [rng.choice(len(dictionary), (1, terms), replace=False) for _ in range(agents)]
        )
        arrays = [
            rng.uniform(-0.05, 0.05, index.shape),
            dictionary.signal[index],
            dictionary.lag[index],
        ]
        arrays += [rng.uniform(-1, 1, (3, samples + 10)), np.array([[10, samples + 10]])]
        arrays += [np.array([1e6]), np.full(agents, np.inf)]
        times = []
        for device, name, count in cases:
            torch.set_num_threads(count)
            times.append(kernel_seconds(torch.device(device), name, arrays))
            each = times[-1] / (agents * terms * samples)
            where = f"{name}, {count} threads" if device == "cpu" else f"{name}, CUDA"
            row(
                degree,
                where,
                f"{1e3 * times[-1]:.1f}",
                f"{1e9 * each:.2f}",
                f"{times[0] / times[-1]:.0f}",
            )


def kernel_seconds(device, name, arrays):
    """The best of several runs. Reading the result waits for a GPU."""
    tensors, kernel = (
        [torch.as_tensor(a, device=device) for a in arrays],
        choice.choose(device, name),
    )
    arguments = Population(*tensors[:3]), Course(*tensors[3:6], 10), tensors[6], False
    return min(
        timed(lambda: kernel(*arguments).sse.cpu())[1] for _ in range(2 if name == "torch" else 30)
    )


def large():
    table("F-16, large dictionaries", "Lags, degree", "seconds", "peak MB", "terms", "test RMSE")
    for lags, degree in ((20, 2), (100, 1), (20, 3)):
        seconds, peak, _, terms, error = alone(F16, {"ylag": lags, "xlag": lags, "degree": degree})
        row(f"{lags}, {degree}", f"{seconds:.1f}", f"{peak:.0f}", int(terms), f"{error:.4f}")


def scaling():
    table(
        "Scaling, on a simulated plant (lags 6, degree 2, at most 12 terms, 20 generations)",
        *("Samples", "agents", "seconds", "MB added by the fit"),
    )
    for samples, agents in ((20_000, 32), (200_000, 32), (20_000, 320)):
        record = (
            f"plants.measured(plants.filters_around_a_diode, np.random.default_rng(0), {samples})"
        )
        settings = {"ylag": 6, "xlag": 6, "max_terms": 12, "max_iter": 20, "n_agents": agents}
        seconds, peak, before, _, _ = alone(f"[{record}] * 2", settings)
        row(f"{samples:,}", agents, f"{seconds:.2f}", f"{peak - before:.0f}")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (first_call, small_systems, f16, kernels, large, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(parts)}; all by default")
    parser.add_argument("--no-peers", action="store_true", help="skip their long F-16 fits")
    options = parser.parse_args()
    parts["f16"] = lambda: f16(not options.no_peers)
    print(hardware())
    ours(*datasets.make_system("S1", 20_000, 0)[:2], refine=True)  # compiles every kernel
    for part in options.parts or parts:
        parts[part]()
