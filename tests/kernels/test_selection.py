"""Every back end's least squares, selection and logistic kernels, against independent oracles."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from scipy import special

from metamss_torch.kernels import Design, Labels

from ..engine.test_engine import gram_of, problem, rows_of, seeds, sse
from .test_kernels import BACK_ENDS, TRITON, call

pytestmark = pytest.mark.parametrize("back_end", BACK_ENDS + TRITON, ids="-".join)


def arrays(gram):
    return gram.matrix.numpy(), gram.rhs.numpy()


def test_solutions_leave_out_dependent_terms(back_end):
    A, y, _ = problem(2)
    A[:, 5] = 3 * A[:, 0]
    structures = np.array([[0, 5, 9, 9], [1, 9, 6, 7], [9, 9, 9, 9], [0, 1, 2, 8]])
    fit = call(back_end, "solve", *arrays(gram_of(A, y)), structures)
    assert rows_of(fit.structures, 9) == [[0], [1, 6, 7], [], [0, 1, 2, 8]]
    plain = call(back_end, "solve", *arrays(gram_of(A, y)), structures, False)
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
    fit = call(back_end, "solve", *arrays(gram), np.arange(10)[None])
    pruned, beta = call(back_end, "eliminate", fit, critical, np.array([cap]), len(y))
    assert rows_of(pruned, 9) == [kept]
    assert np.square(y - A @ (beta[0] * gram.scale.numpy())[:9]).sum() == pytest.approx(
        sse(A, y, kept)
    )


def test_wald_tests_and_exact_fits(back_end):
    A, _, _ = problem(0)
    gram, cap = gram_of(A, A[:, 2] / A[:, 2].std() + A[:, 4] / A[:, 4].std()), np.array([9])
    fit = call(back_end, "solve", *arrays(gram), np.arange(9)[None])
    for rows, level in ((60, 1e-30), (0, 1e-6)):
        pruned, _ = call(back_end, "eliminate", fit, np.r_[[level] * 9, 0], cap, rows)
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
    found = call(back_end, "forward_order", *arrays(gram), cost, 1, 9, rows)
    assert found.tolist() == order + [9] * (9 - len(order))


@pytest.mark.parametrize("steepness", [0.0, 1.0, 300.0])
def test_newtons_equations_of_logistic_models(back_end, steepness):
    rng, ridge = np.random.default_rng(0), 1e-4
    values, factors = rng.normal(size=(5, 256)), rng.integers(0, 5, (3, 6, 2))
    scale, beta = rng.uniform(1, 2, (3, 6)), steepness * rng.normal(size=(3, 6))
    scale[1, 3:] = scale[2, 1] = 0
    held_out = np.array([[0, 0], [10, 99], [200, 256]])
    labels = Labels(1.0 * (rng.random(256) < 0.5), rng.random(256), 1.0 * rng.permutation(256))
    design = Design(values, factors, scale, held_out)
    for a, found in enumerate(call(back_end, "newton_equations", design, labels, beta, ridge)):
        X = values[factors[a]].prod(axis=1).T * scale[a]
        weight = labels.weight * ~np.isin(labels.place, range(*held_out[a]))
        logit = X @ beta[a]
        chance, signed = special.expit(logit), logit * (2 * labels.target - 1)
        slope = X.T @ (weight * (labels.target - chance) - ridge * logit)
        deviance = -2 * weight @ special.log_expit(signed) + ridge * logit @ logit
        curvature = (X.T * (weight * chance * (1 - chance) + ridge)) @ X
        np.testing.assert_allclose(
            found,
            np.block([[curvature, slope[:, None]], [slope, deviance]]),
            rtol=1e-10,
            atol=1e-11,
        )
