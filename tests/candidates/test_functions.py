"""Searches that are offered functions."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import functions, plants
from benchmarks.functions import EVERY, PLANTS, simulated
from metamss_torch import (
    MetaMSS,
    MetaMSSClassifier,
    MetaMSSClassifierCV,
    MetaMSSCV,
    Term,
    datasets,
    diagnostics,
    load,
)
from metamss_torch.candidates import gathering

from ..helpers import QUIET
from ..oracles import design, names, run, system


@pytest.mark.parametrize("plant", PLANTS)
def test_a_plants_own_terms_are_found_among_all_functions(plant):
    data = simulated(plant, 0)
    assert names(MetaMSS(3, 3, functions=EVERY, **QUIET).fit(*data).terms_) == PLANTS[plant][0]


@pytest.mark.parametrize("plant", ["quadratic drag", "pendulum"])
def test_they_are_found_through_a_noisy_sensor(plant):
    search = MetaMSS(functions=EVERY, **QUIET).fit(*simulated(plant, 0, on_sensor=True))
    assert names(search.terms_) == PLANTS[plant][0]


@pytest.mark.parametrize("name", ["S1", "S3"])
def test_a_polynomial_system_takes_no_function(name):
    X, y, truth = datasets.make_system(name, random_state=0)
    assert set(MetaMSS(4, 4, degree=3, functions=EVERY, **QUIET).fit(X, y).terms_) == set(
        truth.terms
    )


def test_knots_are_found_and_beat_a_polynomial():
    rng = np.random.default_rng(0)
    (x, y, _), (new, _, truth) = (
        plants.measured(plants.dead_zone_actuator, rng, 1500) for _ in "ab"
    )
    kinked, smooth = (MetaMSS(degree=3, functions=f, **QUIET).fit(x, y) for f in ("hinge", None))
    knots = sorted(factor.shift for term in kinked.terms_ for factor in term.functions)
    np.testing.assert_allclose(knots, [-0.4, -0.4, 0.6, 0.6], atol=0.03)
    errors = [diagnostics.rmse(truth, s.simulate(new, truth[:5])) for s in (kinked, smooth)]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (37.5, 0), (1.8, 459.67)])
def test_scales_and_knots_follow_the_units(gain, offset):
    truth = {"1": 0.5, "y(k-1)": 0.6, "tanh(2.7*(x1(k-1)-0.3))": 0.5, "hinge(x1(k-2)-0.2)": -0.7}
    X, y = system(truth)
    search = MetaMSS(functions=["tanh", "hinge"], **QUIET)
    expected = search.fit(X, y).simulate(X, y[:2])
    found = search.fit(gain * X + offset, y / gain).simulate(gain * X + offset, y[:2] / gain)
    np.testing.assert_allclose(found * gain, expected, atol=1e-3)
    (tanh,) = (f for term in search.terms_ for f in term.functions if f.function == "tanh")
    assert (tanh.scale * gain, (tanh.shift - offset) / gain) == pytest.approx((2.7, 0.3), rel=0.02)


def test_a_function_whose_first_guess_is_poor_is_still_found():
    truth = {"y(k-1)": 0.7, "y(k-1)*abs(y(k-1))": -0.3, "tanh(3*(x1(k-1)-0.2))": 1}
    terms = MetaMSS(functions="auto", **QUIET).fit(*system(truth, 400, 0.02)).terms_
    assert [f.function for term in terms for f in term.functions] == ["tanh", "abs"]


def test_a_function_keeps_its_own_zero_when_the_search_is_centred():
    x = np.random.default_rng(0).uniform(4, 9, 800)
    truth = {"y(k-1)": 0.5, "sqrt(x1(k-1))": 4.0}
    search = MetaMSS(functions=["sqrt"], **QUIET).fit(*system(truth, 800, 1e-3, x1=x))
    assert names(search.terms_) == set(truth)


def test_a_product_with_another_signal_is_found():
    rng = np.random.default_rng(0)
    truth = {"y(k-1)": 0.6, "x1(k-1)": 0.5, "x2(k-2)*abs(y(k-1)-y(k-2))": 0.5}
    X, y = system(truth, x1=rng.uniform(-1, 1, 500), x2=rng.uniform(-1, 1, 500))
    assert names(MetaMSS(4, 4, functions=EVERY, **QUIET).fit(X, y).terms_) == set(truth)


def test_the_dictionary_does_not_hold_every_product(monkeypatch):
    sizes, candidates = [], gathering._offered

    def counted(records, request, *rest):
        sizes.append(request.count)
        return candidates(records, request, *rest)

    monkeypatch.setattr(gathering, "_offered", counted)
    X, y, _ = datasets.make_system("S2", random_state=0)
    MetaMSS(4, 4, degree=3, functions=EVERY, **QUIET).fit(X, y)
    assert 165 < max(sizes) < 500


def test_several_outputs_take_functions_of_each_other():
    truth = {
        "y1": {"y1(k-1)": 0.5, "x1(k-1)": 0.8, "abs(y2(k-1))": -0.4},
        "y2": {"y2(k-1)": 0.4, "sign(y1(k-1)-y1(k-2))": 0.2, "x1(k-2)": 0.5},
    }
    rng = np.random.default_rng(0)
    signals = {"x1": rng.uniform(-1, 1, 600), "y1": np.zeros(600), "y2": np.zeros(600)}
    frame = pd.DataFrame(run(truth, signals, 2, {o: 0.01 * rng.normal(size=600) for o in truth}))
    search = MetaMSS(functions={"y1": "sign", "y2": ["abs"]}, **QUIET)
    found = search.fit(frame[["x1"]], frame[list(truth)]).terms_
    assert [*map(names, found)] == [*map(set, truth.values())]


def test_gaps_and_record_ends_are_not_read_by_a_difference():
    x, y = simulated("Coulomb friction", 0)
    y[300] = np.nan
    x, y = np.r_[x[500:], x[:500]], np.r_[y[500:], y[:500]]
    with pytest.warns(UserWarning, match="touch a NaN"):
        search = MetaMSS(functions=["sign"], **QUIET).fit(x, y, [500, 500])
    assert names(search.terms_) == PLANTS["Coulomb friction"][0]


def test_include_keeps_a_term_as_written_and_exclude_bars_every_scale():
    data = simulated("pendulum", 0)
    forced = MetaMSS(functions=["sin"], include=["sin(1.1*y(k-1))"], **QUIET).fit(*data)
    assert "sin(1.1*y(k-1))" in names(forced.terms_)
    barred = MetaMSS(functions=["sin"], exclude=["sin(y(k-1))"], **QUIET).fit(*data)
    alone = [
        term.factors[0][:3] for model in barred.front_ for term in model.terms if term.degree == 1
    ]
    assert ("y", 1, "sin") not in alone


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"functions": ["tan"]}, "'tan', which is not among"),
        ({"functions": [np.tanh]}, "one more column"),
        ({"functions": 3}, "must be a list of names"),
        ({"functions": {"z": ["abs"]}}, r"functions names \['z'\]"),
        ({"include": ["abs(y(k-1))"]}, "functions does not list 'abs' for 'y'"),
        ({"functions": "sign", "include": ["sign(y(k-2)-y(k-3))"]}, "lag 3 of 'y'"),
        ({"functions": "log", "include": ["log(y(k-1))"]}, "has no finite value at sample"),
        ({"functions": "exp", "include": ["exp(400*x1(k-1))"]}, "too large"),
        ({"functions": "abs", "xlag": 700, "degree": 1}, "the limit is 600"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        MetaMSS(**arguments).fit(*simulated("pendulum", 0))


def test_a_checkpoint_knows_its_functions(tmp_path):
    data, options = simulated("draining tank", 0), {"checkpoint": tmp_path / "c.json", **QUIET}
    first, again = (MetaMSS(functions=["sqrt"], **options).fit(*data) for _ in range(2))
    assert repr(first.model_) == repr(again.model_)
    with pytest.raises(ValueError, match="functions was"):
        MetaMSS(**options).fit(*data)


@pytest.mark.parametrize(
    "search",
    [MetaMSSClassifier(1, 3, functions=EVERY, **QUIET), MetaMSSClassifierCV(3, ylag=1, **QUIET)],
    ids=["plain", "tuned"],
)
def test_a_classifier_takes_functions_of_its_inputs(search, tmp_path):
    rng = np.random.default_rng(0)
    x, truth = rng.normal(size=3000), ["x1(k-3)", "sign(x1(k-1)-x1(k-2))"]
    y = np.r_[[0] * 3, design(truth, {"x1": x}, range(3, 3000)) @ [1, 2]] > rng.logistic(size=3000)
    search.fit(x, y).model_.save(tmp_path / "model.json")
    assert search.terms_ == [*map(Term.parse, truth)]
    odds = design(truth, {"x1": x}, range(3, 3000)) @ search.coef_
    np.testing.assert_allclose(load(tmp_path / "model.json").decision_function(x)[3:], odds)


def test_the_tuned_search_keeps_functions_that_pay():
    rng = np.random.default_rng(0)
    x, y, _ = plants.measured(functions.saturating_actuator, rng, 1000)
    search = MetaMSSCV(4, filters=None, **QUIET).fit(x, y)
    errors = search.cv_results_["validation_error"]
    assert search.best_params_["functions"] == EVERY
    assert errors[0] < errors[1:].min() / 2
    assert diagnostics.rrse(y, search.ensemble_.simulate(x, y[:5])) < 0.03
    # It has other random numbers, and some end at a tanh in place of the two hinges.
    plain = MetaMSS(**search.best_params_, n_restarts=4, **QUIET).fit(x, y)
    assert plain.model_.error == pytest.approx(search.model_.error, rel=0.1)


@pytest.mark.slow
def test_functions_that_lose_leave_the_polynomial_searches_as_they_were():
    x, y, _ = plants.measured(plants.three_light_modes, np.random.default_rng(0), 600)
    tried, plain = (
        MetaMSSCV(8, functions=f, filters=None, **QUIET).fit(x, y) for f in ("auto", None)
    )
    # The losers still vote, which can tip the choice between two nearly equal polynomials.
    assert not tried.best_params_["functions"]
    assert tried.model_.error == pytest.approx(plain.model_.error, rel=0.05)
    assert all(term.linear for term in tried.terms_)
    errors = [set(fitted.cv_results_["validation_error"]) for fitted in (plain, tried)]
    assert errors[0] < errors[1]
    (row,) = (i for i, params in enumerate(tried.cv_results_["params"]) if params["functions"])
    assert np.isfinite(tried.cv_results_["validation_error"][row])
