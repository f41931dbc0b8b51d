"""One harness for every back end on every device that is present."""

from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_map_only

from metamss_torch import MetaMSS
from metamss_torch.devices import memory
from metamss_torch.kernels import Population, Regressors, RunData, Unknowns, choice, cpu
from metamss_torch.kernels.contract import ABSENT
from metamss_torch.solvers.ragged import stacked
from metamss_torch.terms.functions import FUNCTIONS

from ..conftest import DEVICES
from ..helpers import slow
from ..oracles import FORMULAS

BACK_ENDS = [(device, name) for device in DEVICES for name in ("torch", "numba")]
TRITON = [(device, "triton") for device in DEVICES[1:] or DEVICES if find_spec("triton")]


def as_tensors(arguments, device="cpu"):
    def sent(argument):
        moved = tree_map_only(np.ndarray, lambda a: torch.as_tensor(a, device=device), argument)
        return moved._replace(segments=argument.segments) if isinstance(moved, RunData) else moved

    return tuple(map(sent, arguments))


def one_search(signals, segments, bound, depth, weights=None):
    return RunData(
        signals[None],
        segments[None],
        bound[None],
        depth,
        weights if weights is None else weights[None],
    )


def call_all(back_end, name, calls):
    """Call one of a back end's kernels with NumPy arrays, and give its results as such."""
    device = torch.device(back_end[0])
    chosen, calls = choice.choose(device, name, back_end[1]), [as_tensors(c, device) for c in calls]
    results = [getattr(chosen, name)(*arguments) for arguments in calls]
    return tree_map_only(torch.Tensor, lambda tensor: tensor.cpu().numpy(), results)


def call(back_end, name, *arguments):
    return call_all(back_end, name, [arguments])[0]


@pytest.fixture(params=BACK_ENDS + TRITON, ids="-".join, scope="module")
def kernel(request):
    def simulate(case, trace=True):
        arguments = Population(*case[0]), one_search(*case[1]), trace
        return call(request.param, "simulate", *arguments)

    return simulate


@pytest.fixture(autouse=True, scope="module")
def few_programs():
    """The interpreter takes as long for a program of many lanes as for one of few."""
    with pytest.MonkeyPatch.context() as patch:
        if TRITON == [("cpu", "triton")]:
            from metamss_torch.kernels.cuda import free_run, recurrence

            patch.setattr(free_run, "LANES", 32)
            patch.setitem(recurrence.TILE, "COLUMNS", 128)
        yield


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


def with_functions(signal, lag, depth):
    """A few functions, each at several lags, on half of the factors. Logarithms stay defined."""
    rng = np.random.default_rng(0)
    kinds = np.tile(np.arange(len(FUNCTIONS)) + 1, 2)
    table = np.c_[kinds, rng.uniform(0.5, 1.5, len(kinds)), rng.uniform(-0.3, 0.3, len(kinds))]
    table[kinds == list(FUNCTIONS).index("log") + 1, 2] = -9
    table = np.c_[table, np.arange(len(kinds)) >= len(FUNCTIONS)]
    functions = table[rng.integers(len(table), size=signal.shape)]
    functions[(signal < 0) | (rng.random(signal.shape) < 0.5)] = 0
    functions[..., 3] *= lag < depth
    return functions


def factor_values(signals, signal, lag, functions, k):
    values = signals[signal, k - lag]
    for place in map(tuple, np.argwhere(functions[..., 0])):
        kind, scale, shift, difference = functions[place]
        before = signals[signal[place], k - lag[place] - 1] if difference else 0
        formula = FORMULAS[list(FUNCTIONS)[int(kind) - 1]]
        values[place] = formula(scale * (values[place] - before - shift))
    return values


def plain_loop(case):
    (coef, signal, lag, *more), (signals, segments, bound, _, *weights) = case
    weight = weights[0] if weights else np.ones((len(bound), signals.shape[1]))
    functions = more[3] if len(more) > 3 else np.zeros((*signal.shape, 4))
    agents, outputs, _ = coef.shape
    unlimited = np.tile([-np.inf, np.inf], (agents, outputs, 1))
    limits, starts, held_out = more[:3] or (unlimited, None, np.zeros((agents, 2)))
    sse, trace = (
        np.zeros((agents, 2, outputs)),
        np.full((agents, outputs, signals.shape[1]), np.nan),
    )
    for a in range(agents):
        for s, (start, stop) in enumerate(segments):
            simulated = np.vstack([signals, np.ones(signals.shape[1])])
            for back in range(starts.shape[3] if more else 0):
                simulated[:outputs, start - 1 - back] = starts[a, s, :, back]
            for k in range(start, stop if np.isfinite(sse[a]).all() else start):
                factors = factor_values(simulated, signal[a], lag[a], functions[a], k)
                value = (coef[a] * factors.prod(-1)).sum(-1)
                simulated[:outputs, k] = np.clip(value, *limits[a].T)
                if not (np.abs(simulated[:outputs, k]) <= bound).all():
                    sse[a] = np.inf
                    break
                trace[a, :, k] = simulated[:outputs, k]
                apart = int(held_out[a, 0] <= k < held_out[a, 1])
                errors = np.nan_to_num(simulated[:outputs, k] - signals[:outputs, k])
                sse[a, apart] += weight[:, k] * errors**2
    return sse[:, 0], sse[:, 1], trace


def assert_matches(kernel, case):
    for got, expected in zip(kernel(case), plain_loop(case), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "shape",
    [
        {"agents": 1, "terms": 1, "degree": 1, "depth": 1, "sizes": (1,)},
        {"terms": 70, "degree": 3},
        {"degree": 5, "terms": 9, "inputs": 1},
        {"agents": 2, "outputs": 3, "terms": 150, "degree": 3, "sizes": (6,)},
        {"depth": 300, "agents": 1, "sizes": (320,), "inputs": 0},
        {"outputs": 3, "terms": 6, "sizes": (7, 1, 12)},
        {"agents": 1, "outputs": 2, "sizes": (260,)},
        {"agents": 37, "depth": 6, "terms": 9, "sizes": (3, 9, 1, 4, 4, 8, 2, 7, 5, 6, 2)},
    ],
    ids=[
        "one term",
        "many terms",
        "high degree",
        "several tiles",
        "long lags",
        "coupled records",
        "two blocks",
        "many pieces",
    ],
)
def test_matches_a_plain_loop(kernel, shape):
    assert_matches(kernel, random_case(0, **shape))


@given(seed=st.integers(0, 10**6), outputs=st.integers(1, 2), terms=st.integers(1, 6))
def test_matches_a_plain_loop_on_random_agents(kernel, seed, outputs, terms):
    assert_matches(kernel, random_case(seed, 2, outputs, terms, 1 + seed % 3, sizes=(5, 3)))


HELD_OUT = np.array([[0, 0], [5, 12], [9, 40]])


@pytest.mark.parametrize(("outputs", "given"), [(1, 3), (2, 3), (2, 1)])
def test_each_agent_has_its_own_limits_starts_and_held_out_samples(kernel, outputs, given):
    (coef, signal, lag), run_data = random_case(5, outputs=outputs, sizes=(15, 2, 9))
    rng = np.random.default_rng(0)
    limits = rng.uniform(0.02, 0.1, (3, outputs, 2)) * [-1, 1]
    limits[1, :, 0], limits[2] = -np.inf, [-np.inf, np.inf]
    case = (coef, signal, lag, limits, rng.normal(size=(3, 3, outputs, given)), HELD_OUT), run_data
    assert np.isin(limits[0], plain_loop(case)[2][0]).any()
    assert_matches(kernel, case)


@pytest.mark.parametrize(("outputs", "sizes"), [(1, (110,)), (2, (15, 2, 9))])
def test_functions_match_a_plain_loop(kernel, outputs, sizes):
    (coef, signal, lag), run_data = random_case(8, 3, outputs, 14, 2, 6, sizes)
    signal[2], lag[2] = signal[1], lag[1]  # neighbours that differ only in their functions
    starts = np.random.default_rng(0).normal(size=(3, len(sizes), outputs, 4))
    limits, functions = np.tile([-0.3, 0.3], (3, outputs, 1)), with_functions(signal, lag, 6)
    assert set(functions[..., 0].flat) == set(range(len(FUNCTIONS) + 1))
    assert_matches(kernel, ((coef, signal, lag, limits, starts, HELD_OUT, functions), run_data))


@pytest.mark.parametrize("weight", [40.0, np.nan])
def test_a_diverging_agent_harms_no_other(kernel, weight):
    case = random_case(1, outputs=2, sizes=(15, 10))
    coef, signal, lag = case[0]
    coef[1, 1, 0], signal[1, 1, 0], lag[1, 1, 0] = weight, (1, 1), (1, 1)
    assert np.isinf(kernel(case)[0]).all(axis=1).tolist() == [False, True, False]
    assert_matches(kernel, case)


def test_errors_are_the_same_without_a_trace(kernel):
    case = random_case(1, outputs=2, sizes=(150, 10))
    case[0][0][1, 1, 0] = np.nan
    sse, _, trace = kernel(case, trace=False)
    np.testing.assert_allclose(sse, plain_loop(case)[0])
    assert trace.size == 0


def test_gaps_outside_the_segments_are_not_read(kernel):
    population, (signals, segments, bound, depth) = random_case(3, sizes=(10, 10))
    segments[0, 1] -= 2
    signals[:, segments[0, 1]] = np.nan
    assert np.isfinite(kernel((population, (signals, segments, bound, depth)))[0]).all()


@pytest.mark.parametrize("sizes", [(30,), (110, 7), (4, 9, 6)])
def test_agents_with_the_same_terms_are_still_run_apart(kernel, sizes):
    (_, signal, lag), (signals, *run_data) = random_case(6, outputs=2, sizes=sizes)
    rng, kind = np.random.default_rng(0), np.repeat([0, 1, 0], [11, 1, 3])
    coef, starts = rng.uniform(-0.2, 0.2, (15, 2, 4)), rng.normal(size=(15, len(sizes), 2, 2))
    limits = rng.uniform(0.1, 0.3, (15, 2, 2)) * [-1, 1]
    coef[4, 0, 0], coef[2, 1], signals[1, 3] = np.nan, 0, np.nan
    held_out = np.sort(rng.integers(0, 30, (15, 2)))
    assert_matches(
        kernel, ((coef, signal[kind], lag[kind], limits, starts, held_out), (signals, *run_data))
    )


@pytest.mark.parametrize("gap", [None, (2, 9), (0, 0)], ids=["none", "input", "start"])
def test_an_agents_run_owes_nothing_to_its_neighbours_in_the_lanes(gap):
    (coef, signal, lag), (signals, *run_data) = random_case(2, 21, terms=7, sizes=(120,))
    if gap:  # which only some agents read
        signals[gap] = np.nan

    def errors(some):
        call = Population(coef[some], signal[some], lag[some]), one_search(signals, *run_data)
        return cpu.simulate(*as_tensors(call), False).sse[:, 0].tolist()

    alone = [error for agent in range(21) for error in errors([agent])]
    assert errors(slice(None)) == alone
    assert 0 < np.isinf(alone).sum() < 21 if gap else np.isfinite(alone).all()


def test_errors_are_weighed_sample_by_sample(kernel):
    (coef, signal, lag), run_data = random_case(3, outputs=2, sizes=(110, 7, 30))
    rng, limits = np.random.default_rng(0), np.tile([-9.0, 9.0], (3, 2, 1))
    weights, starts = rng.choice([0, 0.5, 3], (2, run_data[0].shape[1])), np.zeros((3, 3, 2, 1))
    population = coef, signal, lag, limits, starts, HELD_OUT, with_functions(signal, lag, 3)
    assert_matches(kernel, (population, (*run_data, weights)))


@pytest.mark.parametrize("back_end", BACK_ENDS + TRITON, ids="-".join)
@pytest.mark.parametrize(
    ("shape", "given", "fitted"),
    [
        ({"sizes": (70,), "terms": 40, "degree": 1}, 3, True),
        ({"sizes": (20, 2, 9), "outputs": 2, "degree": 3}, 2, True),
        ({"sizes": (9, 9), "terms": 20, "depth": 5}, 4, False),
        slow({"sizes": (70,), "terms": 24, "agents": 3, "inputs": 1}, 3, True),
        ({"sizes": (9, 5), "terms": 12, "outputs": 2, "inputs": 1}, 2, True),
    ],
    ids=["wide", "coupled", "fixed starts", "functions", "coupled functions"],
)
def test_normal_equations_match_finite_differences(back_end, shape, given, fitted):
    (coef, signal, lag), run_data = random_case(7, **shape)
    (agents, outputs, _), (signals, segments, *_) = coef.shape, run_data
    rng, rows = (
        np.random.default_rng(0),
        np.concatenate([np.arange(*segment) for segment in segments]),
    )
    limits = rng.uniform(0.1, 0.4, (agents, outputs, 2)) * [-1, 1]
    starts, free = (
        rng.normal(size=(agents, len(segments), outputs, given)),
        rng.random(coef.shape) < 0.8,
    )
    measured = signals[:outputs, segments[:, :1] - np.arange(1, given + 1)].swapaxes(0, 1)
    on_output, on_start = rng.uniform(1, 4, (2, agents, outputs))
    signals[0, 6], weights = np.nan, np.ones((outputs, signals.shape[1]))
    if len(segments) > 1:  # with runs of equal weights, and zeros
        weights = rng.choice([0, 0.5, 0.5, 3], weights.shape)
        run_data = (*run_data, weights)
    functions = (
        with_functions(signal, lag, 3) if "inputs" in shape else np.zeros((*signal.shape[:3], 0, 4))
    )
    population = Population(coef, signal, lag, limits, starts, HELD_OUT, functions)
    unknowns = Unknowns(
        free, int(free.sum(axis=(1, 2)).max()), on_output, on_start if fitted else None
    )
    trace = plain_loop((population[:7], run_data))[2]
    found = call(back_end, "normal_equations", population, one_search(*run_data), trace, unknowns)
    for a, size in enumerate(free.sum(axis=(1, 2))):

        def residual(move, a=a, size=size):
            moved = [part[a : a + 1].copy() for part in population[:7]]
            moved[0][0, free[a]] += move[:size]
            moved[4] += move[size:].reshape(moved[4].shape) if fitted else 0
            kept = rows[(rows < HELD_OUT[a, 0]) | (rows >= HELD_OUT[a, 1])]
            errors = np.nan_to_num(signals[:outputs] - plain_loop((moved, run_data))[2][0])
            errors = (errors * np.sqrt(weights))[:, kept]
            gaps = (measured - moved[4]) * np.sqrt(on_start[a, :, None])
            return np.append(errors * np.sqrt(on_output[a, :, None]), gaps * fitted)

        steps = 1e-6 * np.eye(size + fitted * starts[a].size)
        jacobian = np.array([residual(-step) - residual(step) for step in steps]).T / 2e-6
        kept, others = np.c_[jacobian[:, :size], residual(0 * steps[0])], jacobian[:, size:]
        moves, places = np.linalg.pinv(others) @ kept, [*range(size), -1]
        np.testing.assert_allclose(
            found.products[a][np.ix_(places, places)], kept.T @ (kept - others @ moves), atol=1e-6
        )
        np.testing.assert_allclose(
            found.starts[a][..., places].reshape(moves.shape), moves, atol=1e-6
        )


def random_regressors(seed, terms, degree, rows, weighted):
    rng = np.random.default_rng(seed)
    signals, samples = rng.normal(size=(3, 2 * rows + 9)), np.arange(rows) + 4
    samples[rows // 3 :] += 5  # a gap, a long run, and then single rows
    samples[-(rows // 4) or rows :] += np.arange(rows // 4)
    signals[:, rows // 3 + 4] = np.nan
    factors = rng.integers(-1, 3, (terms, degree)), rng.integers(0, 5, (terms, degree))
    factors[1][factors[0] < 0] = 0
    weights = rng.normal(size=(1, rows)) if weighted else None
    return Regressors(*(part[None] for part in (signals, *factors, samples)), weights)


def formed(regressors, search=0):
    """One search's terms by NumPy, shape (terms, rows): plain, and times the weights."""
    signals, signal, lag, rows = (part[search] for part in regressors[:4])
    signals = np.vstack([signals, np.ones(signals.shape[1])])
    terms = signals[signal[..., None], rows - lag[..., None]].prod(axis=1)
    terms = np.where((signal[:, :1] == ABSENT) | (rows < 0), 0, terms)
    return terms, terms * (1 if regressors.weights is None else regressors.weights[search])


@pytest.mark.parametrize("back_end", BACK_ENDS + TRITON, ids="-".join)
def test_the_terms_of_several_searches_ignore_their_padding(back_end):
    each = [random_regressors(seed, 13, 2, 60, True) for seed in range(3)]
    given = Regressors(*map(np.concatenate, zip(*each, strict=True)))
    given.rows[0, 41:], given.rows[2], given.signal[1, [3, 4, 10], 0] = -1, -1, ABSENT
    terms, weighted = np.array([formed(given, search) for search in range(3)]).swapaxes(0, 1)
    given.lag[2] = 10_000  # which a search without rows never reads
    np.testing.assert_allclose(call(back_end, "columns", given), weighted, equal_nan=False)
    counts = [1, 4, 13]
    results = call_all(back_end, "inner_products", [(given, count) for count in counts])
    for count, found in zip(counts, results, strict=True):
        expected = terms @ weighted[:, -count:].swapaxes(1, 2)
        np.testing.assert_allclose(found, expected, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("back_end", BACK_ENDS + TRITON, ids="-".join)
def test_terms_and_their_inner_products_match_numpy(back_end):
    shapes = [(1, 1, 1, False), (110, 3, 700, True), (9, 2, 45, False), (37, 5, 530, True)]
    each = [random_regressors(seed, *shape) for seed, shape in enumerate(shapes)]
    calls = [
        (regressors, count)
        for regressors in each
        for count in {1, regressors.lag.shape[1] // 2 + 1, regressors.lag.shape[1]}
    ]
    for (regressors, count), (found,) in zip(
        calls, call_all(back_end, "inner_products", calls), strict=True
    ):
        terms, weighted = formed(regressors)
        np.testing.assert_allclose(
            call(back_end, "columns", regressors)[0], weighted, equal_nan=False
        )
        above = np.triu(np.random.default_rng(0).normal(size=(len(terms),) * 2)) * (count > 1)
        factor, stacked = (
            call(back_end, "triangle", regressors, above[None])[0],
            np.vstack([above, weighted.T]),
        )
        assert not np.tril(factor, -1).any()
        np.testing.assert_allclose(factor.T @ factor, stacked.T @ stacked, atol=1e-8)
        np.testing.assert_allclose(found, terms @ weighted[-count:].T, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("back_end", TRITON, ids="-".join)
def test_inner_products_take_fewer_rows_at_a_time_in_a_small_block(back_end, monkeypatch):
    from metamss_torch.kernels.cuda import products

    calls = [(random_regressors(0, 9, 2, 200, True), 4), (random_regressors(1, 5, 2, 9, False), 2)]
    monkeypatch.setattr(memory, "_whole_block", lambda device: 1000)
    monkeypatch.setattr(products, "launch", launch := mock.Mock(wraps=products.launch))
    each = (call_all(chosen, "inner_products", calls) for chosen in (back_end, BACK_ENDS[0]))
    for found, expected in zip(*each, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    assert max(launched.args[4].numel() for launched in launch.call_args_list) <= 1000


def many_searches():
    """Searches that differ in every size, and in their data: each alone, and all as one call."""
    shapes = [{"inputs": 1}, {"sizes": (7, 1, 12), "terms": 6}, {"depth": 9, "degree": 3}]
    each = []
    for seed, shape in enumerate([*shapes, {"agents": 5, "terms": 35, "sizes": (4, 6) * 5}]):
        rng, ((coef, signal, lag), data) = (
            np.random.default_rng(seed),
            random_case(seed, outputs=2, **shape),
        )
        functions = with_functions(signal, lag, data[3]) * (seed == 2)
        coef[0] *= 1e9 if seed == 3 else 1  # which diverges
        starts = rng.normal(size=(len(coef), len(data[1]), 2, 2))
        weights = rng.uniform(1, 4, (2, len(coef), 2))
        each.append(
            (
                (coef, signal, lag, starts, functions, *weights),
                (*data, rng.random(data[0].shape)[:2]),
            )
        )

    def as_call(searches):
        agents, (signals, segments, bounds, depths, weights) = (
            zip(*part, strict=True) for part in zip(*searches, strict=True)
        )
        fills = 0, -1, 0, 0, 0, 0, 0
        coef, signal, lag, starts, functions, *on = (
            stacked([row for part in parts for row in part], fill)
            for parts, fill in zip(agents, fills, strict=True)
        )
        search = np.repeat(range(len(searches)), [len(own[0][0]) for own in searches])
        population = Population(coef, signal, lag, None, starts, None, functions, search)
        data = RunData(*map(stacked, (signals, segments, bounds)), max(depths), stacked(weights))
        trace = np.nan_to_num(call(BACK_ENDS[1], "simulate", population, data, True).trace).clip(
            -9, 9
        )
        unknowns = Unknowns(coef != 0, int((coef != 0).sum(axis=(1, 2)).max()), *on)
        return {
            "simulate": (population, data, True),
            "normal_equations": (population, data, trace, unknowns),
        }

    return [as_call([search]) for search in each], as_call(each)


@pytest.mark.parametrize("back_end", BACK_ENDS + TRITON, ids="-".join)
@pytest.mark.parametrize("name", ["simulate", "normal_equations"])
@pytest.mark.parametrize("budget", [2**22, slow(50)])
def test_searches_in_one_call_get_what_they_would_alone(back_end, name, budget, monkeypatch):
    monkeypatch.setattr(memory, "_whole_block", lambda device: budget)
    each, together = many_searches()
    found, first = call(back_end, name, *together[name]), 0
    for alone in (call(BACK_ENDS[1], name, *calls[name]) for calls in each):
        # The diverged agent has no derivatives to compare.
        some = slice(int(name != "simulate" and len(alone[0]) == 5), len(alone[0]))
        for array, expected in zip(found, alone, strict=True):
            places = [np.arange(size) for size in expected.shape]
            if name == "normal_equations":  # whose residual is the last column
                for axis in (-1, -2)[: 5 - array.ndim]:
                    places[axis][-1] = -1
            own = array[first:][np.ix_(*places)]
            exact = back_end == BACK_ENDS[1]
            np.testing.assert_allclose(
                own[some], expected[some], rtol=0 if exact else 1e-8, atol=0 if exact else 1e-9
            )
        first += len(alone[0])


def test_threads_change_nothing_and_are_left_as_they_were():
    population, run_data = random_case(4, agents=37, terms=8, sizes=(9000,))
    arguments = as_tensors((Population(*population), one_search(*run_data)))
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(cpu.simulate(*arguments, False))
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
