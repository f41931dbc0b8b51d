"""What can be shown about the GPU path without a GPU, and work within a memory budget."""

import os
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from metamss_torch import MetaMSS, datasets, kernels
from metamss_torch.engine import device as devices
from metamss_torch.engine import least_squares, regressors
from metamss_torch.estimators.swarm import default_agents
from metamss_torch.kernels import choice
from metamss_torch.search import steps

from .oracles import names, system

COMPILE = """
import triton
from triton.backends.compiler import GPUTarget
from metamss_torch.kernels.triton_kernel import free_run_kernel as kernel

types = dict.fromkeys(kernel.arg_names[:12], "*fp64") | dict.fromkeys(kernel.arg_names[12:], "i32")
types |= dict.fromkeys(["signal", "lag", "segments"], "*i64")
for capability in (80, 90):
    for shape in ((1, 32, 1, False), (3, 128, 4, True)):
        fixed = dict(zip(["DEGREE", "TERMS", "OUTPUTS", "TRACE"], shape))
        source = triton.compiler.ASTSource(kernel, types | dict.fromkeys(fixed, "constexpr"), fixed)
        built = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": shape[2]})
        ptx = built.asm["ptx"]
        assert built.asm["cubin"] and f"sm_{capability}" in ptx
        assert "ld.volatile.global" in ptx and ("bar.sync" in ptx or "bar.warp.sync" in ptx)
"""


def test_the_triton_kernel_compiles_with_its_barrier(tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", COMPILE], check=True, env=environment)


def test_a_whole_search_on_the_triton_kernel(monkeypatch):
    pytest.importorskip("triton")
    X, y, _ = datasets.make_system("S1", 25, random_state=0)
    search = MetaMSS(degree=1, algorithm="published", n_agents=3, max_iter=3, random_state=0)
    expected = search.fit(X, y).history_
    monkeypatch.setenv("METAMSS_BACKEND", "triton")
    np.testing.assert_allclose(search.fit(X, y).history_, expected)


@pytest.mark.parametrize(("name", "reason"), [("cuda", "ImportError"), ("xpu", "needs CUDA")])
def test_a_fallback_is_explained_once(name, reason, monkeypatch):
    def missing(device):
        raise ImportError("no triton")

    monkeypatch.setattr(choice, "_working_triton", missing)
    choice.choose.cache_clear()
    with pytest.warns(UserWarning, match=reason) as caught:
        chosen = {choice.choose(torch.device(name)) for _ in range(3)}
    choice.choose.cache_clear()
    assert (len(caught), chosen) == (1, {choice._through_host})


def test_mps_falls_back_to_the_cpu(monkeypatch):
    monkeypatch.setattr(
        torch, "mps", SimpleNamespace(device_count=lambda: 1, is_available=lambda: True)
    )
    with pytest.warns(UserWarning, match="no float64"):
        assert devices.resolve_device("mps").type == "cpu"


def test_the_population_is_sized_to_the_device(monkeypatch):
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda _: SimpleNamespace(multi_processor_count=108)
    )
    assert default_agents(torch.device("cuda")) > 10 * default_agents(torch.device("cpu"))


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

    monkeypatch.setattr(least_squares, "can_peek", lambda device: False)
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
    for module in (devices, regressors):
        monkeypatch.setattr(module, "block_budget", lambda device: 9000)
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
