"""What can be shown about the GPU path without a GPU, and work within a memory budget."""

import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.base import clone
from torch.overrides import TorchFunctionMode

from benchmarks import cases, plants
from benchmarks.other_device import DEVICE, other_device
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSCV, datasets, kernels
from metamss_torch.devices import choice as devices
from metamss_torch.devices import memory
from metamss_torch.engine import regressors
from metamss_torch.kernels import announcing, choice
from metamss_torch.kernels.contract import Population, RunData
from metamss_torch.search import steps

from ..helpers import ROOT, slow
from ..kernels.test_kernels import as_tensors, random_case
from ..oracles import names, system


def test_the_triton_kernels_compile_and_a_free_run_does_not_spill(tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-m", "benchmarks.ptx", "--check"], check=True, env=environment, cwd=ROOT
    )


def test_no_size_of_a_model_or_a_record_needs_another_free_run_kernel(monkeypatch):
    pytest.importorskip("triton")
    from metamss_torch.kernels.cuda import free_run

    launch = mock.Mock()
    monkeypatch.setattr(free_run, "launch", launch)
    for shape in ({}, {"terms": 64, "degree": 3}, {"outputs": 3, "depth": 40, "sizes": (9, 5)}):
        population, run_data = random_case(0, **shape)
        call = as_tensors((Population(*population), RunData(*run_data), not shape))
        free_run.simulate([call], torch.device("cpu"))
    assert [launched.kwargs for launched in launch.call_args_list] == 3 * [free_run.TILE]


@pytest.mark.parametrize(
    ("wanted", "slow", "said"), [(True, True, 1), (True, False, 0), (False, True, 0)]
)
def test_a_slow_first_launch_is_announced_once(wanted, slow, said, monkeypatch, capsys):
    monkeypatch.setattr(announcing, "_SLOW_SECONDS", 0.0 if slow else 60.0)
    announcing._say_once.cache_clear()
    with announcing.announcing(wanted):
        for _ in range(2):
            with announcing.announced_if_slow(object()):
                time.sleep(0.2)
    assert capsys.readouterr().err.count("compiling its GPU kernels") == said


def test_a_whole_search_on_the_triton_kernel(monkeypatch):
    pytest.importorskip("triton")
    X, y, _ = datasets.make_system("S1", 25, random_state=0)
    search = MetaMSS(degree=1, algorithm="published", n_agents=3, max_iter=3, random_state=0)
    expected = search.fit(X, y).history_
    monkeypatch.setenv("METAMSS_BACKEND", "triton")
    np.testing.assert_allclose(search.fit(X, y).history_, expected)


@pytest.mark.parametrize(("name", "reason"), [("cuda", "ImportError"), ("xpu", "need CUDA")])
def test_a_fallback_is_explained_once(name, reason, monkeypatch):
    def missing(device, kernel):
        raise ImportError("no triton")

    monkeypatch.setattr(choice, "_working_triton", missing)
    monkeypatch.setattr(choice, "_explained", set())
    choice.choose.cache_clear()
    with pytest.warns(UserWarning, match=reason) as caught:
        chosen = [
            choice.choose(torch.device(name), kernel) for kernel in ("solve", "solve", "simulate")
        ]
    choice.choose.cache_clear()
    assert (len(caught), chosen) == (1, [choice.through_host] * 3)


def test_mps_falls_back_to_the_cpu(monkeypatch):
    monkeypatch.setattr(
        torch, "mps", SimpleNamespace(device_count=lambda: 1, is_available=lambda: True)
    )
    with pytest.warns(UserWarning, match="no float64"):
        assert devices.resolve_device("mps").type == "cpu"


@pytest.fixture
def seen_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "_try_arithmetic", lambda device: None)
    devices._usable_gpu.cache_clear()
    yield
    devices._usable_gpu.cache_clear()


@pytest.mark.usefixtures("seen_gpu")
def test_a_gpu_that_pytorch_has_no_kernels_for_is_passed_over(monkeypatch):
    def no_kernel(device):
        raise RuntimeError("CUDA error: no kernel image is available\nFor debugging, consider")

    monkeypatch.setattr(devices, "_try_arithmetic", no_kernel)
    monkeypatch.setattr(choice, "gpu_saving", lambda *_: 9)
    search, data = MetaMSS(n_agents=8, random_state=0, verbose=False), noisy_sensor()
    with pytest.warns(UserWarning, match=r"image is available\), so fits run on the CPU") as caught:
        found = [search.fit(*data).terms_ for _ in range(2)]
    assert (len(caught), found) == (1, [search.set_params(device="cpu").fit(*data).terms_] * 2)


def borrowed_for(search, data):
    """The kernels that a fit gives to a GPU which it may borrow, and the fit."""
    given, run_all = set(), choice.through_host.run_all
    with (
        other_device(named=False) as mode,
        mock.patch.object(
            choice.through_host, "run_all", lambda *a: given.add(a[0]) or run_all(*a)
        ),
    ):
        fitted = clone(search).set_params(random_state=0, verbose=False).fit(*data)
    return given | {code.co_name for code in mode.callers} & {"move", "_descend"}, fitted


@pytest.mark.parametrize(
    ("search", "samples", "expected"),
    [
        slow(MetaMSSCV(max_degree=2, functions=None), 100, set()),
        (MetaMSS(0, 20, degree=3, n_agents=4), 9000, {"inner_products"}),
        (MetaMSS(9, 9, n_agents=250, n_restarts=16, max_iter=9, refine=False), 9000, {"simulate"}),
        (MetaMSS(9, 9, degree=3, device="cpu"), 9000, set()),
    ],
    ids=["tiny", "many candidates", "many restarts", "named"],
)
def test_only_the_stages_that_pay_borrow_the_gpu(search, samples, expected, monkeypatch):
    monkeypatch.setattr(choice, "thread_count", lambda: 1)
    given, fitted = borrowed_for(search, noisy_sensor(samples))
    assert given == expected
    assert fitted.terms_ == clone(fitted).fit(*noisy_sensor(samples)).terms_


@pytest.mark.parametrize(("agents", "wholly"), [(None, False), (2000, True)])
def test_a_wide_classifier_lives_on_the_gpu(agents, wholly):
    search = MetaMSSClassifier(xlag=4, n_agents=agents, max_iter=2)
    assert ("move" in borrowed_for(search, labelled())[0]) == wholly


def noisy_sensor(n=300):
    X, y = system({"y(k-1)": 0.8, "x1(k-1)": 0.5, "x1(k-2)^2": 0.3}, n, noise=0)
    return X, y + 0.05 * np.random.default_rng(1).normal(size=n)


@pytest.mark.parametrize(
    "settings",
    [{}, {"algorithm": "published"}, {"elag": 1}, {"xlag": 22, "degree": 3, "max_terms": 4}],
)
def test_no_tensor_is_made_on_the_default_device(settings):
    X, y = noisy_sensor()
    expected = MetaMSS(device="cpu", random_state=0, **settings).fit(X, y)
    with torch.device("meta"):
        search = MetaMSS(device="cpu", random_state=0, **settings).fit(X, y)
        simulated = search.simulate(X)
    np.testing.assert_array_equal(simulated, expected.simulate(X))


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def coupled(n=200):
    X, y = plants.coupled_record(np.random.default_rng(0), n, noise=0)
    return X, y + 0.05 * np.random.default_rng(1).normal(size=y.shape)


def labelled():
    X, y = noisy_sensor(600)
    return X + 9, y > np.median(y)


@pytest.mark.filterwarnings("ignore:.*judged by prediction")
@pytest.mark.parametrize(
    ("search", "data"),
    [
        (MetaMSS(), noisy_sensor),
        (MetaMSS(degree=1, refine=True), lambda: noisy_sensor(40_000)),
        (MetaMSS(elag=1, include="x1(k-2)"), noisy_sensor),
        (MetaMSS(xlag=22, degree=3, max_terms=4), noisy_sensor),
        (MetaMSS(algorithm="published", max_iter=3), noisy_sensor),
        (MetaMSS(), coupled),
        (MetaMSS(degree=1), lambda: cases.closed_loop(np.random.default_rng(0), 600)),
        (MetaMSSClassifier(), labelled),
        (MetaMSSClassifier(algorithm="published", max_iter=3), labelled),
        (MetaMSS(functions=["abs", "tanh", "hinge"]), noisy_sensor),
    ],
    ids=[
        "plain",
        "long",
        "noise",
        "large",
        "paper",
        "coupled",
        "unstable",
        "labels",
        "biserial",
        "functions",
    ],
)
def test_a_fit_on_another_device_mixes_no_tensors(search, data):
    expected = clone(search).set_params(random_state=0, device="cpu", verbose=False).fit(*data())
    with deterministic(), other_device() as mode:
        found = clone(expected).fit(*data())
    assert found.terms_ == expected.terms_
    np.testing.assert_allclose(found.model_.error, expected.model_.error, rtol=1e-6)
    assert mode.callers
    for fitness, other in zip(*(np.atleast_1d(s.fitness_) for s in (found, expected)), strict=True):
        assert fitness == pytest.approx(other)


def test_refinement_and_scoring_are_given_to_the_device():
    with other_device("torch") as mode:
        MetaMSS(random_state=0).fit(*noisy_sensor(60))
        with pytest.raises(RuntimeError, match="two devices"):
            torch.ones(2, device=DEVICE) + torch.ones(2)
    expected = {"_descend", "normal_equations", "improving", "simulated"}
    assert expected <= {code.co_name for code in mode.callers}


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    READS = frozenset(["__bool__", "__int__", "__float__", "item", "tolist", "cpu", "nonzero"])
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        by_mask = func.__name__ == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += func.__name__ in self.READS or by_mask
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("agents", [8, 200])
def test_a_generation_is_one_launch_and_a_few_transfers(agents, monkeypatch):
    generation, simulate, seen, launches = steps._generation, kernels.simulate, [], Counter()

    def counted(*arguments):
        launches.clear()
        with HostReads() as reads:
            state = generation(*arguments)
        seen.append((reads.count, launches["kernel"]))
        return state

    monkeypatch.setattr(steps, "_generation", counted)
    monkeypatch.setattr(
        kernels, "simulate", lambda *a, **k: launches.update(["kernel"]) or simulate(*a, **k)
    )
    MetaMSS(4, 4, n_agents=agents, random_state=0).fit(*noisy_sensor())
    reads, kernel_calls = np.max(seen, axis=0)
    assert 0 < reads <= 8
    assert kernel_calls == 1


def test_a_small_budget_changes_nothing(monkeypatch):
    expected = MetaMSS(4, 4, random_state=0).fit(*noisy_sensor())
    monkeypatch.setattr(memory, "block_budget", lambda device: 9000)
    monkeypatch.setattr(regressors, "BLOCK", 100)
    search = MetaMSS(4, 4, random_state=0).fit(*noisy_sensor())
    assert search.terms_ == expected.terms_
    np.testing.assert_allclose(search.history_, expected.history_)


def test_a_dictionary_too_large_for_its_gram_matrix(device):
    equation = {
        "y(k-1)": 0.5,
        "x1(k-17)": 0.4,
        "y(k-9)*x1(k-3)*x1(k-25)": 0.9,
        "x1(k-2)*x1(k-30)": 0.5,
    }
    search = MetaMSS(30, 30, degree=3, include="x1(k-5)^3", device=device, random_state=0)
    assert names(search.fit(*system(equation, 700)).terms_) == {*equation, "x1(k-5)^3"}


def test_a_product_that_is_seldom_not_zero_is_still_screened_in():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 2))
    X[:, 1] *= np.isin(np.arange(30_000), [700, 9000, 21_000]) * 50
    y = (
        np.roll(X[:, 0], 1)
        + np.roll(X[:, 0], 7) * np.roll(X[:, 1], 30)
        + 0.1 * rng.normal(size=30_000)
    )
    search = MetaMSS(0, [35, [30]], degree=3, random_state=0, verbose=False).fit(X, y)
    assert names(search.terms_) == {"x1(k-1)", "x1(k-7)*x2(k-30)"}
