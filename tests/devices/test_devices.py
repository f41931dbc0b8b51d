"""What can be shown about the GPU path without a GPU, and work within a memory budget."""

import itertools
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
from metamss_torch.kernels import announcing, choice, effort
from metamss_torch.kernels.contract import Population
from metamss_torch.solvers import regressors
from metamss_torch.swarm import steps

from ..conftest import DEVICES
from ..helpers import ROOT, slow
from ..kernels.test_kernels import TRITON, as_tensors, many_searches, one_search, random_case
from ..oracles import names, system


def test_the_triton_kernels_compile_and_fit_a_workstations_card(tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-m", "benchmarks.ptx", "--check"], check=True, env=environment, cwd=ROOT
    )


def test_usual_models_of_any_records_share_a_few_free_run_kernels(monkeypatch):
    pytest.importorskip("triton")
    from metamss_torch.kernels.cuda import free_run

    monkeypatch.setattr(free_run, "launch", launch := mock.Mock())
    for terms, degree in itertools.product((1, 9, 32, 33, 64), (1, 2, 3, 4)):
        population, data = random_case(0, terms, 1, terms, degree, 9 * degree, (terms, 5))
        call = as_tensors((Population(*population), one_search(*data), degree > 2))
        free_run.simulate(*call)
    tiles = {tuple(launched.kwargs.items()) for launched in launch.call_args_list}
    assert [dict(tile)["num_warps"] for tile in tiles] == 4 * [1]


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


@pytest.mark.parametrize("where", [device for device, _ in TRITON])
def test_a_whole_search_on_the_triton_kernel(where, monkeypatch):
    from metamss_torch.kernels.cuda import free_run

    X, y, _ = datasets.make_system("S1", 25, random_state=0)
    search = MetaMSS(degree=1, algorithm="published", n_agents=3, max_iter=3, random_state=0)
    expected = search.fit(X, y).history_
    monkeypatch.setenv("METAMSS_BACKEND", "triton")
    monkeypatch.setattr(free_run, "launch", launch := mock.Mock(wraps=free_run.launch))
    np.testing.assert_allclose(search.set_params(device=where).fit(X, y).history_, expected)
    assert launch.call_count > 1  # beside the trial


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
    names = "simulate", "normal_equations", "inner_products"
    spies = {name: mock.Mock(wraps=getattr(choice.through_host, name)) for name in names}
    with other_device(named=False) as mode, mock.patch.multiple(choice.through_host, **spies):
        fitted = clone(search).set_params(random_state=0, verbose=False).fit(*data)
    given = {name for name, spy in spies.items() if spy.called}
    return given | {code.co_name for code in mode.callers} & {"move", "_step"}, fitted


@pytest.mark.parametrize(
    ("search", "samples", "expected"),
    [
        slow(MetaMSSCV(max_degree=2, functions=None), 100, set()),
        (MetaMSS(0, 20, degree=3, n_agents=4), 9000, {"inner_products"}),
        (
            MetaMSS(9, 9, n_agents=600, n_restarts=16, max_iter=9, refine=False),
            9000,
            {"simulate", "move"},
        ),
        (MetaMSS(algorithm="published", n_agents=2500, max_iter=6), 100, {"move"}),
        (MetaMSS(9, 9, degree=3, device="cpu"), 9000, set()),
    ],
    ids=["tiny", "many candidates", "many restarts", "many agents", "named"],
)
def test_only_the_stages_that_pay_borrow_the_gpu(search, samples, expected, monkeypatch):
    monkeypatch.setattr(choice, "thread_count", lambda: 1)
    given, fitted = borrowed_for(search, noisy_sensor(samples))
    assert given == expected
    assert fitted.terms_ == clone(fitted).fit(*noisy_sensor(samples)).terms_


@pytest.mark.parametrize(
    ("card", "threads", "lent"),
    [((9, 0, 132), 16, True), ((8, 6, 28), 16, False), ((8, 6, 28), 1, True)],
    ids=["data centre", "workstation", "beside one core"],
)
def test_large_sensitivities_go_to_a_card_whose_float64_pays(card, threads, lent, monkeypatch):
    named = dict(zip(("major", "minor", "multi_processor_count"), card, strict=True))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(**named))
    monkeypatch.setattr(choice, "float64_rate", devices.float64_rate.__wrapped__)
    monkeypatch.setattr(choice, "borrowed", lambda saving: torch.device("cuda"))
    monkeypatch.setattr(choice, "thread_count", lambda: threads)
    population, data = random_case(0, 1, 3, 64, depth=20, sizes=[18_000] * 8)
    unknowns = kernels.Unknowns(None, 192, None, None)
    call = *as_tensors((Population(*population), one_search(*data))), None, unknowns
    assert bool(choice._gpu_worth_borrowing(effort.effort_of("normal_equations", call))) == lent


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("kernel", ["simulate", "normal_equations"])
def test_borrowed_and_named_triton_launches_mix_no_tensors(kernel, named, monkeypatch):
    pytest.importorskip("triton")
    from metamss_torch.kernels import cuda

    def launch(kernel, programs, *arguments, **constants):
        assert {a.device for a in arguments if isinstance(a, torch.Tensor)} == {DEVICE}

    for module in (cuda.free_run, cuda.recurrence):
        monkeypatch.setattr(module, "launch", launch)
    call, home = many_searches()[1][kernel], DEVICE if named else memory.CPU
    monkeypatch.setattr(choice, "back_end_for", lambda *_: cuda)
    monkeypatch.setattr(choice, "may_borrow", lambda: True)
    monkeypatch.setattr(choice, "_gpu_worth_borrowing", lambda _: DEVICE)
    with deterministic(), other_device():
        assert {part.device for part in getattr(kernels, kernel)(*as_tensors(call, home))} == {home}


def with_room_for(share, monkeypatch):
    """Make the stand-in device fail until a block is that share of its usual size."""
    simulate, whole = choice.through_host.simulate, memory.block_budget(DEVICE)

    def cramped(*arguments):
        if memory.block_budget(DEVICE) > share * whole:
            raise torch.OutOfMemoryError("Tried to allocate")
        return simulate(*arguments)

    monkeypatch.setattr(choice.through_host, "simulate", cramped)
    monkeypatch.setattr(choice, "gpu_saving", lambda *_: 9)
    return MetaMSS(n_agents=8, random_state=0, verbose=False)


@pytest.mark.parametrize("named", [True, False])
def test_a_device_that_is_short_of_memory_gets_smaller_blocks(named, monkeypatch):
    expected = (search := with_room_for(1 / 8, monkeypatch)).fit(*noisy_sensor()).terms_
    with other_device(named=named) as mode:
        assert search.fit(*noisy_sensor()).terms_ == expected
    assert mode.callers or not named
    assert memory.block_budget(memory.CPU) == 2**22


def test_a_borrowed_device_with_no_memory_is_given_back_and_a_named_one_says_so(monkeypatch):
    expected = (search := with_room_for(0, monkeypatch)).fit(*noisy_sensor()).terms_
    with other_device(named=False), pytest.warns(UserWarning, match="runs on the CPU") as caught:
        assert search.fit(*noisy_sensor()).terms_ == expected
    assert len(caught) == 1
    with other_device(), pytest.raises(torch.OutOfMemoryError, match="or pass device='cpu'"):
        search.fit(*noisy_sensor())


@pytest.mark.parametrize("gpu", DEVICES[1:])
def test_a_fit_on_a_card_that_is_nearly_full(gpu):
    search, data = MetaMSS(9, 9, refine=True, random_state=0, verbose=False), noisy_sensor(100_000)
    expected = search.set_params(device=gpu).fit(*data).terms_
    total = torch.cuda.get_device_properties(gpu).total_memory
    try:
        torch.cuda.empty_cache()
        torch.cuda.set_per_process_memory_fraction(2**28 / total, gpu)
        assert search.fit(*data).terms_ == expected
        torch.cuda.empty_cache()
        torch.cuda.set_per_process_memory_fraction(2**10 / total, gpu)
        with pytest.raises(torch.OutOfMemoryError, match="too little free memory"):
            search.fit(*data)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0, gpu)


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
    expected = {"step", "normal_equations", "_moves", "scores"}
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
    monkeypatch.setattr(memory, "_whole_block", lambda device: 9000)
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
