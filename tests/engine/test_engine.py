import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from metamss_torch import Term, kernels
from metamss_torch.engine import least_squares, moves, regressors
from metamss_torch.engine.cholesky import ridged_cholesky
from metamss_torch.engine.gram import Gram
from metamss_torch.engine.qr import Triangle
from metamss_torch.engine.shortlist import Screen, shortlist
from metamss_torch.engine.stepwise import Stepwise
from metamss_torch.engine.structures import stack, to_masks, to_structures
from metamss_torch.fitting.evidence import effective_size, predictable_share
from metamss_torch.records import Records
from metamss_torch.terms import Dictionary

from ..oracles import design

seeds = st.integers(0, 10**6)


def problem(seed, n=9, rows=60, device="cpu"):
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(rows, n)) + rng.normal(size=(rows, 1))) * 10.0 ** rng.integers(-4, 4, n)
    y = (A / A.std(0))[:, :3] @ [1, -0.6, 0.3] + 0.5 * rng.normal(size=rows)
    return A, y, gram_of(A, y, device)


def gram_of(A, y, device="cpu"):
    names, device = [f"x{i}" for i in range(A.shape[1])], torch.device(device)
    terms = Dictionary.of(["y", *names], [Term(((name, 0),)) for name in names])
    return Gram.of(regressors.Rows(np.c_[y, A].T, np.arange(len(y)), None, device), terms)


def sse(A, y, columns):
    A = A[:, list(columns)] / np.linalg.norm(A[:, list(columns)], axis=0)
    return np.square(y - A @ np.linalg.lstsq(A, y, rcond=None)[0]).sum()


def rows_of(structures, n):
    return [sorted(i for i in row if i < n) for row in structures.tolist()]


@given(seeds)
def test_masks_and_structures_are_the_same_thing(seed):
    masks = torch.as_tensor(np.random.default_rng(seed).random((5, 7)) < 0.3)
    assert rows_of(to_structures(masks), 7) == [row.nonzero()[:, 0].tolist() for row in masks]
    assert torch.equal(to_masks(to_structures(masks), 7), masks)


def test_coefficients_and_t_values_match_statsmodels(device):
    A, y, gram = problem(0, device=device)
    masks = np.random.default_rng(1).random((6, 9)) < 0.5
    structures = to_structures(torch.as_tensor(masks, device=device))
    _, coef, error = least_squares.coefficients(gram, structures)
    t_squared = least_squares.t_squared(gram, least_squares.solve(gram, structures))
    for agent, mask in enumerate(masks):
        fit, size = sm.OLS(y, A[:, mask]).fit(method="qr"), mask.sum()
        np.testing.assert_allclose(coef[agent, :size].cpu(), fit.params, rtol=1e-8)
        np.testing.assert_allclose(t_squared[agent, :size].cpu(), fit.tvalues**2, rtol=1e-8)
        assert float(error[agent]) * gram.energy == pytest.approx(fit.ssr)


def test_singular_and_empty_agents_harm_no_other(device):
    A, y, _ = problem(2)
    A[:, 5], A[:, 6] = 3 * A[:, 0], A[:, 1] / A[:, 1].std() - A[:, 2] / A[:, 2].std()
    gram = gram_of(A, y, device)
    agents = [[0, 5], [1, 2, 6, 7], [9], [0, 1, 2]]
    structures = stack([torch.tensor([agent], device=device) for agent in agents], 9)
    fitted, coef, error = least_squares.coefficients(gram, structures)
    assert rows_of(fitted, 9) == [[0], [1, 2, 7], [], [0, 1, 2]]
    assert coef.isfinite().all()
    expected = [sse(A, y, [0]), sse(A, y, [1, 2, 7]), y @ y, sse(A, y, [0, 1, 2])]
    np.testing.assert_allclose(error.cpu() * gram.energy, expected)
    assert gram.distinct().tolist() == [i != 5 for i in range(9)]


@given(seeds)
def test_neighbours_are_the_best_moves(seed):
    A, y, gram = problem(seed)
    origin, outside = [0, 3, 6], [1, 2, 4, 5, 7, 8]
    found = moves.neighbours(gram, torch.tensor([origin]), 1, torch.zeros(10).double(), 1, 1)
    expected = [origin, [0, 3], [0, 6]]
    for rest in list(expected):
        expected.append(sorted([*rest, min(outside, key=lambda j: sse(A, y, [*rest, j]))]))
    assert set(map(tuple, rows_of(found, 9))) == set(map(tuple, expected))


def about(A, y, coef):
    """The least squares problem as seen from some coefficients of the first columns."""
    coef = np.array(coef) / A[:, : len(coef)].std(axis=0)
    columns = torch.tensor(np.c_[A, y - A[:, : len(coef)] @ coef])
    return Stepwise.damped(columns.T @ columns, torch.tensor(coef), [0.0])


@given(seeds)
def test_stepwise_ends_where_no_move_helps(seed):
    A, y, _ = problem(seed)
    A = A[:, [8, *range(8)]]
    steps = about(A, y, [0.3]).improving(torch.full((9,), 0.05).double(), 9, 30).numpy()
    chosen = list(np.flatnonzero(steps[-1])) if len(steps) else [0]

    def score(columns):
        return np.log(sse(A, y, columns)) + 0.05 * len(columns)

    rivals = [
        (set(chosen) - {i}) | ({j} - {None}) for i in [*chosen, None] for j in [*range(9), None]
    ]
    assert score(chosen) <= min(score(rival) for rival in rivals if rival) + 2e-4
    for coef in steps:
        assert np.square(y - A @ coef).sum() == pytest.approx(sse(A, y, np.flatnonzero(coef)))


@given(seeds)
def test_stepwise_keeps_to_its_cap_and_its_forced_columns(seed):
    A, y, _ = problem(seed)
    A, price = A[:, ::-1], torch.tensor([0] + [1e-3] * 8).double()
    steps = about(A, y, [0.0, 0.0]).improving(price, 3, 8)
    assert (steps[:, 0] != 0).all()
    assert (steps != 0).sum(1).max() == 3
    smaller, kept = about(A, y, np.zeros(9)).shrinking(price).numpy(), list(range(9))
    for coef in smaller[::-1]:
        kept.remove(min(kept[1:], key=lambda j: sse(A, y, set(kept) - {j})))
        assert np.square(y - A @ coef).sum() == pytest.approx(sse(A, y, kept))
    assert kept == [0]


@pytest.mark.parametrize("weighted", [False, True])
def test_a_shortlist_comes_with_its_gram_matrix_and_a_screen_matches_refits(weighted, monkeypatch):
    monkeypatch.setattr(regressors, "BLOCK", 300 if weighted else 1000)
    rng, samples = np.random.default_rng(0), np.arange(12, 700)
    signals = dict(zip("yu", rng.normal(size=(2, 700)), strict=True))
    signals["y"] += np.roll(signals["u"], 3) * np.roll(signals["u"], 7) * np.roll(signals["u"], 9)
    dictionary = Dictionary.full("yu", {"y": [1, 2], "u": range(12)}, 3)
    weight = rng.uniform(0.5, 2, 700) if weighted else None
    rows = regressors.Rows(np.array([*signals.values()]), samples, weight)
    columns = design([*dictionary.terms(range(len(dictionary))), "y(k)"], signals, samples)
    columns *= np.sqrt(weight[samples, None]) if weighted else 1
    index, gram = shortlist(rows, dictionary, np.full(len(dictionary), 20.0), 0, 5, lambda: False)
    assert dictionary.find(Term.parse("u(k-3)*u(k-7)*u(k-9)")) in index
    expected = gram_of(columns[:, index], columns[:, -1])
    for part, right in zip(gram, expected, strict=True):
        np.testing.assert_allclose(part, right, atol=1e-12)
    model, (A, y) = [0, 4, 100], (columns[:, :-1], columns[:, -1])
    coef = torch.tensor(np.linalg.lstsq(A[:, model], y, rcond=None)[0])
    gains = Screen(rows, dictionary, lambda: False).gains(np.array(model), coef)
    refits = [sse(A, y, model) - sse(A, y, {*model, j}) for j in range(len(dictionary))]
    np.testing.assert_allclose(gains, refits, atol=1e-8)


def test_regressors_come_a_block_of_rows_at_a_time(monkeypatch):
    monkeypatch.setattr(regressors, "BLOCK", 200)
    signals = dict(zip("yu", np.random.default_rng(0).normal(size=(2, 700)), strict=True))
    dictionary, rows = Dictionary.full("yu", {"y": [1, 2], "u": [0, 5]}, 2), np.r_[5:400, 400:700:2]
    blocks = [
        *map(
            kernels.columns, regressors.Rows(np.array([*signals.values()]), rows).blocks(dictionary)
        )
    ]
    assert [block.shape[1] for block in blocks] == [200, 200, 145]
    expected = design([*dictionary.terms(range(15)), "y(k)"], signals, rows)
    np.testing.assert_allclose(torch.cat(blocks, 1).T, expected)


def test_qr_recovers_what_a_gram_matrix_cannot():
    x = 4000 + 30 * np.random.default_rng(0).normal(size=300)
    records = Records(np.array([((x - 4000) / 30) ** 3, x]), np.array([300]), ("y",), ("x",))
    terms = [Term((("x", 0),) * power) for power in range(4)]
    coef = Triangle.of(terms, records, np.arange(300)).fit(terms).coef
    np.testing.assert_allclose(coef * 30**3, [-(4000**3), 3 * 4000**2, -3 * 4000, 1], rtol=1e-7)


@pytest.mark.parametrize("pole", [0.0, 0.5, 0.9])
def test_evidence_of_a_first_order_process(pole):
    residual = signal.lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=40_000))
    assert effective_size(residual) == pytest.approx(
        40_000 * (1 - pole**2) / (1 + pole**2), rel=0.1
    )
    assert predictable_share(residual) == pytest.approx(pole**2, abs=0.02)


@pytest.mark.parametrize("left_behind", [np.nan, 7.0])
def test_nothing_of_a_failed_cholesky_factor_is_kept(left_behind, monkeypatch):
    def careless(matrices, real=torch.linalg.cholesky_ex):
        factor, failed = real(matrices)
        return factor.masked_fill(failed[:, None, None] > 0, left_behind), failed

    monkeypatch.setattr(torch.linalg, "cholesky_ex", careless)
    matrices = np.array([[[4, 2], [2, 3]], [[1, 1], [1, 1 - 1e-10]], [[1, 2], [2, 1]]])
    sound, rounded, hopeless = ridged_cholesky(torch.from_numpy(matrices)).numpy()
    np.testing.assert_allclose(sound, np.linalg.cholesky(matrices[0]), rtol=1e-15)
    np.testing.assert_allclose(rounded @ rounded.T, matrices[1], rtol=2e-9)
    assert np.isnan(hopeless).all()


def test_a_local_problem_without_a_minimum_suggests_no_move():
    products = torch.tensor([[1, 2, 0, 0.1], [2, 1, 0, 0.1], [0, 0, 1, 0.9], [0.1, 0.1, 0.9, 1]])
    ones = torch.ones(3, dtype=torch.float64)
    local = Stepwise.damped(products.double(), ones[:2], [1e-8])
    assert len(local.improving(ones / 99, 3, 4)) == len(local.shrinking(ones[:2])) == 0
