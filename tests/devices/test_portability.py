"""Other devices, clusters and forked processes."""

import ast
import json
import os
import re
import subprocess
import sys
import tomllib
import warnings
from contextlib import nullcontext
from functools import partial
from importlib import metadata
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pytest
import torch

import metamss_torch
from benchmarks.other_device import DEVICE, other_device
from metamss_torch import (
    MetaMSS,
    MetaMSSClassifier,
    MetaMSSClassifierCV,
    MetaMSSCV,
    NARXModel,
    baselines,
    checkup,
    diagnostics,
    kernels,
    plots,
)
from metamss_torch.kernels import cpu, crossing, reference
from metamss_torch.search import workers

from ..conftest import DEVICES
from ..helpers import QUIET, ROOT
from ..plots.test_plots import drawn
from ..search.test_long_searches import X, assert_same, search, y
from .test_devices import deterministic, noisy_sensor

PACKAGE = Path(metamss_torch.__file__).parent


def there(values, device=DEVICE):
    return torch.as_tensor(np.asarray(values), device=device)


def home(result):
    """Any public result as plain numbers."""
    if isinstance(result, tuple | list):
        return np.hstack([home(part) for part in result])
    return np.ravel(result.cpu() if isinstance(result, torch.Tensor) else result).astype(float)


def regression_calls(fitter, t):
    """Every public call, with data that ``t`` has made."""
    u, v = noisy_sensor(200)
    X, y, sizes = t(u), t(v), [*t([120, 80])]
    fitted = fitter.fit(X, y, t([120, 80]), sample_weight=t(1 + np.arange(200) % 2))
    model = getattr(fitted, "model_", fitted)
    results = [model.coef]
    for predictor in (fitted, model, getattr(fitted, "ensemble_", model)):
        stream = predictor.stream(y[:9], X[:9])
        results += [
            predictor.simulate(X, y[:9], fit_start=True, interval=0.9),
            predictor.simulate([*X], [*y[:9]]),
            predictor.simulate(X, [y[:9], [*y[120:129]]], lengths=sizes),
            predictor.predict(X, y, 2, lengths=sizes, as_frame=True),
            predictor.forecast(3, X[9:12], y_past=[*y[:9]], X_past=X[:9]),
            [stream.step(X[9], y[9]), stream.step([*X[10]], [y[10]]), stream.step(X[11, 0])],
        ]
    if fitted is not model:
        results += [fitted.score(X, y, y.__abs__(), lengths=sizes), fitted.score([*X], [*y])]
    return [
        *results,
        diagnostics.rmse(y, [*y * 2]),
        diagnostics.rrse(y, y * 2),
        diagnostics.linearize(fitted, X[0], y[0]).poles.real,
        diagnostics.linearize(fitted, {"x1": X[0, 0]}, [y[0]]).poles.real,
        diagnostics.residual_tests(fitted, X, y, lengths=sizes).tests[0].values,
        drawn(plots.simulation, fitted, X, y, interval=0.9).lines[1].get_ydata(),
        len(drawn(plots.residual_tests, fitted, X, y).collections),
        NARXModel({"y(k-1)": y[5]}).simulate(None, y[0], n_samples=3),
    ]


def classification_calls(fitter, t):
    u, v = noisy_sensor(300)
    X, y = t(u), t((v > np.median(v)) * 1)
    fitted = fitter.fit(X, [*y], t([200, 100]), sample_weight=t(1 + np.arange(300) % 2))
    stream = fitted.stream(y[:9], X[:9])
    return [
        fitted.fit(X, y).coef_,
        fitted.predict(X, y),
        fitted.predict_proba([*X], [*y]),
        fitted.decision_function(X, lengths=t([200, 100])),
        fitted.score(X, y, y + 1),
        fitted.model_.simulate(X, y[:9]),
        fitted.model_.simulate(X, [*y[:9]]),
        [stream.step(X[9], y[9]), stream.step(X[10])],
        drawn(plots.probability, fitted, X, y).lines[0].get_ydata(),
        fitted.model_.fit(X, y).coef,
    ]


@pytest.mark.filterwarnings("ignore:.*reached its limit", "ignore:.*perfectly")
@pytest.mark.parametrize(
    ("calls", "make"),
    [
        (regression_calls, lambda t: MetaMSS(limits={"y": t([-9.0, 9.0])}, **QUIET)),
        (regression_calls, lambda t: MetaMSSCV(2, 2, functions=None, cv=2, **QUIET)),
        (regression_calls, lambda t: NARXModel(["y(k-1)", "x1(k-1)"])),
        (regression_calls, lambda t: baselines.FROLS()),
        (
            regression_calls,
            lambda t: baselines.CRaMSS(max_iter=5, include=["y(k-1)", "x1(k-1)"], random_state=0),
        ),
        (regression_calls, lambda t: baselines.RJMCMC(max_iter=40, random_state=0)),
        (classification_calls, lambda t: MetaMSSClassifier(1, **QUIET)),
        (classification_calls, lambda t: MetaMSSClassifierCV(2, 1, functions=None, cv=2, **QUIET)),
        (classification_calls, lambda t: baselines.LogisticNARX()),
    ],
    ids=["plain", "tuned", "given", "FROLS", "CRaMSS", "RJMCMC", "labels", "tuned labels", "logit"],
)
@pytest.mark.parametrize("where", [str(DEVICE), *DEVICES[1:]])
def test_every_public_call_takes_another_devices_tensors(calls, make, where):
    expected, sent = calls(make(np.asarray), np.asarray), partial(there, device=torch.device(where))
    with deterministic(), other_device() if where == str(DEVICE) else nullcontext():
        fitter = make(sent)
        if where in DEVICES and hasattr(fitter, "device"):
            fitter.set_params(device=where)
        found = home(calls(fitter, sent))
    np.testing.assert_allclose(found, home(expected), rtol=1e-6, atol=1e-9)


def test_results_stay_on_the_callers_device():
    u, v = noisy_sensor()
    fitted = MetaMSS(**QUIET).fit(u, v)
    with other_device():
        assert fitted.simulate(u, [*there(v[:3])]).device == DEVICE
        with pytest.raises(TypeError, match="cannot become an array"):
            np.asarray(there(v))


def test_results_come_back_on_a_real_device(device):
    u, v = (there(part, device) for part in noisy_sensor())
    fitted = MetaMSS(**QUIET).fit(u, v)
    results = fitted.simulate(u, v[:3]), fitted.predict(u, v), fitted.forecast(3, u[:3])
    assert {result.device for result in results} == {device}


def test_a_checkpoint_moves_between_devices(at_step, tmp_path):
    settings = {"n_agents": None, "n_restarts": 1, "max_iter": 8}
    expected = search(**settings).fit(X, y)
    at_step(12, lambda: 1 / 0)
    with other_device(), pytest.raises(ZeroDivisionError):
        search(**settings, checkpoint=tmp_path / "c").fit(X, y)
    assert "device" not in json.loads((tmp_path / "c").read_text())["identity"]
    assert_same(search(**settings, checkpoint=tmp_path / "c").fit(X, y), expected)


def test_a_checkpoint_with_a_gpus_own_swarm_resumes_elsewhere(tmp_path):
    path, settings = tmp_path / "c", {"algorithm": "published", "checkpoint": tmp_path / "c"}
    expected = search(**settings, n_agents=44).fit(X, y)
    with pytest.raises(ValueError, match="n_agents was 44, not 10"):
        search(**settings, n_agents=None).fit(X, y)
    content = json.loads(path.read_text())
    content["identity"]["device"] = "cuda"
    path.write_text(json.dumps(content))
    assert_same(search(**settings, n_agents=None).fit(X, y), expected)


@pytest.mark.parametrize("device", [None, "cuda:99", ["cuda:98", "cpu"]], ids=str)
def test_workers_resolve_their_own_devices(device, monkeypatch):
    asked, expected = set(), search().fit(X, y)

    def on_the_worker(wanted, machine):
        asked.add(wanted and str(wanted))
        return torch.device("cpu")

    monkeypatch.setattr(workers, "resolve_device", on_the_worker)
    with joblib.parallel_config("threading"):
        assert_same(search(device=device, n_jobs=2).fit(X, y), expected)
    assert asked == set(device if isinstance(device, list) else [device])


def test_a_worker_that_lacks_the_device_says_so():
    with pytest.raises(ValueError, match=r"'cuda:99' is not available.* on the worker"):
        search(device="cuda:99", n_jobs=2).fit(X, y)


FORKS = """
import multiprocessing, joblib, numba, torch
from tests.search.test_long_searches import X, assert_same, search, y
from metamss_torch import MetaMSS, datasets

def large(_=None):
    data = datasets.make_system("S2", 20_000, random_state=0)[:2]
    return MetaMSS(8, 8, degree=3, random_state=0, verbose=False).fit(*data).terms_

torch.set_num_threads(4)
expected, terms = search().fit(X, y), large()
with joblib.parallel_config("multiprocessing"):
    assert_same(search(n_jobs=2).fit(X, y), expected)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(large).get(100) == terms
assert torch.get_num_threads() == 4
try:
    raise SystemExit(f"Numba started its {numba.threading_layer()} threads")
except ValueError:
    pass
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forks_after_openmp_work_and_numba_starts_no_threads():
    subprocess.run([sys.executable, "-c", FORKS], check=True, cwd=ROOT, timeout=240)


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    optional = ("plot", "frames", "data", "control", "casadi")
    listed = project["dependencies"] + [entry for name in optional for entry in extras[name]]
    # PyTorch picks its own Triton.
    declared = {re.match(r"[\w-]+", entry)[0] for entry in listed} | {"triton"}
    imported = set()
    for node in (
        n for path in PACKAGE.rglob("*.py") for n in ast.walk(ast.parse(path.read_text()))
    ):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
            imported |= {name.split(".")[0] for name in names} - sys.stdlib_module_names
    packages = metadata.packages_distributions()
    assert {packages.get(name, [name])[0] for name in imported} <= declared


def test_a_triton_launch_states_its_fusion():
    pytest.importorskip("triton")
    from metamss_torch.kernels.cuda.launch import launch

    launch(kernel := mock.MagicMock(), 1, torch.ones(1))
    assert "enable_fp_fusion" in kernel[1,].call_args.kwargs


@pytest.fixture
def quick_checkup(monkeypatch):
    monkeypatch.setattr(checkup, "SIZES", {"small": (300, 2, 1)})
    monkeypatch.setattr(checkup, "gpus", dict)


def test_the_checkup_passes_and_names_no_path(quick_checkup, capsys):
    assert checkup.report()
    text = capsys.readouterr().out
    assert (text.count("ok, coefficients"), text.count("s at first")) == (10, 1)
    assert os.sep not in text


def test_the_checkup_shows_a_wrong_kernel_and_a_missing_gpu(quick_checkup, capsys, monkeypatch):
    def biased(*given, right=reference.normal_equations):
        products, starts = right(*given)
        return kernels.NormalEquations(products + 0.1 * products.abs().max(), starts)

    refined = {"refined": checkup._cases()["refined"]}
    monkeypatch.setattr(checkup, "_cases", lambda: refined)
    monkeypatch.setattr(reference, "normal_equations", biased)
    monkeypatch.setattr(checkup, "gpus", lambda: {"cuda:99": "a GPU that has fallen off the bus"})
    assert not checkup.report()
    text = capsys.readouterr().out
    assert "refined: FAILED" in text.split("on cuda:99")[0]
    assert "cuda:99: FAILED: ValueError at choice.py" in text


def test_the_checkup_hides_no_warning(quick_checkup, capsys, monkeypatch):
    def complaining(*given, right=reference.solve):
        warnings.warn("a stand-in was used", stacklevel=1)
        return right(*given)

    published = {"published": checkup._cases()["published"]}
    monkeypatch.setattr(checkup, "_cases", lambda: published)
    monkeypatch.setattr(reference, "solve", complaining)
    monkeypatch.setattr(
        cpu,
        "forward_order",
        lambda *a: warnings.warn("slow", stacklevel=1) or reference.forward_order(*a),
    )
    assert not checkup.report()
    text = capsys.readouterr().out
    assert "FAILED: unlike the CPU, it warned: a stand-in was used" in text
    assert "; it warned: slow" in text


@pytest.mark.parametrize("stage", crossing.STAGES.values(), ids=lambda stage: stage.kernel)
def test_the_checkup_finds_where_a_gpu_overtakes_the_cpu(stage, monkeypatch):
    sizes, seconds = stage.sizes[:5], crossing._seconds
    on_the_gpu = iter([2, 0, 2, 0, 0] + [2] * 5)  # a win by chance, before those that last

    def scripted(kernel, call, device):
        assert seconds(kernel, call, device) > 0
        return next(on_the_gpu) if device == DEVICE else 1

    monkeypatch.setattr(crossing, "_seconds", scripted)
    monkeypatch.setattr(crossing, "thread_count", lambda: 1)
    with other_device(named=False):
        said = [checkup._crossed(stage._replace(sizes=sizes), str(DEVICE)) for _ in range(2)]
    assert said[0].startswith(f"it wins from {sizes[3]} {stage.unit}; device=None borrows it")
    assert said[1].startswith(f"it wins at no size to {sizes[4]} ")


@pytest.mark.parametrize(
    ("source", "version"),
    [("__version__ = '9.9'", "9.9"), ("import a_missing_part", "broken (ModuleNotFoundError)")],
)
def test_the_checkup_tries_a_triton_of_any_distribution(
    source, version, quick_checkup, capsys, monkeypatch, tmp_path
):
    (tmp_path / "triton.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(checkup, "gpus", lambda: {"cuda:99": "a GPU"})
    monkeypatch.setattr(checkup, "_cases", dict)
    monkeypatch.setattr(checkup, "SIZES", {})
    # Other modules must stay loaded: Numba's cannot be imported twice.
    monkeypatch.setitem(sys.modules, "triton", None)
    del sys.modules["triton"]
    checkup.report()
    text = capsys.readouterr().out
    assert f"triton {version}," in text
    assert "The triton kernels on cuda:99" in text
