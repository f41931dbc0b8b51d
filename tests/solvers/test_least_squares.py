import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from metamss_torch import Term, kernels
from metamss_torch.devices.memory import CPU
from metamss_torch.fitting.evidence import effective_size, predictable_share
from metamss_torch.records import Records
from metamss_torch.solvers import gram as grams
from metamss_torch.solvers import least_squares, regressors
from metamss_torch.solvers.autocorrelation import effective_sizes
from metamss_torch.solvers.cholesky import ridged_cholesky
from metamss_torch.solvers.qr import Triangle
from metamss_torch.solvers.ragged import best_of, joined
from metamss_torch.solvers.screen import Screen
from metamss_torch.solvers.shortlist import Listing, shortlists
from metamss_torch.solvers.structures import Structures, to_masks, to_structures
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
    return grams.gram_of([regressors.Rows(np.c_[y, A].T, np.arange(len(y)), terms)], device)


def sse(A, y, columns):
    A = A[:, list(columns)] / np.linalg.norm(A[:, list(columns)], axis=0)
    return np.square(y - A @ np.linalg.lstsq(A, y, rcond=None)[0]).sum()


def alone(terms):
    return Structures(terms, 0 * terms[:, 0])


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
    structures = alone(to_structures(torch.as_tensor(masks, device=device)))
    _, coef, error = least_squares.coefficients(gram, structures)
    t_squared = least_squares.t_squared(gram, kernels.solve(gram, *structures), structures.search)
    for agent, mask in enumerate(masks):
        fit, size = sm.OLS(y, A[:, mask]).fit(method="qr"), mask.sum()
        np.testing.assert_allclose(coef[agent, :size].cpu(), fit.params, rtol=1e-8)
        np.testing.assert_allclose(t_squared[agent, :size].cpu(), fit.tvalues**2, rtol=1e-8)
        assert float(error[agent] * gram.energy) == pytest.approx(fit.ssr)


def test_singular_and_empty_agents_harm_no_other(device):
    A, y, _ = problem(2)
    A[:, 5], A[:, 6] = 3 * A[:, 0], A[:, 1] / A[:, 1].std() - A[:, 2] / A[:, 2].std()
    gram = gram_of(A, y, device)
    agents = [[0, 5], [1, 2, 6, 7], [9], [0, 1, 2]]
    structures = alone(joined([torch.tensor([agent], device=device) for agent in agents], 9))
    fitted, coef, error = least_squares.coefficients(gram, structures)
    assert rows_of(fitted, 9) == [[0], [1, 2, 7], [], [0, 1, 2]]
    assert coef.isfinite().all()
    expected = [sse(A, y, [0]), sse(A, y, [1, 2, 7]), y @ y, sse(A, y, [0, 1, 2])]
    np.testing.assert_allclose((error * gram.energy).cpu(), expected)
    assert grams.distinct(gram).tolist() == [[i != 5 for i in range(9)]]


@given(seeds)
def test_neighbours_are_the_best_moves(seed):
    A, y, gram = problem(seed)
    origin, outside = [0, 3, 6], [1, 2, 4, 5, 7, 8]
    cost = torch.tensor([[0] + [1] * 8 + [0]]).double()  # so the first term stays
    found = least_squares.neighbours(gram, alone(torch.tensor([origin])), cost, 1)[0]
    drops = [[0, 3], [0, 6]]
    kinds = drops, [[*rest, j] for rest in drops for j in outside], [[*origin, j] for j in outside]
    expected = [sorted(min(kind, key=lambda terms: sse(A, y, terms))) for kind in kinds]
    assert set(map(tuple, rows_of(found, 9))) == set(map(tuple, expected))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_shortlist_comes_with_its_gram_matrix_and_a_screen_matches_refits(weighted, monkeypatch):
    monkeypatch.setattr(regressors, "BLOCK", 300 if weighted else 1000)
    rng, samples = np.random.default_rng(0), np.arange(12, 700)
    signals = dict(zip("yu", rng.normal(size=(2, 700)), strict=True))
    signals["y"] += np.roll(signals["u"], 3) * np.roll(signals["u"], 7) * np.roll(signals["u"], 9)
    dictionary = Dictionary.full("yu", {"y": [1, 2], "u": range(12)}, 3)
    weight = rng.uniform(0.5, 2, 700) if weighted else None
    rows = regressors.Rows(np.array([*signals.values()]), samples, dictionary, weight)
    columns = design([*dictionary.terms(range(len(dictionary))), "y(k)"], signals, samples)
    columns *= np.sqrt(weight[samples, None]) if weighted else 1
    # Beside it are a search with fewer rows and terms, and one that lists all that it has.
    cost, fewer = np.full(len(dictionary), 20.0), rows._replace(samples=samples[:250])
    each = [
        Listing(fewer.take(np.arange(400)), cost[:400], 0, 3, dictionary.linear[:400]),
        Listing(rows, cost, 0, 5, dictionary.linear),
        Listing(rows.take(np.arange(9)), cost[:9], 0, 5, None),
    ]
    lists, gram = shortlists(each, CPU, lambda: False)
    assert dictionary.find(Term.parse("u(k-3)*u(k-7)*u(k-9)")) in lists[1]
    assert lists[2].tolist() == [*range(9)]
    for search, (index, count) in enumerate(zip(lists, (250, None, None), strict=True)):
        own = grams.subset(gram, torch.arange(len(index))[None], torch.tensor([search]))
        expected = gram_of(columns[:count, index], columns[:count, -1])
        for part, right in zip(own, expected, strict=True):
            np.testing.assert_allclose(part, right, atol=1e-12)
        assert not gram.matrix[search, len(index) :].any()
        (alone,), _ = shortlists([each[search]], CPU, lambda: False)
        assert alone.tolist() == index.tolist()
    model, (A, y) = [0, 4, 100], (columns[:, :-1], columns[:, -1])
    coef = torch.tensor(
        np.array([np.zeros(4), [*np.linalg.lstsq(A[:, model], y, rcond=None)[0], 0]])
    )
    screen = Screen([each[0].rows, rows], CPU, lambda: False)
    gains = screen.gains(torch.tensor([[-1] * 4, [*model, -1]]), coef)
    refits = [sse(A, y, model) - sse(A, y, {*model, j}) for j in range(len(dictionary))]
    np.testing.assert_allclose(gains[1], refits, atol=1e-8)
    singles = [y[:250] @ y[:250] - sse(A[:250], y[:250], [j]) for j in range(400)]
    np.testing.assert_allclose(gains[0], np.pad(singles, (0, len(dictionary) - 400)), atol=1e-8)


def test_regressors_come_a_block_of_rows_at_a_time(monkeypatch):
    monkeypatch.setattr(regressors, "BLOCK", 200)
    signals = dict(zip("yu", np.random.default_rng(0).normal(size=(2, 700)), strict=True))
    dictionary, rows = Dictionary.full("yu", {"y": [1, 2], "u": [0, 5]}, 2), np.r_[5:400, 400:700:2]
    given = regressors.Rows(np.array([*signals.values()]), rows, dictionary)
    blocks = [kernels.columns(block)[0] for block in regressors.blocks([given])]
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


@given(seeds)
def test_each_search_keeps_its_own_best_agents(seed):
    rng = np.random.default_rng(seed)
    search, scores = rng.integers(0, 5, 20), rng.integers(0, 6, 20).astype(float)
    order = sorted(range(20), key=lambda i: (search[i], scores[i]))
    expected = [i for n, i in enumerate(order) if (search[order[:n]] == search[i]).sum() < 2]
    assert best_of(*map(torch.from_numpy, (search, scores)), 2).tolist() == expected


def test_residuals_of_any_lengths_are_worth_what_they_are_alone():
    residuals = np.random.default_rng(0).normal(size=(3, 900)).cumsum(axis=1)
    found = effective_sizes(torch.from_numpy(residuals), torch.tensor([900, 2, 350]))

    def bartlett(r):
        reach = max(1, int(min(len(r) / 4, 4 * np.sqrt(len(r)))))
        inflation = 1 + 2 * sum((r[k:] @ r[:-k] / (r @ r)) ** 2 for k in range(1, reach + 1))
        return len(r) / max(1, inflation / (1 + 2 * reach / len(r)))

    np.testing.assert_allclose(
        found, [bartlett(r[:n]) for r, n in zip(residuals, (900, 2, 350), strict=True)]
    )
