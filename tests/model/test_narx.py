import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st

from metamss_torch import DivergenceWarning, NARXModel

from ..oracles import design, run, system

EQUATION = {"1": 0.1, "y(k-1)": 0.5, "y(k-3)*x1(k)": -0.4, "x1(k-2)^2": 0.8, "y(k-2)^2": 0.1}


@pytest.fixture(scope="module")
def data():
    return system(EQUATION, 200)


def test_simulate_matches_a_plain_loop(data):
    X, y = data
    expected = run({"y": EQUATION}, {"y": y, "x1": X[:, 0]}, 7)["y"]
    np.testing.assert_allclose(NARXModel(EQUATION).simulate(X, y[:7]), expected, atol=1e-13)


@given(steps=st.integers(1, 9), row=st.integers(12, 199))
def test_prediction_is_a_short_free_run(data, steps, row):
    X, y = data
    expected = run({"y": EQUATION}, {"y": y[: row + 1], "x1": X[:, 0]}, row - steps + 1)["y"][row]
    assert NARXModel(EQUATION).predict(X, y, steps)[row] == pytest.approx(expected)


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("row", [0, 1, 4, 50])
def test_prediction_never_reads_later_outputs(data, steps, row):
    X, y = data
    model, changed = NARXModel(EQUATION), y.copy()
    changed[max(row - steps + 1, 0) :] += 0.3
    assert model.predict(X, changed, steps)[row] == model.predict(X, y, steps)[row]


@pytest.mark.parametrize("samples", [23, 200])
@pytest.mark.parametrize("steps", [1, 2, 50])
def test_steps_ahead_of_a_decay(samples, steps):
    y = np.random.default_rng(0).normal(size=samples)
    predicted = NARXModel({"y(k-1)": 0.5}).predict(None, y, steps_ahead=steps)
    assert predicted.shape == y.shape
    np.testing.assert_allclose(predicted[steps:], 0.5**steps * y[: max(samples - steps, 0)])


def test_without_a_start_the_run_begins_at_rest(data):
    X, y = data
    by_hand, fitted = NARXModel(EQUATION), NARXModel(EQUATION).fit(X, y)
    assert by_hand.simulate(X)[0] == 0.1
    rest = {"y": np.full(4, y.mean()), "x1": np.r_[np.full(3, X.mean()), X[0]]}
    expected = run({"y": dict(zip(EQUATION, fitted.coef, strict=True))}, rest, 3)["y"][3]
    assert fitted.simulate(X)[0] == pytest.approx(expected)
    np.testing.assert_array_equal(fitted.predict(X), fitted.simulate(X))


def test_fit_matches_statsmodels(data):
    X, y = data
    model = NARXModel(list(EQUATION)).fit(X, y)
    oracle = sm.OLS(y[3:], design(EQUATION, {"y": y, "x1": X[:, 0]}, np.arange(3, 200))).fit()
    np.testing.assert_allclose(model.coef, oracle.params)
    low, high = oracle.conf_int()[2]
    line = next(s for s in model.summary().splitlines() if s.startswith("y(k-3)*x1(k)"))
    assert f"{oracle.bse[2]:.3g}" in line.split()
    assert f"[{low:.5g}, {high:.5g}]" in line


def test_fit_names_a_dependent_term(data):
    model = NARXModel({"x1(k-1)": 1.0, "x1(k-1)^2": 2.0})
    with pytest.raises(ValueError, match=r"x1\(k-1\)\^2 is zero or a combination"):
        model.fit(data[0] > 0, data[1])
    assert model.coef.tolist() == [1, 2]


def test_divergence_warns_and_gives_nan():
    model = NARXModel({"y(k-1)^2": 1.5})
    with pytest.warns(DivergenceWarning, match="at sample 9,"):
        y = model.simulate(np.zeros(30), y_init=[2])
    np.testing.assert_allclose(y[:3], [2, 6, 54])
    assert np.isfinite(y[:9]).all()
    assert np.isnan(y[9:]).all()
    with pytest.warns(DivergenceWarning):
        assert np.isnan(model.predict(None, np.full(30, 2.0), steps_ahead=20)[-1])


@pytest.mark.parametrize(
    ("start", "message"),
    [(slice(None), "nothing to simulate"), (slice(0), "has no samples")],
)
def test_bad_starts_are_refused(data, start, message):
    with pytest.raises(ValueError, match=message):
        NARXModel(EQUATION).simulate(data[0], data[1][start])


def test_results_take_the_form_of_the_data(data, device):
    X, y = data
    model = NARXModel(EQUATION)
    assert model.predict(X, y[:, None]).shape == model.simulate(X, y[:3, None]).shape == (200, 1)
    tensor = model.simulate(torch.tensor(X, device=device, requires_grad=True), y[:3])
    assert tensor.device == device
    np.testing.assert_array_equal(tensor.cpu(), model.simulate(X[:, 0].tolist(), list(y[:3])))
    assert NARXModel({"y(k-1)": 0.5}).simulate(None, 8, n_samples=3).tolist() == [8, 4, 2]


def test_named_signals_are_matched_by_name():
    model = NARXModel({"T(k-1)": 0.5, "u(k)": 1.0, "v(k)": 10.0}, outputs="T")
    frame = pd.DataFrame({"note": ["a", "b"], "v": [0, 1.0], "u": [1.0, 0]})
    assert model.simulate(frame).tolist() == [1, 10.5]
    with pytest.raises(ValueError, match=r"lacks the columns \['v'\]"):
        model.simulate(frame[["u"]])


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ({"y(k)": 1}, "lag 0"),
        ({"y(k-1)": np.nan}, "finite"),
        ({"y(k-1)*x1(k)": 1, "x1(k)*y(k-1)": 2}, "twice"),
    ],
)
def test_bad_equations_are_refused(equation, message):
    with pytest.raises(ValueError, match=message):
        NARXModel(equation)
