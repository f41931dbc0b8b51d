"""Sensitivities that are divided in time, against the reference's single sweep."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from metamss_torch.devices import memory
from metamss_torch.devices.threads import quiet_blas
from metamss_torch.kernels import Population, Unknowns, choice, cpu, reference
from metamss_torch.kernels.cpu import pool

from .test_kernels import TRITON, as_tensors, one_search, random_case, with_functions


def ringing_call(seed, sizes, agents=1, outputs=1, terms=8, radius=0.999, fitted=True):
    """A linearisation of models whose starts decay by ``radius`` a step, with all the options."""
    rng = np.random.default_rng(seed)
    (coef, signal, lag), data = random_case(seed, agents, outputs, terms, 2, 4, sizes)
    coef *= 1e-3
    functions = with_functions(signal, lag, 4)
    coef[..., :2], functions[:, :, :2] = [1.2 * radius, -(radius**2)], 0
    signal[:, :, :2], lag[:, :, :2] = -1, [[1, 0], [2, 0]]
    signal[:, :, :2, 0] = np.arange(outputs)[:, None]
    starts = rng.normal(size=(agents, len(sizes), outputs, 3)) / 9
    held_out = np.sort(rng.integers(0, 1.5 * sum(sizes), (agents, 2)))
    limits = np.tile([-0.3, 9], (agents, outputs, 1))
    data[0][0, data[1][0, 1] - 1] = np.nan
    weights = rng.choice([0, 1, 1, 3.0], (outputs, data[0].shape[1]))
    population = Population(coef, signal, lag, limits, starts, held_out, functions)
    free, (on_output, on_start) = (
        rng.random(coef.shape) < 0.9,
        rng.uniform(1, 4, (2, agents, outputs)),
    )
    unknowns = Unknowns(free, int(free.sum((1, 2)).max()), on_output, on_start if fitted else None)
    population, run_data, unknowns = as_tensors((population, one_search(*data, weights), unknowns))
    return population, run_data, cpu.simulate(population, run_data, True).trace, unknowns


def assert_agree(found, expected, tolerance):
    for array, right in zip(found, expected, strict=True):
        assert array.shape == right.shape
        if right.numel():
            atol = tolerance * float(right.abs().max())
            np.testing.assert_allclose(array.cpu(), right, atol=atol, equal_nan=False)


def on_threads(count, call):
    with pytest.MonkeyPatch.context() as patch, quiet_blas():
        patch.setattr(pool, "thread_count", lambda: count)
        patch.setattr(pool, "_WORTH_A_THREAD", 1)
        return cpu.normal_equations(*call)


@pytest.mark.parametrize("fitted", [True, False])
def test_chunks_on_the_cpus_threads_match_one_sweep(fitted):
    call = ringing_call(0, (3200, 70), outputs=2, terms=40, fitted=fitted)
    assert_agree(on_threads(4, call), reference.normal_equations(*call), 1e-9)


@given(
    seed=st.integers(0, 999),
    sizes=st.lists(st.integers(1, 5000), min_size=1, max_size=3).map(lambda s: (*s, 4500)),
    agents=st.integers(1, 3),
    outputs=st.integers(1, 2),
    terms=st.sampled_from([3, 20, 45]),
    radius=st.sampled_from([0.5, 0.99, 0.9999]),
    fitted=st.booleans(),
)
def test_any_count_of_threads_gives_the_same_equations_to_the_bit(**case):
    call = ringing_call(**case)
    alone = on_threads(1, call)
    assert alone.products.isfinite().all()
    for count in (2, 16):
        assert all(map(torch.equal, on_threads(count, call), alone))


def test_one_model_on_one_record_keeps_every_thread_busy(monkeypatch):
    shares, run_tasks = [], cpu.chunks.run_tasks
    monkeypatch.setitem(
        cpu.normal_equations.__globals__,
        "run_tasks",
        lambda stage, tasks, *rest: (
            shares.append((stage, len(tasks))) or run_tasks(stage, tasks, *rest)
        ),
    )
    on_threads(4, ringing_call(0, (8200,), terms=140))
    assert sorted(shares) == 4 * [(cpu.chunks.ENTRIES, 1)] + 4 * [(cpu.chunks.PRODUCTS, 2)]


@pytest.mark.parametrize("back_end", TRITON, ids="-".join)
@pytest.mark.parametrize(
    ("case", "budget"),
    [
        ({"sizes": (5, 90, 37), "agents": 2}, 2**22),
        ({"sizes": (100,), "outputs": 2, "fitted": False}, 2**22),
        ({"sizes": (20, 110)}, 20_000),
    ],
    ids=["ragged", "coupled", "windows"],
)
def test_a_scan_over_chunks_matches_one_sweep(back_end, case, budget, monkeypatch):
    from metamss_torch.kernels.cuda import sensitivity

    monkeypatch.setattr(sensitivity, "_CHUNK", 16)
    monkeypatch.setattr(memory, "_whole_block", lambda device: budget)
    call, device = ringing_call(1, **case), torch.device(back_end[0])
    chosen = choice.choose(device, "normal_equations", "triton")
    found = chosen.normal_equations(*memory.moved(call, device))
    assert_agree(found, reference.normal_equations(*call), 1e-10)


@pytest.mark.parametrize("back_end", [pair for pair in TRITON if pair[0] != "cpu"], ids="-".join)
@pytest.mark.parametrize("fitted", [True, False])
def test_a_gpu_matches_the_cpu_on_long_records(back_end, fitted):
    call = ringing_call(2, (30_000, 9000, 70), 3, 3, 64, 0.9999, fitted)
    device = torch.device(back_end[0])
    chosen = choice.choose(device, "normal_equations", "triton")
    first, again = (chosen.normal_equations(*memory.moved(call, device)) for _ in range(2))
    assert_agree(first, on_threads(1, call), 1e-6)
    assert all(map(torch.equal, first, again))  # as a race would show


class PeakMemory(TorchDispatchMode):
    """The most float64 values that new tensors held at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.alive = {ref: size for ref, size in self.alive.items() if not ref.expired()}
        for tensor in () if func.is_view else tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                storage = tensor.untyped_storage()
                self.alive[StorageWeakRef(storage)] = storage.nbytes() // 8
        self.peak = max(self.peak, sum(self.alive.values()))
        return result


@pytest.mark.parametrize(
    "case",
    [
        {"sizes": (12_000,), "outputs": 3, "terms": 64},
        {"sizes": (900, *[30] * 200), "agents": 2, "terms": 64},
        {"sizes": (3000, 500), "agents": 40, "terms": 3},
    ],
    ids=["one long record", "ragged records", "many agents"],
)
def test_a_gpus_sensitivities_keep_within_their_block(case, monkeypatch):
    pytest.importorskip("triton")
    from metamss_torch.kernels.cuda import recurrence, sensitivity

    monkeypatch.setattr(recurrence, "launch", lambda *arguments, **constants: None)
    call, budget = ringing_call(0, **case), memory.block_budget(memory.CPU)
    with PeakMemory() as used:
        sensitivity.normal_equations(*call)
    assert budget / 4 < used.peak <= budget
