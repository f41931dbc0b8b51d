"""One harness for every back end on every device that is present."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from metamss_torch import MetaMSS
from metamss_torch.kernels import Course, Population, choice, numba_kernel

from .conftest import DEVICES

BACK_ENDS = [(device, name) for device in DEVICES for name in ("torch", "numba")]
TRITON = [(device, "triton") for device in DEVICES[1:] or DEVICES if find_spec("triton")]


@pytest.fixture(params=BACK_ENDS + TRITON, ids="-".join, scope="module")
def kernel(request):
    device, name = torch.device(request.param[0]), request.param[1]

    def simulate(case, limit=None, trace=True):
        population, (*course, depth) = case
        limit = np.full(len(population[0]), np.inf) if limit is None else limit
        run = choice.choose(device, name)(
            Population(*(torch.as_tensor(part, device=device) for part in population)),
            Course(*(torch.as_tensor(part, device=device) for part in course), depth),
            torch.as_tensor(limit, device=device),
            trace,
        )
        return run.sse.cpu().numpy(), run.trace.cpu().numpy()

    return simulate


def random_case(seed, agents=3, outputs=1, terms=4, degree=2, depth=3, sizes=(20,), inputs=2):
    """Agents of ragged sizes, with terms of mixed degree, over segments with gaps between."""
    rng, shape = np.random.default_rng(seed), (agents, outputs, terms, degree)
    signal = rng.integers(-1, outputs + inputs, shape)
    lag = np.where(
        signal < outputs, rng.integers(1, depth + 1, shape), rng.integers(0, depth, shape)
    )
    coef = rng.uniform(-1, 1, shape[:3]) / terms
    unused = np.arange(terms) > rng.integers(0, terms, (agents, outputs, 1))
    unused[0] = False
    coef[unused], signal[unused] = 0, -1
    lag[signal < 0] = 0
    stops = np.cumsum(np.add(sizes, depth))
    signals = rng.uniform(-1, 1, (outputs + inputs, stops[-1]))
    segments = np.column_stack([stops - sizes, stops])
    return (coef, signal, lag), (signals, segments, np.full(outputs, 1e6), depth)


def plain_loop(case):
    (coef, signal, lag, *more), (signals, segments, bound, _) = case
    agents, outputs, _ = coef.shape
    limits, starts = more or (np.tile([-np.inf, np.inf], (agents, outputs, 1)), None)
    sse, trace = np.zeros((agents, outputs)), np.full((agents, outputs, signals.shape[1]), np.nan)
    for a in range(agents):
        for s, (start, stop) in enumerate(segments):
            own = np.vstack([signals, np.ones(signals.shape[1])])
            for back in range(starts.shape[3] if more else 0):
                own[:outputs, start - 1 - back] = starts[a, s, :, back]
            for k in range(start, stop if np.isfinite(sse[a, 0]) else start):
                value = (coef[a] * own[signal[a], k - lag[a]].prod(-1)).sum(-1)
                own[:outputs, k] = np.clip(value, *limits[a].T)
                if not (np.abs(own[:outputs, k]) <= bound).all():
                    sse[a] = np.inf
                    break
                trace[a, :, k] = own[:outputs, k]
                sse[a] += (own[:outputs, k] - signals[:outputs, k]) ** 2
    return sse, trace


def assert_matches(kernel, case):
    for got, expected in zip(kernel(case), plain_loop(case), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "shape",
    [
        {"agents": 1, "terms": 1, "degree": 1, "depth": 1, "sizes": (1,)},
        {"terms": 70, "degree": 3},
        {"degree": 5, "terms": 9, "inputs": 1},
        {"depth": 300, "agents": 1, "sizes": (320,), "inputs": 0},
        {"outputs": 3, "terms": 6, "sizes": (7, 1, 12)},
        {"agents": 1, "outputs": 2, "sizes": (260,)},
    ],
    ids=["one term", "many terms", "high degree", "long lags", "coupled records", "two blocks"],
)
def test_matches_a_plain_loop(kernel, shape):
    assert_matches(kernel, random_case(0, **shape))


@given(seed=st.integers(0, 10**6), outputs=st.integers(1, 2), terms=st.integers(1, 6))
def test_matches_a_plain_loop_on_random_agents(kernel, seed, outputs, terms):
    assert_matches(kernel, random_case(seed, 2, outputs, terms, 1 + seed % 3, sizes=(5, 3)))


@pytest.mark.parametrize(("outputs", "given"), [(1, 3), (2, 3), (2, 1)])
def test_each_agent_has_its_own_limits_and_starts(kernel, outputs, given):
    (coef, signal, lag), course = random_case(5, outputs=outputs, sizes=(15, 2, 9))
    rng = np.random.default_rng(0)
    limits = rng.uniform(0.02, 0.1, (3, outputs, 2)) * [-1, 1]
    limits[1, :, 0], limits[2] = -np.inf, [-np.inf, np.inf]
    case = (coef, signal, lag, limits, rng.normal(size=(3, 3, outputs, given))), course
    assert np.isin(limits[0], plain_loop(case)[1][0]).any()
    assert_matches(kernel, case)


@pytest.mark.parametrize("weight", [40.0, np.nan])
def test_a_diverging_agent_harms_no_other(kernel, weight):
    case = random_case(1, outputs=2, sizes=(15, 10))
    coef, signal, lag = case[0]
    coef[1, 1, 0], signal[1, 1, 0], lag[1, 1, 0] = weight, (1, 1), (1, 1)
    assert np.isinf(kernel(case)[0]).all(axis=1).tolist() == [False, True, False]
    assert_matches(kernel, case)


def test_an_agent_past_its_ceiling_gets_an_infinite_error(kernel):
    case = random_case(2)
    expected = plain_loop(case)[0]
    sse, trace = kernel(case, expected[:, 0] * [1.001, 0.999, 0.1], trace=False)
    np.testing.assert_allclose(sse[:, 0], [expected[0, 0], np.inf, np.inf])
    assert trace.size == 0


def test_gaps_outside_the_segments_are_not_read(kernel):
    population, (signals, segments, bound, depth) = random_case(3, sizes=(10, 10))
    segments[0, 1] -= 2
    signals[:, segments[0, 1]] = np.nan
    assert np.isfinite(kernel((population, (signals, segments, bound, depth)))[0]).all()


def test_threads_change_nothing_and_are_left_as_they_were():
    population, (*course, depth) = random_case(4, agents=37, terms=8, sizes=(900,))
    arguments = (
        Population(*map(torch.as_tensor, population)),
        Course(*map(torch.as_tensor, course), depth),
    )
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(
                numba_kernel.simulate(*arguments, torch.full((37,), torch.inf).double(), False)
            )
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(results[0].sse, results[1].sse)


@pytest.mark.parametrize(("device", "name"), BACK_ENDS + [t for t in TRITON if t[0] != "cpu"])
def test_a_search_finds_the_same_model_on_every_back_end(device, name, s4, s4_search, monkeypatch):
    monkeypatch.setenv("METAMSS_BACKEND", name)
    search = MetaMSS(4, 4, degree=3, device=device, random_state=0).fit(*s4[:2])
    assert search.terms_ == s4_search.terms_
    assert search.model_.error == pytest.approx(s4_search.model_.error)
