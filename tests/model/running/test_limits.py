"""The ranges that signals are held to in a run."""

import ctypes
import json

import numpy as np
import pandas as pd
import pytest
import sympy
import torch

from metamss_torch import DivergenceWarning, ExtrapolationWarning, MetaMSS, NARXModel, load

from ...oracles import system
from ..export.test_export import compiled
from ..storage.test_files import FIXTURES

EQUATION = {"y(k-1)": 0.5, "x1(k-1)": 0.5, "x2(k-1)": 0.2, "y(k-1)^2": 0.2, "y(k-2)*x1(k)": 0.1}


@pytest.fixture(scope="module")
def data():
    x1, x2 = np.random.default_rng(1).uniform(-1, 1, (2, 400))
    return system(EQUATION, 400, x1=x1, x2=x2)


def fitted(data, **settings):
    return MetaMSS(2, [0, 1], random_state=0, **settings).fit(*data)


@pytest.fixture(scope="module", params=["auto", {"y": (None, 0.6), "x2": (-1, 1.5)}], ids=str)
def case(request, data):
    """A model, inputs far past its training range, and a plain loop's run from rest."""
    model = fitted(data, limits=request.param).model_
    X = np.r_[data[0][:10], 3 * data[0][10:40] + 1]
    limits = {name: model.limits.get(name, (None, None)) for name in ("y", "x1", "x2")}

    def held(name, value):
        return value if limits[name] == (None, None) else np.clip(value, *limits[name])

    signals = {"y": np.zeros(40), "x1": held("x1", X[:, 0]), "x2": held("x2", X[:, 1])}
    for k in range(2, 40):
        values = [np.prod([signals[n][k - lag] for n, lag in t.factors]) for t in model.terms]
        signals["y"][k] = held("y", model.coef @ values)
    return model, X, signals["y"]


def reaching(model):
    kind = ExtrapolationWarning if "x1" in model.limits else UserWarning
    return pytest.warns(kind, match="'y' reached its limit of")


def test_automatic_limits_are_the_training_range_with_a_margin(data):
    (X, y), found = data, fitted(data)
    assert set(found.model_.limits) == {"y", "x1"}  # x2 enters linearly
    for name, values in (("y", y), ("x1", X[:, 0])):
        margin = np.ptp(values) / 4
        expected = values.min() - margin, values.max() + margin
        assert found.model_.limits[name] == pytest.approx(expected)
    assert "limits: y from" in found.summary()
    assert [model.limits for model in found.front_[:2]] == [None, None]


def test_inside_its_limits_a_model_is_its_equation(data):
    model = fitted(data).model_
    bare = NARXModel(dict(zip(model.terms, model.coef, strict=True)))
    np.testing.assert_array_equal(*(m.simulate(data[0], data[1][:2]) for m in (model, bare)))
    with pytest.warns(DivergenceWarning, match="diverged"):
        bare.simulate(np.full((60, 2), 3.0))


def test_which_models_have_none(data):
    models = [fitted(data, **settings).model_ for settings in ({"limits": None}, {"degree": 1})]
    models += [fitted(data, algorithm="published").model_, NARXModel(EQUATION).fit(*data)]
    models += [load(FIXTURES / "model_v1_coupled.json")]
    models += [MetaMSS(random_state=0).fit(*system({"y(k-1)": 0.5, "x1(k-1)^2": 1})).model_]
    assert [model.limits for model in models] == [None] * 6


@pytest.mark.parametrize("back_end", ["numba", "torch"])
def test_a_run_matches_a_plain_loop(case, back_end, monkeypatch):
    monkeypatch.setenv("METAMSS_BACKEND", back_end)
    model, X, expected = case
    with reaching(model) as caught:
        np.testing.assert_allclose(model.simulate(X, [0, 0]), expected, atol=1e-13)
    (warning,) = caught
    first = np.isin(expected, model.limits["y"]).argmax()
    assert f"{expected[first]:.6g} at sample {first}," in str(warning.message)
    assert warning.filename == __file__


def test_predictions_are_held_too(case):
    model, X, expected = case
    for steps in (1, 5):
        with reaching(model):
            predicted = model.predict(X, expected, steps)
        np.testing.assert_allclose(predicted[7:], expected[7:], atol=1e-13)


def test_a_forecast_is_held(data):
    found = fitted(data)
    with pytest.warns(ExtrapolationWarning, match="'x1' reached its limit of .* at sample 0"):
        assert found.forecast(50, np.full((50, 2), 9.0))[-1] == found.model_.limits["y"][1]


def test_the_module_holds_and_warns(case):
    model, X, expected = case
    with reaching(model):
        result = model.to_module()(torch.tensor(np.array([0 * X, X])), torch.zeros(2, 2))
    np.testing.assert_allclose(result[1].detach(), expected, atol=1e-13)


def test_the_module_still_runs_under_vmap(case):
    model, X, expected = case
    result = torch.vmap(model.to_module())(torch.tensor(X[None]), torch.zeros(1, 2))
    np.testing.assert_allclose(result[0].detach(), expected, atol=1e-13)


def test_c_holds_and_says_so(case, tmp_path):
    model, X, expected = case
    library, state, result = compiled(model, tmp_path), np.empty(99), np.zeros((40, 1))
    library.plant_step.restype = ctypes.c_int
    library.plant_init(state.ctypes)
    for k in range(2):
        library.plant_observe(state.ctypes, X[k].ctypes, result[k].ctypes)
    held = [library.plant_step(state.ctypes, X[k].ctypes, result[k].ctypes) for k in range(2, 40)]
    np.testing.assert_allclose(result[:, 0], expected, atol=1e-13)
    assert 0 in held
    assert all(np.array(held)[np.isin(expected[2:], model.limits["y"])])


def test_sympy_and_latex_have_the_limits(case):
    model, X, expected = case
    k, right = sympy.Symbol("k"), model.to_sympy().rhs
    signals = {"y": expected, "x1": X[:, 0], "x2": X[:, 1]}
    for now in range(2, 40):
        values = {
            sympy.Function(name)(k - lag): sympy.Float(series[now - lag])
            for name, series in signals.items()
            for lag in range(3)
        }
        assert float(right.xreplace(values)) == pytest.approx(expected[now])
    assert len(model.to_sympy(limits=False).rhs.args) == model.n_terms
    assert f"{model.limits['y'][1]:.4g}]" in model.to_latex()


def test_a_saved_model_keeps_them(case, tmp_path):
    model, X, expected = case
    model.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert (loaded.limits, loaded.validation_error) == (model.limits, model.validation_error)
    with reaching(loaded):
        np.testing.assert_allclose(loaded.simulate(X, [0, 0]), expected, atol=1e-13)
    content = json.loads((tmp_path / "m").read_text())
    for ranges, message in (({"y": [2, 1]}, "increasing order"), ({"z": [0, 1]}, "not have")):
        content["limits"]["ranges"] = ranges
        (tmp_path / "m").write_text(json.dumps(content))
        with pytest.raises(ValueError, match=f"damaged.*{message}"):
            load(tmp_path / "m")


def test_a_physical_bound_is_part_of_what_is_fitted():
    rng, level = np.random.default_rng(0), np.zeros(600)
    flow = np.repeat(rng.uniform(-1, 1, 30), 20)
    for k in range(1, 600):
        level[k] = max(0.9 * level[k - 1] + 0.5 * flow[k - 1], 0)
    measured = pd.Series(level + 0.02 * rng.normal(size=600), name="level")
    found = MetaMSS(limits={"level": (0, None)}, random_state=0).fit(flow, measured)
    assert found.model_.limits == {"level": (0, None)}
    np.testing.assert_allclose(found.coef_, [0.9, 0.5], atol=0.01)


def test_refitting_moves_automatic_limits_and_keeps_stated_ones(data):
    X, y = data
    auto, stated = (fitted(data, limits=limits).model_ for limits in ("auto", {"y": (-50, 50)}))
    before = auto.limits["y"]
    assert auto.fit(X, 2 * y).limits["y"] == pytest.approx(2 * np.array(before))
    assert stated.fit(X, 2 * y).limits == {"y": (-50, 50)}


def test_training_inputs_past_a_stated_limit_are_reported(data):
    with pytest.warns(UserWarning, match="'x2' reached its limit of -0.9 at sample"):
        fitted(data, limits={"x2": (-0.9, None)})


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ("none", "must be 'auto', None"),
        ((0, 1), "must be 'auto', None"),
        ({"level": (0, 1)}, "the signals are"),
        ({"y": (1, 1)}, "increasing order"),
        ({"y": (np.nan, 1)}, "increasing order"),
        ({"y": 3}, "must be a pair"),
        ({"y": ("0", None)}, "must be a pair"),
    ],
)
def test_bad_limits_are_refused(data, limits, message):
    with pytest.raises(ValueError, match=message):
        fitted(data, limits=limits)
