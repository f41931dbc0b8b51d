"""Sensitivities that are divided in time, against the reference's single sweep."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from metamss_torch.devices.threads import quiet_blas
from metamss_torch.kernels import Population, RunData, Unknowns, cpu, reference
from metamss_torch.kernels.cpu import pool

from .test_kernels import as_tensors, random_case, with_functions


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
    population, run_data, unknowns = as_tensors((population, RunData(*data, weights), unknowns))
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
