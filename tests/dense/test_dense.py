"""Dense models: lags at a stride, their nonlinear terms, and when they are chosen."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from benchmarks import vibration
from metamss_torch import MetaMSS, MetaMSSCV, NARXModel, Term, datasets, load
from metamss_torch.dense.strides import Strided
from metamss_torch.records import Records
from metamss_torch.records.limits import Limits
from metamss_torch.selection import comparison
from metamss_torch.solvers import problem
from metamss_torch.solvers.qr import evaluate
from metamss_torch.solvers.refinement import refined
from metamss_torch.solvers.shooting import Shooting
from metamss_torch.terms import Equation

from ..helpers import QUIET, rng


def records_of(u, y, lengths=None):
    return Records(np.array([y, u]), np.array(lengths or [len(y)]), ("y",), ("x1",))


def rrse(model, u, y, first=200):
    return (model.simulate(u, y[:first]) - y)[first:].std() / y.std()


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 1), st.integers(0, 99))
def test_a_strided_equation_means_the_same_at_the_users_rate(stride, order, first, seed):
    u, y = rng(seed).normal([[3], [-2]], size=(2, 90))
    view = Strided(records_of(u, y), stride, order, {"x1": first})
    terms = ["1", f"y(k-{order})", "x1(k)", f"x1(k-{order})", "y(k-1)^2", "tanh(y(k-1))"]
    coef = rng(seed).normal(size=6)
    (restored,) = view.restored((Equation(tuple(map(Term.parse, terms)), coef),))
    k, (mean_y, mean_u) = np.arange(40, 90), view.offsets.values()
    now, then = (
        np.mean([u[k - lag * stride - first - i] for i in range(stride)], axis=0) - mean_u
        for lag in (0, order)
    )
    near, far = y[k - stride] - mean_y, y[k - order * stride] - mean_y
    expected = mean_y + coef @ [k * 0 + 1, far, now, then, near**2, np.tanh(near)]
    np.testing.assert_allclose(evaluate(restored, view.source, k), expected, atol=1e-10)
    assert restored.max_lag == max(own[-1] for own in view.lags.values())


def test_least_squares_at_a_stride_is_numpys_and_reads_no_gap_or_other_record():
    u, y = rng().normal(size=(2, 400))
    u[77], y[300] = np.nan, np.nan
    view = Strided(records_of(u, y, [150, 250]), 3, 2, {"x1": 0})
    k = np.r_[8:150, 158:400]
    means = [np.mean([u[k - 3 * lag - i] for i in range(3)], axis=0) for lag in range(3)]
    table = np.column_stack([k * 0 + 1, y[k - 3], y[k - 6], *means, y[k]])
    k, table = (part[~np.isnan(table).any(axis=1)] for part in (k, table))
    expected = table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]
    (equation,) = view.restored(view.least_squares(2)[0])
    np.testing.assert_allclose(evaluate(equation, view.source, k), expected, atol=1e-8)


def test_refinement_under_a_ridge_ends_where_scipy_does():
    u = rng().normal(size=300)
    y = signal.lfilter([0, 1], [1, -0.7], u + 0.3 * u**2) + 0.1 * rng(1).normal(size=300)
    terms, ridge = tuple(map(Term.parse, ["y(k-1)", "x1(k-1)", "x1(k-1)^2"])), [0, 50, 900.0]

    def residuals(c):
        run = signal.lfilter([1], [1, -c[0]], c[1] * u[:-1] + c[2] * u[:-1] ** 2, zi=[c[0] * y[0]])
        return np.append(run[0] - y[1:], np.sqrt(ridge) * c)

    shooting = Shooting.of([problem.Problem(records_of(u, y), np.array([[1, 300]]), 1, Limits())])
    batch = shooting.batch([(Equation(terms, np.array([0.5, 0.5, 0.0])),)])
    found = refined(
        shooting, batch, None, 40, 1e-12, ridge=lambda _: torch.tensor([[ridge]]).double()
    )[0]
    expected = optimize.least_squares(residuals, [0.5, 0.5, 0], ftol=1e-14).x
    np.testing.assert_allclose(found.coef[0, 0], expected, 1e-5)


@pytest.fixture(scope="module")
def structure():
    u, y = vibration.five_modes(rng(), 8192)
    return MetaMSSCV(**QUIET).fit(u, y, dt=1 / vibration.RATE), u, y


def test_the_default_call_finds_five_slow_modes_and_no_others(structure, tmp_path):
    search, _, _ = structure
    search.model_.save(tmp_path / "model.json")
    u, y = vibration.five_modes(rng(1), 4096, noise=0)
    for model in (search, search.ensemble_, load(tmp_path / "model.json")):
        np.testing.assert_allclose(model.modes().frequency, vibration.FREQUENCIES, 0.01)
        np.testing.assert_allclose(model.modes().damping, vibration.DAMPING, 0.1)
        assert rrse(model, u, y) < 0.02
        assert rrse(model, u, y, first=50) < 0.05
    assert search.cv_results_["dense"].tolist().count(False) == 1
    assert search.cv_results_["dense"][0]
    assert "Modes" in search.summary()


def test_sparse_settings_are_searched_after_all_where_near_lags_do_as_well(monkeypatch):
    u, unmeasured = (vibration.multisine(rng(seed), 4000, 2 / 400, 15 / 400) for seed in (0, 1))
    y = vibration.accelerations(u + 0.2 * unmeasured, [5, 8], 0.02, 400).T  # a mode in each
    y += 0.002 * y.std() * rng(2).normal(size=y.shape)
    verdicts, judge = [], comparison._dense_wins_by_far
    monkeypatch.setattr(
        comparison, "_dense_wins_by_far", lambda c: verdicts.append(judge(c)) or verdicts[0]
    )
    search = MetaMSSCV(functions=None, filters=None, max_degree=1, **QUIET).fit(u, y)
    assert verdicts == [False]
    assert search.cv_results_["dense"].tolist().count(False) > 1
    assert np.isfinite(search.cv_results_["validation_error"]).all()


def test_an_input_that_moves_faster_than_the_stride_does_not_alias(structure):
    search = structure[0]
    stride = min(search.best_params_["ylag"])
    assert stride >= 4
    images = vibration.RATE / stride - vibration.FREQUENCIES
    peaks, mirrored = (
        np.abs(search.frequency_response(f).response) for f in (vibration.FREQUENCIES, images)
    )
    assert (mirrored < 0.25 * peaks).all()
    unexcited = search.frequency_response(np.linspace(16, 200, 1000)).response
    assert np.abs(unexcited).max() < peaks.max()
    # And one that is fast in the training data is not taken for a slow one.
    u = rng().normal(size=8192)
    y = signal.lfilter([0, 1], [1, -0.995], u)
    view = Strided(records_of(u, y), 8, 2, {"x1": 1})
    (equation,) = view.restored(view.least_squares(2)[0])
    assert rrse(NARXModel(equation.as_dict()), u, y) < 0.02


def test_plain_lags_that_are_too_fine_are_said_to_be(structure):
    _, u, y = structure
    with pytest.warns(UserWarning, match=r"too fine .* above 1[45].* Hz.* decimate the data by 10"):
        MetaMSS(20, 20, degree=1, **QUIET).fit(u, y, dt=1 / vibration.RATE)
    decimated = MetaMSS(20, range(21), degree=1, **QUIET).fit(u[::8], y[::8])
    assert decimated.model_.error < 0.05 * y.std()


@pytest.mark.parametrize("seed", [0, 5])  # at 5, no sparse model follows a free run
def test_a_ring_down_gives_its_two_modes(seed):
    search = MetaMSSCV(random_state=seed, verbose=False).fit(
        None, vibration.ring_down(rng(seed)), dt=0.05
    )
    np.testing.assert_allclose(search.modes().frequency, vibration.RING_FREQUENCIES, 0.01)
    np.testing.assert_allclose(search.modes().damping, vibration.RING_DAMPINGS, 0.1)


def test_a_backbone_gains_the_nonlinear_term_that_bends_its_modes():
    poles = 0.98 * np.exp(2j * np.pi * np.array([0.07, 0.13, 0.19, -0.07, -0.13, -0.19]))
    feedback = {f"y(k-{8 * k})": -c for k, c in enumerate(np.poly(poles).real) if k}
    plant = NARXModel(feedback | {"x1(k-4)": 0.02, "tanh(y(k-24))": 0.003})
    u, new = (vibration.multisine(rng(seed), 8192, 0.002, 0.03) for seed in (0, 1))
    y = plant.simulate(u)
    search = MetaMSSCV(**QUIET).fit(u, y + 0.01 * y.std() * rng(2).normal(size=8192))
    assert search.cv_results_["dense"][0]
    assert not all(term.linear for term in search.terms_)
    assert rrse(search, new, plant.simulate(new)) < 0.02


@pytest.mark.parametrize("given", [{"max_terms": 6}, {"exclude": ["y(k-3)"]}, {"refine": False}])
def test_no_dense_model_ignores_what_the_user_asked(given):
    X, y, _ = datasets.make_system("S1", 150, 0)
    search = MetaMSSCV(3, functions=None, filters=None, **given, **QUIET).fit(X, y)
    assert not search.cv_results_["dense"].any()


def test_dense_settings_keep_to_the_lags_the_degree_and_the_functions(structure):
    _, u, y = structure
    search = MetaMSSCV(150, 1, functions=None, filters=None, **QUIET).fit(u[:3000], y[:3000])
    assert search.cv_results_["dense"][0]
    assert search.ensemble_.max_lag <= 150
    assert all(term.linear for model in search.ensemble_.models for term in model.terms)


def test_signals_too_large_to_square_are_refused_before_any_screen():
    X, y, _ = datasets.make_system("S1", 200, 0)
    with pytest.raises(ValueError, match="Rescale it"):
        MetaMSSCV(**QUIET).fit(1e200 * X, y)


def test_a_large_models_statistics_come_from_a_sample_that_stands_for_all(monkeypatch):
    u = rng().normal(size=20_000)
    y = signal.lfilter([0, 1], [1, -0.7], u) + 0.1 * rng(1).normal(size=20_000)

    def described():
        model = NARXModel(["y(k-1)", "x1(k-1)"]).fit(u, y, refine=True)
        return model._statistics[0], np.abs(model._measured_memory().root.diagonal())

    whole, memory = described()
    monkeypatch.setattr(problem, "_WORK", 4 * 4000)
    sampled, estimate = described()
    assert sampled.rows == whole.rows
    assert not np.array_equal(estimate, memory)
    np.testing.assert_allclose(sampled.std_error, whole.std_error, 0.1)
    np.testing.assert_allclose(estimate, memory, 0.1)


def test_a_run_from_fewer_outputs_than_the_lags_begins_at_the_likelier_rest():
    model, u = NARXModel({"y(k-20)": 0.5, "x1(k-30)": 1.0, "x1(k)": 1.0}), np.full(100, 3.0)
    np.testing.assert_allclose(model.simulate(u, [12.0, 12.0]), 12)
    np.testing.assert_allclose(model.simulate(u, [3.0, 3.0]), model.simulate(u))
    both = model.simulate(np.tile(u, 2), [[12.0], [3.0, 3.0]], lengths=[100, 100])
    np.testing.assert_allclose(both, np.append(np.full(100, 12), model.simulate(u)))
