"""What the default search finds."""

import numpy as np
import pytest
from scipy import signal

from benchmarks import plants
from metamss_torch import MetaMSS, datasets

from ..oracles import names, rms, system


def search(X, y, *lags, **settings):
    return MetaMSS(*lags, random_state=0, **settings).fit(X, y)


@pytest.mark.parametrize("name", ["S1", "S2", "S3", "S4", "S5", "S6"])
@pytest.mark.parametrize("noise", [None, 0.0])
def test_the_papers_systems_are_recovered(name, noise, device):
    X, y, truth = datasets.make_system(name, random_state=0, noise=noise)
    found = search(X, y, 4, 4, degree=3, device=device)
    assert found.terms_ == truth.terms
    np.testing.assert_allclose(found.coef_, truth.coef, atol=1e-9 if noise == 0 else 0.08)


@pytest.mark.parametrize("on_output", [False, True])
def test_random_systems_are_recovered(on_output):
    systems = [
        plants.random_polynomial(np.random.default_rng(s), 500, on_output) for s in range(10)
    ]
    assert sum(search(x, y, 4, 4, degree=3).terms_ == truth.terms for x, y, truth in systems) >= 9


def test_lag_zero():
    equation = {"y(k-1)": 0.4, "x1(k-1)": 0.5, "y(k-1)*x1(k)^2": 0.5}
    assert names(search(*system(equation), 2, [0, 1, 2], degree=3).terms_) == set(equation)


def test_sparse_lag_lists_and_no_feedback():
    equation = {"x1(k-7)": 0.5, "x1(k-1)*x1(k-30)": 0.5}
    assert names(search(*system(equation), 0, [1, 7, 30]).terms_) == set(equation)


@pytest.mark.parametrize("inputs", [4, 50])
@pytest.mark.parametrize("form", ["int", "flat", "nested", "dict"])
def test_many_inputs_with_every_form_of_xlag(inputs, form):
    signals = {
        f"x{i + 1}": v for i, v in enumerate(np.random.default_rng(1).normal(size=(inputs, 400)))
    }
    equation = {"y(k-1)": 0.5, "x2(k-2)": 0.7, f"x{inputs}(k-1)": -0.4}
    xlag = {
        "int": 2,
        "flat": [1, 2],
        "nested": [[1, 2]] * inputs,
        "dict": dict.fromkeys(signals, 2),
    }
    found = search(*system(equation, 400, **signals), 1, xlag[form], degree=1)
    assert names(found.terms_) == set(equation)


def test_constraints(s4):
    X, y, truth = s4
    found = search(X, y, 4, 4, degree=3, include=["x1(k-4)^3", "1"], exclude="y(k-2)", max_terms=5)
    for model in found.front_:
        assert {"x1(k-4)^3", "1"} <= names(model.terms)
        assert "y(k-2)" not in names(model.terms)
        assert model.n_terms <= 5
    assert set(search(X, y, 4, 4, degree=3, max_terms=3).terms_) < set(truth.terms)
    assert "1" not in names(search(X, y + 5, intercept=False).terms_)


def test_the_model_keeps_its_own_longest_lag(s4):
    X, y, _ = s4
    found = search(X, y, 10, 10, degree=3)
    assert found.max_lag_ == 2
    simulated = found.simulate(X, y_init=y[:2])
    assert found.model_.error == pytest.approx(rms((simulated - y)[2:]), rel=1e-12)


def test_scaled_inputs_give_rescaled_coefficients():
    inputs = dict(zip(("x1", "x2"), np.random.default_rng(1).normal(size=(2, 500)), strict=True))
    X, y = system({"y(k-1)": 0.5, "x1(k-1)": 0.7, "x2(k-2)^2": 0.3}, **inputs)
    plain, scaled = search(X, y), search(X * [1e-6, 1e6], y)
    assert scaled.terms_ == plain.terms_
    np.testing.assert_allclose(scaled.coef_, plain.coef_ * [1, 1e6, 1e-12], rtol=1e-9)


@pytest.mark.parametrize("name", ["S1", "S2", "S4"])
def test_a_large_offset_costs_nothing(name):
    X, y, _ = datasets.make_system(name, 1000, random_state=0)
    X, y, errors = 30 * X / X.std(), 30 * y / y.std(), []
    for offset in (0, 4000):
        found = search(X[:500] + offset, y[:500] + offset, 4, 4, degree=3)
        errors.append(rms(found.simulate(X[500:] + offset, y[500:504] + offset) - offset - y[500:]))
        assert np.isfinite(found.simulate(X + offset)).all()
    assert errors[1] < 1.05 * errors[0]


def test_a_system_that_is_sparse_despite_an_offset_stays_sparse():
    equation = {"y(k-1)": 0.5, "x1(k-1)^2": 0.1}
    X, y = system(equation, x1=np.random.default_rng(1).uniform(10, 14, 500))
    assert names(search(X[20:], y[20:]).terms_) == set(equation)


def test_constant_twin_and_binary_inputs():
    rng = np.random.default_rng(1)
    x, switch = rng.uniform(-1, 1, 500), rng.integers(0, 2, 500)
    equation = {"y(k-1)": 0.5, "x1(k-1)": 0.8, "x4(k-2)": 0.3}
    X, y = system(equation, x1=x, x2=x, x3=np.full(500, 7.0), x4=switch, x5=np.zeros(500))
    with pytest.warns(UserWarning, match="'x2' follows from 'x1'"):
        assert names(search(X, y, degree=3).terms_) == set(equation)


@pytest.mark.parametrize(("level", "spread"), [(0, 1), (5, 1), (3, 0), (0, 0), (0.1, 0)])
def test_an_output_with_nothing_to_explain(level, spread):
    X, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = level + spread * noise
    with pytest.warns(UserWarning, match="its model is a constant"):
        found = search(X, y, 3, 3)
    assert names(found.terms_) == {"1"}
    assert found.coef_[0] == pytest.approx(y.mean(), abs=0.02 * spread + 1e-12)


def test_fewer_samples_than_candidates():
    X, y, truth = datasets.make_system("S2", 80, random_state=0)
    assert search(X, y, 4, 4, degree=3).terms_ == truth.terms


def test_chaos_is_judged_one_step_ahead():
    equation = {"1": 1.0, "y(k-2)": 0.3, "y(k-1)^2": -1.35}
    _, y = system(equation, noise=0.001)
    assert names(search(None, y, 3, degree=3).terms_) == set(equation)
    X, y = system(equation | {"x1(k-1)": 0.01}, noise=0.001)
    assert names(search(X, y, 3, 2).terms_) == {*equation, "x1(k-1)"}


def test_a_lightly_damped_system_needs_all_its_lags_at_once():
    X, y, _ = plants.measured(plants.three_light_modes, np.random.default_rng(0), 3000)
    X_new, _, clean = plants.measured(plants.three_light_modes, np.random.default_rng(1), 2000)
    found = search(X, y, 12, 12, degree=1)
    assert rms(found.simulate(X_new, clean[:12]) - clean) < 0.01 * clean.std()


def test_an_oversampled_system():
    x = plants.smooth_noise(np.random.default_rng(0), 6000, 0.01)
    y = signal.lfilter([0, 1e-4], np.poly([0.995 + 0.01j, 0.995 - 0.01j]), x)
    found = search(x[:4000], y[:4000] + 1e-7 * np.random.default_rng(1).normal(size=4000), 4, 4)
    assert rms(found.simulate(x[4000:], y[4000:4004]) - y[4000:]) < 1e-3 * y.std()


def test_history_and_front(s4, s4_search):
    X, y, _ = s4
    assert (np.diff(s4_search.history_) <= 0).all()
    assert s4_search.fitness_ == s4_search.history_[-1]
    sizes = [len(model.terms) for model in s4_search.front_]
    assert sizes[:5] == [1, 2, 3, 4, 5]
    assert s4_search.front_[3] is s4_search.model_
    for model in s4_search.front_:
        lag = model.max_lag
        assert model.error == pytest.approx(rms((model.simulate(X, y[:lag]) - y)[lag:]))


def test_the_f16(data_folder):
    data = datasets.load_f16()
    found, (X, y, _) = search(*data.train[:2], 20, 20, degree=1, max_terms=9), data.test
    assert rms((found.simulate(X, y[:20]) - y)[20:]) < 0.060
