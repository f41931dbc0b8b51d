"""Every back end against the CPU, where a GPU pays, and two timed fits, for a bug report."""

from __future__ import annotations

import functools
import os
import platform
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from sklearn.base import clone

from . import datasets
from .devices.choice import resolve_device
from .estimators import MetaMSS, MetaMSSClassifier
from .kernels.crossing import STAGES, Stage, crossing

_MODULES = ("metamss_torch", "torch", "triton", "numba", "numpy", "scipy", "sklearn")
_AGREE = 1e-6  # of the largest coefficient
SIZES = {"small": (500, 4, 3), "large": (32_000, 20, 2)}  # samples, lags and degree

Case = tuple[Any, dict[str, Any]]  # an estimator, and the arguments of its fit


def _cases() -> dict[str, Case]:
    """Small fits of every kind, which together call every kernel with each of its options."""
    rng, (X, y, _) = np.random.default_rng(0), datasets.make_system("S2", 80, random_state=0)
    sensed = y + 0.1 * rng.normal(size=len(y))
    swarm: dict[str, Any] = {"n_agents": 4, "max_iter": 2}
    few: dict[str, Any] = swarm | {"max_terms": 4}
    paper: dict[str, Any] = few | {"algorithm": "published"}
    coupled = np.column_stack([sensed, np.roll(y, 1) + 0.1 * rng.normal(size=len(y))])
    labels, gappy = y > rng.logistic(size=len(y)), np.where(np.arange(80) == 40, np.nan, sensed)
    u = rng.normal(size=(420, 1))
    v = lfilter([0, 1], [1, -0.9], u[:, 0]) + 0.1 * rng.normal(size=len(u))
    every_lag = ["y(k-1)", *(f"x1(k-{lag})" for lag in range(1, 101))]
    return {
        "published": (MetaMSS(**paper), {"X": X, "y": y}),
        "refined": (MetaMSS(refine=True, **few), {"X": X, "y": sensed, "lengths": [50, 30]}),
        "functions and weights": (
            MetaMSS(1, 1, functions="abs", include="abs(x1(k-1))", refine=True, **few),
            {"X": X, "y": sensed, "sample_weight": rng.uniform(0.5, 2, len(y))},
        ),
        "two outputs": (MetaMSS(1, 1, degree=1, refine=True, **few), {"X": X, "y": coupled}),
        "knowledge and a gap": (
            MetaMSS(1, 1, degree=1, bounds={"y(k-1)": (0, 0.5)}, refine=True, **few),
            {"X": X, "y": gappy},
        ),
        "a state and a baseline": (
            MetaMSS(0, 1, degree=1, filters={"x1": 5}, baseline="record", **few),
            {"X": u[:80], "y": v[:80] + 3},
        ),
        "a hundred terms, refined": (
            MetaMSS(1, 100, degree=1, include=every_lag, max_terms=102, refine=True, **swarm),
            {"X": u, "y": v},
        ),
        "thousands of candidates": (MetaMSS(1, 22, degree=3, **few), {"X": u[:150], "y": v[:150]}),
        "labels": (MetaMSSClassifier(**few), {"X": X, "y": labels}),
        "labels, by SGD": (MetaMSSClassifier(**paper), {"X": X, "y": labels}),
    }


@contextmanager
def _using(back_end: str) -> Iterator[None]:
    before = os.environ.get("METAMSS_BACKEND", "")
    os.environ["METAMSS_BACKEND"] = back_end
    try:
        yield
    finally:
        os.environ["METAMSS_BACKEND"] = before


def _fitted(case: Case, device: str | None, back_end: str) -> tuple[Any, set[str]]:
    """A case's fitted estimator and its warnings. The data are tensors on any named device."""
    search = clone(case[0]).set_params(device=device, random_state=0, verbose=False)
    data = case[1] | {n: torch.as_tensor(case[1][n], device=resolve_device(device)) for n in "Xy"}
    with _using(back_end), warnings.catch_warnings(record=True, action="always") as caught:
        return search.fit(**data), {str(warning.message) for warning in caught}


def _compared(case: Case, on_the_cpu: tuple[Any, set[str]], device: str, back_end: str) -> str:
    (found, warned), (expected, usual) = _fitted(case, device, back_end), on_the_cpu
    if warned - usual:
        return f"FAILED: unlike the CPU, it warned: {' '.join(sorted(warned - usual))}"
    if found.terms_ != expected.terms_:
        return f"FAILED: it found {found.model_!r}, and the CPU {expected.model_!r}"
    coef, right = np.hstack(found.coef_), np.hstack(expected.coef_)
    error = np.abs(coef - right).max() / np.abs(right).max()
    return f"{'ok' if error <= _AGREE else 'FAILED'}, coefficients within {error:.0e}"


def _timed(samples: int, lags: int, degree: int, device: str | None) -> str:
    X, y = datasets.make_air_heater(samples, random_state=0)
    seconds, warned = [], set()
    for _ in range(2):
        began = time.perf_counter()
        search, said = _fitted((MetaMSS(lags, lags, degree=degree), {"X": X, "y": y}), device, "")
        seconds.append(time.perf_counter() - began)
        warned |= said
    model = search.model_
    return (
        f"{seconds[1]:.3g} s, and {seconds[0]:.3g} s at first; {model.n_terms} terms, "
        f"RMSE {model.error:.6g}"
    ) + "".join(f"; it warned: {message}" for message in sorted(warned))


def _crossed(stage: Stage, gpu: str) -> str:
    measured, assumed = (
        f"from {size:,} {stage.unit}" if size else f"at no size to {stage.sizes[-1]:,} {stage.unit}"
        for size in crossing(stage, torch.device(gpu))
    )
    return f"it wins {measured}; device=None borrows it {assumed}"


def _line(label: str, work: Callable[[], str]) -> bool:
    """Print one result, or where it went wrong, without any path. Returns whether it passed."""
    try:
        result = work()
    except Exception as error:  # a driver, a compiler or a kernel: each fails its own way
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}:{place.lineno}"
        result = f"FAILED: {type(error).__name__} at {where}: {str(error)[:500]}"
    print(f"  {label}: {result}", flush=True)
    return not result.startswith("FAILED")


def _version(module: str) -> str:
    """A module's version, by import: its distribution may be named otherwise (triton-windows)."""
    try:
        return str(getattr(import_module(module), "__version__", "of unknown version"))
    except Exception as error:  # a broken install fails its own way
        missing = isinstance(error, ModuleNotFoundError) and error.name == module
        return "absent" if missing else f"broken ({type(error).__name__})"


def gpus() -> dict[str, str]:
    """A description of each CUDA device, by its name."""
    each = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
    return {
        f"cuda:{i}": f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GB"
        for i, gpu in enumerate(each)
    }


def report() -> bool:
    """Print the report, and return whether every check passed."""
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(", ".join(f"{module} {_version(module)}" for module in _MODULES))
    print(f"cpu: {torch.get_num_threads()} threads; PyTorch's CUDA: {torch.version.cuda}")
    found, passed = gpus(), []
    print("\n".join(f"{name}: {kind}" for name, kind in found.items()) or "There is no GPU.")
    kernels = ["numba", "torch"] + ["triton"] * (_version("triton") != "absent")
    cases = _cases()
    expected = {name: _fitted(case, "cpu", "numba") for name, case in cases.items()}
    for device, back_end in [
        ("cpu", "torch"),
        *((gpu, kernel) for gpu in found for kernel in kernels),
    ]:
        print(f"The {back_end} kernels on {device}, against Numba on the CPU")
        for name, case in cases.items():
            work = functools.partial(_compared, case, expected[name], device, back_end)
            passed.append(_line(name, work))
    for gpu in found:
        print(f"Where {gpu} overtakes the CPU, with its copies")
        passed += [_line(n, functools.partial(_crossed, stage, gpu)) for n, stage in STAGES.items()]
    for name, size in SIZES.items():
        print("A {} fit: {:,} samples, lags {}, degree {}".format(name, *size))
        for target in ("cpu", *found, *[None] * bool(found)):
            passed.append(_line(target or "device=None", functools.partial(_timed, *size, target)))
    print("All checks passed." if all(passed) else f"{passed.count(False)} checks FAILED.")
    return all(passed)
