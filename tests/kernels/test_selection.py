"""Every back end's least squares, selection and logistic kernels, against independent oracles."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from scipy import special

from metamss_torch.kernels import Design, Gram, Labels, LocalModels
from metamss_torch.solvers.ragged import joined

from ..solvers.test_least_squares import gram_of, problem, rows_of, seeds, sse
from .test_kernels import BACK_ENDS, TRITON, call

pytestmark = pytest.mark.parametrize("back_end", BACK_ENDS + TRITON, ids="-".join)


def arrays(gram):
    """The problem as the second search of two, after another of its size."""
    return Gram(*(part.numpy() for part in joined([problem(99, rows=30)[2], gram])))


def second(count=1):
    return np.ones(count, np.int64)


def both(values):
    return np.array([np.full_like(values, 7), values])


def test_solutions_leave_out_dependent_terms(back_end):
    A, y, _ = problem(2)
    A[:, 5] = 3 * A[:, 0]
    structures = np.array([[0, 5, 9, 9], [1, 9, 6, 7], [9, 9, 9, 9], [0, 1, 2, 8]])
    fit = call(back_end, "solve", arrays(gram_of(A, y)), structures, second(4))
    assert rows_of(fit.structures, 9) == [[0], [1, 6, 7], [], [0, 1, 2, 8]]
    plain = call(back_end, "solve", arrays(gram_of(A, y)), structures, second(4), False)
    for part in ("structures", "beta", "sse"):
        np.testing.assert_allclose(getattr(plain, part), getattr(fit, part))
    unit, target = A / np.linalg.norm(A, axis=0), y / np.linalg.norm(y)
    for structure, beta, inverse, error in zip(*fit, strict=True):
        columns = unit[:, structure[structure < 9]]
        expected = np.linalg.inv(columns.T @ columns)
        np.testing.assert_allclose(inverse[np.ix_(structure < 9, structure < 9)], expected)
        np.testing.assert_allclose(beta[structure < 9], expected @ columns.T @ target)
        assert not beta[structure == 9].any()
        assert error == pytest.approx(np.square(target - columns @ beta[structure < 9]).sum())


def test_damped_steps_match_numpy_and_are_zero_without_a_minimum(back_end):
    columns = np.random.default_rng(0).normal(size=(3, 40, 20))
    columns[1, :, 7] = 0  # padding
    products, dampings = columns.swapaxes(1, 2) @ columns, np.tile([1e-9, 0.3], (3, 1))
    products[2, 9, 9] = -1
    steps = call(back_end, "damped_steps", products, dampings)
    for gram, found in zip(products[:2], steps, strict=False):
        damped = gram[:-1, :-1] + dampings[0, :, None, None] * np.diag(gram.diagonal()[:-1])
        np.testing.assert_allclose(found, np.linalg.pinv(damped) @ gram[:-1, -1], atol=1e-12)
    assert not steps[2].any()


@given(seed=seeds)
def test_pruning_matches_backward_elimination(back_end, seed):
    A, y, gram = problem(seed)
    critical, cap = np.append(np.random.default_rng(seed).uniform(2, 9, 9), 0), 1 + seed % 9
    critical[4] = 0  # a forced term
    kept = list(range(9))
    while len(kept) > 1:
        t_values = sm.OLS(y, A[:, kept] / A[:, kept].std(0)).fit().tvalues
        strength = [
            t**2 / critical[i] if critical[i] else np.inf
            for t, i in zip(t_values, kept, strict=True)
        ]
        if min(strength) >= 1 and len(kept) <= cap:
            break
        kept.pop(int(np.argmin(strength)))
    agent, tests = (arrays(gram), np.arange(10)[None], second()), (both(critical), np.array([cap]))
    fit = call(back_end, "solve", *agent)
    assert rows_of(call(back_end, "eliminate", fit, second(), *tests, np.array([0, 60])), 9) == [
        kept
    ]
    assert rows_of(call(back_end, "prune", *agent, *tests), 9) == [kept]


def test_wald_tests_and_exact_fits(back_end):
    A, _, _ = problem(0)
    gram, cap = gram_of(A, A[:, 2] / A[:, 2].std() + A[:, 4] / A[:, 4].std()), np.array([9])
    fit = call(back_end, "solve", arrays(gram), np.arange(9)[None], second())
    for rows, level in ((60, 1e-30), (0, 1e-6)):
        tests = both(np.r_[[level] * 9, 0]), cap, np.array([9, rows])
        pruned = call(back_end, "eliminate", fit, second(), *tests)
        assert rows_of(pruned, 9) == [[2, 4]]


@given(seed=seeds)
def test_forward_order_is_greedy(back_end, seed):
    A, y, gram = problem(seed)
    rows, cost = 60 * (seed % 2), np.random.default_rng(seed).uniform(3, 20, 10)
    order, unpaid = [0], 0

    def price(j):
        ratio = np.log(sse(A, y, [*order, j]) / sse(A, y, order))
        return (rows - len(order)) * ratio + cost[j] if rows else ratio

    while len(order) < 9:
        best = min(set(range(9)) - set(order), key=price)
        if (unpaid := (unpaid + 1) * (price(best) > 0)) > 4:
            break
        order.append(best)
    costs = (
        np.array([cost, np.where(np.arange(10) == order[1], np.inf, cost)])
        if rows
        else np.zeros((2, 10))
    )
    paths = np.array([[0, 9]] * 2), second(2), costs, np.array([9, 3]), 9
    found, short = call(
        back_end, "forward_order", arrays(gram)._replace(rows=np.array([5, rows])), *paths
    )
    assert found.tolist() == order + [9] * (9 - len(order))
    assert (short[3:] == 9).all()
    assert (order[1] in short) == (not rows)


@given(seed=seeds)
def test_replacements_are_the_best_swaps_and_additions(back_end, seed):
    A, y, gram = problem(seed)
    origin, cost = [0, 3, 6], np.random.default_rng(seed).uniform(3, 20, 10)
    found, ranks = call(
        back_end, "replacements", arrays(gram), np.array([[*origin, 9]]), second(), both(cost), 7
    )
    for place, slot in {0: 0, 1: 3, 2: 6, 4: None}.items():
        rest = [i for i in origin if i != slot]
        best = sorted(
            {*range(9)} - {*origin}, key=lambda j: 60 * np.log(sse(A, y, [*rest, j])) + cost[j]
        )
        assert found[0, place, 1:].tolist() == (best[: 7 if slot is None else 2] + [9] * 7)[:7]
        errors = [
            sse(A, y, rest) if place < 4 else np.inf,
            sse(A, y, [*rest, best[0]]) * np.exp(cost[best[0]] / 60),
        ]
        np.testing.assert_allclose(ranks[0, place, :2] * (y @ y), errors)
    assert np.isinf(ranks[0, 3]).all()


def moves(back_end, A, y, coef, price, cap, count, damping=0.0):
    """Stepwise moves from some coefficients of the first columns, beside a column of NaN."""
    coef = np.pad(np.array(coef) / A[:, : len(coef)].std(axis=0), (0, 10 - (size := len(coef))))
    columns = np.c_[A, np.full(len(y), np.nan), y - A @ coef[:9]]
    parts = columns.T @ columns, coef, np.arange(10) < size, np.append(price, 0.01), np.array(cap)
    local = LocalModels(*(part[None] for part in parts))
    ((steps,),), (shares,) = call(back_end, "stepwise", local, np.array([damping]), count)
    return steps[steps.any(axis=1), :9], shares[:9]


@given(seed=seeds)
def test_stepwise_ends_where_no_move_helps(back_end, seed):
    A, y, _ = problem(seed)
    A = A[:, [8, *range(8)]]
    steps, shares = moves(back_end, A, y, [0.3], np.full(9, 0.05), 9, 30)
    chosen, first = (
        list(np.flatnonzero(steps[-1])) if len(steps) else [0],
        y - 0.3 * A[:, 0] / A[:, 0].std(),
    )

    def score(columns):
        return np.log(sse(A, y, columns)) + 0.05 * len(columns)

    rivals = [
        (set(chosen) - {i}) | ({j} - {None}) for i in [*chosen, None] for j in [*range(9), None]
    ]
    assert score(chosen) <= min(score(rival) for rival in rivals if rival) + 2e-4
    for coef in steps:
        assert np.square(y - A @ coef).sum() == pytest.approx(sse(A, y, np.flatnonzero(coef)))
    gains = [sse(A, y, [0]) - sse(A, y, {0, j}) for j in range(9)]
    np.testing.assert_allclose(shares * (first @ first), gains, atol=1e-7)


@given(seed=seeds)
def test_stepwise_keeps_to_its_cap_and_its_forced_columns(back_end, seed):
    A, y, _ = problem(seed)
    A, price = A[:, ::-1], np.array([0] + [1e-3] * 8)
    steps, _ = moves(back_end, A, y, [0.0, 0.0], price, 3, 8)
    assert (steps[:, 0] != 0).all()
    assert (steps != 0).sum(1).max() == 3
    kept = list(range(9))
    for coef in moves(back_end, A, y, np.zeros(9), 5e4 * price, 9, 9)[0]:
        kept.remove(min(kept[1:], key=lambda j: sse(A, y, set(kept) - {j})))
        assert np.square(y - A @ coef).sum() == pytest.approx(sse(A, y, kept))
    assert kept == [0]


def test_a_local_problem_without_a_minimum_suggests_no_move(back_end):
    A, y, _ = problem(0)
    assert len(moves(back_end, A, y, [0.1, 0.1], np.full(9, 0.01), 9, 4, damping=-0.99)[0]) == 0


def test_dot_products_match_numpy(back_end):
    left, right = np.random.default_rng(0).normal(size=(2, 3, 4, 9))
    left[0, :, 5:8] = 0
    np.testing.assert_allclose(
        call(back_end, "dot_products", left, right), left @ right.swapaxes(1, 2)
    )


@pytest.mark.parametrize("steepness", [0.0, 1.0, 300.0])
def test_newtons_equations_of_logistic_models(back_end, steepness):
    rng, ridges = np.random.default_rng(0), np.array([1e-4, 1e-2])
    values, factors = rng.normal(size=(2, 5, 256)), rng.integers(0, 5, (3, 6, 2))
    scale, beta = rng.uniform(1, 2, (3, 6)), steepness * rng.normal(size=(3, 6))
    scale[1, 3:] = scale[2, 1] = 0
    labels, search = Labels(1.0 * (rng.random((2, 256)) < 0.5), rng.random((2, 256))), [1, 0, 1]
    design = Design(values, factors, scale, np.array(search))
    for a, found in enumerate(call(back_end, "newton_equations", design, labels, beta, ridges)):
        X = values[search[a], factors[a]].prod(axis=1).T * scale[a]
        target, weight, ridge = (part[search[a]] for part in (*labels, ridges))
        logit = X @ beta[a]
        chance, signed = special.expit(logit), logit * (2 * target - 1)
        slope = X.T @ (weight * (target - chance) - ridge * logit)
        deviance = -2 * weight @ special.log_expit(signed) + ridge * logit @ logit
        curvature = (X.T * (weight * chance * (1 - chance) + ridge)) @ X
        np.testing.assert_allclose(
            found,
            np.block([[curvature, slope[:, None]], [slope, deviance]]),
            rtol=1e-10,
            atol=1e-11,
        )
