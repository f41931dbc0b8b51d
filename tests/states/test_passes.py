"""Searching for slow states and baselines."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from benchmarks import plants
from benchmarks.memory import lag, low_pass, unsigned_speed, wet_ground, with_drift, with_offsets
from metamss_torch import MetaMSS, MetaMSSClassifierCV, MetaMSSCV, NARXModel, load
from metamss_torch.diagnostics import rrse
from metamss_torch.fitting.levels import tracked_level
from metamss_torch.fitting.states import simulate_states
from metamss_torch.records import Records
from metamss_torch.records.limits import Limits
from metamss_torch.solvers.problem import Problem
from metamss_torch.solvers.refinement import TO_CONVERGENCE, refined
from metamss_torch.solvers.shooting import Shooting
from metamss_torch.terms.state import State

from ..helpers import QUIET, rng, search

SMALL = {"max_lag": 3, "max_degree": 2, "functions": None, **QUIET}


def level_by_a_plain_loop(errors, gain):
    level, count, levels = 0.0, 0, []
    for error in errors:
        if not np.isnan(error):
            count += 1
            level += max(gain, 1 / count) * (error - level)
        levels.append(level)
    return np.array(levels)


@given(st.integers(0, 99), st.floats(0, 1), st.integers(1, 40))
def test_a_level_matches_a_plain_loop(seed, gain, samples):
    errors = np.where(rng(seed).random(samples) < 0.3, np.nan, rng(seed).normal(size=samples))
    np.testing.assert_allclose(
        tracked_level(errors, gain), level_by_a_plain_loop(errors, gain), atol=1e-12
    )


@given(
    st.integers(0, 99), st.floats(0.1, 1e4), st.lists(st.integers(1, 20), min_size=1, max_size=3)
)
def test_a_state_matches_scipy_in_each_record(seed, time_constant, lengths):
    signals = rng(seed).normal(size=(2, sum(lengths)))
    records, mean = Records(signals, np.array(lengths), ("y",), ("x",)), signals[1].mean()
    parts = np.split(signals[1], np.cumsum(lengths)[:-1])
    expected = np.concatenate([low_pass(part - mean, time_constant) + mean for part in parts])
    (run,) = simulate_states(records, (State.low_pass("s", "x", time_constant),))
    np.testing.assert_allclose(run, expected, atol=1e-12)


@pytest.mark.parametrize("gain", [0.0, 0.6])
def test_refinement_against_a_level_matches_scipy(gain):
    u, y = with_drift(rng(), 200, 0.05 * gain)

    def errors(coef):
        run = signal.lfilter([coef[1]], [1, -coef[0]], u[:-1], zi=[coef[0] * y[0]])[0]
        levels, counts = level_by_a_plain_loop(y[1:] - run, gain), np.arange(2, 199)
        return ((y[1:] - run)[1:] - levels[:-1])[:-1] * np.sqrt(1 - 1 / counts)

    level = {"level": np.zeros((1, 200)), "level_gains": (gain,)}
    records = Records(np.array([y, u]), np.array([200]), ("y",), ("x1",), **level)
    shooting = Shooting.of([Problem(records, np.array([[1, 200]]), 1, Limits())])
    model = NARXModel({"y(k-1)": 0.8, "x1(k-1)": 0.3})._definition.equations
    with torch.inference_mode():
        batch, _ = refined(shooting, shooting.batch([model]), None, TO_CONVERGENCE[0], 1e-10)
    expected = optimize.least_squares(errors, [0.8, 0.3], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(batch.coef[0, 0], expected, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_an_offset_in_each_record_is_not_put_down_to_the_inputs(seed):
    data, (u, y) = with_offsets(rng(seed)), lag(rng(9), 1000, noise=0)
    model = search(baseline="record").fit(*data).model_
    assert rrse(y[10:] + 4, model.simulate(u, y[:10] + 4)[10:]) < 0.03
    noisy = y[:200] + 4 + 0.03 * rng().normal(size=200)
    assert rrse(y[200:] + 4, model.simulate(u, noisy, fit_start=True)[200:]) < 0.03
    assert model.error == pytest.approx(0.03, rel=0.1)
    with pytest.warns(UserWarning, match="a zero cancels.*baseline='record'"):
        search().fit(*data)


@pytest.mark.parametrize("seed", range(3))
def test_offsets_under_a_skewed_input_give_no_integrator_and_no_floor(seed):
    u = rng(seed).exponential(1, 1200) ** 2 + 1
    y = signal.lfilter([0, 0.4], [1, -0.6], u) + np.repeat([0, 2, -1], 400)
    y += 0.01 * rng(9).normal(size=1200)
    model = search(baseline="record").fit(u, y, [400] * 3).model_
    assert {*map(str, model.terms)} - {"1"} == {"y(k-1)", "x1(k-1)"}
    assert not model.limits


def test_an_integrator_beside_a_state_suggests_a_baseline():
    (rain, y), other = wet_ground(rng(), 1300, noise=0.01), rng(1).normal(size=1300)
    y += signal.lfilter([0, 0.12], [1, -0.6], other) + 2 * (np.arange(1300) >= 900)
    with pytest.warns(UserWarning, match="a zero cancels"):
        assert search(filters={"x1": 50}).fit(np.c_[rain, other][500:], y[500:], [400] * 2).terms_


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_is_not_put_down_to_the_inputs(seed):
    data, (u, y) = with_drift(rng(seed)), lag(rng(9), 1000, noise=0)
    run = search(baseline="drift").fit(*data).simulate(u, y[:10])
    assert np.std(run - y) < 0.08 * y.std()
    with pytest.warns(UserWarning, match="baseline='drift'"):
        search().fit(*data)


def test_a_drifting_level_is_followed_and_its_interval_grows():
    fitted, (u, y) = search(baseline="drift").fit(*with_drift(rng())), with_drift(rng(1))
    # Ten steps of the walk, and the noise of two readings.
    assert np.std((fitted.predict(u, y + 9, 10) - y - 9)[100:]) < 1.2 * np.hypot(0.16, 0.04)
    run = fitted.forecast(200, u[:200], interval=0.9)
    width = run.upper - run.lower
    assert width[-1] > 5 * width[0]


def test_too_few_samples_for_a_level_get_a_warning():
    fitted, (u, y) = search(baseline="record").fit(*with_offsets(rng())), lag(rng(1), 100)
    with pytest.warns(UserWarning, match="level is largely a guess"):
        fitted.simulate(u, y[: fitted.max_lag_])
    assert fitted.score(u, y + 5) > 0.97


@pytest.mark.parametrize("estimator", [search(filters="auto"), MetaMSSCV(**SMALL)])
def test_a_flow_gets_one_state_near_fifty_days(estimator):
    model = estimator.fit(*wet_ground(rng())).model_
    assert [*map(str, model.terms)] == ["y(k-1)", "x1(k-1)*x1_slow(k-1)"]
    assert model.states["x1_slow"].time_constant == pytest.approx(50, rel=0.05)
    rain, y = wet_ground(rng(2), noise=0)
    assert rrse(y[10:], model.simulate(rain, y[:10])[10:]) < 0.03


@pytest.mark.parametrize("estimator", [search(filters="auto"), MetaMSSCV(**SMALL)])
def test_a_plant_without_slow_memory_gets_no_state(estimator):
    model = estimator.fit(*lag(rng(), 600)).model_
    assert ([*map(str, model.terms)], model.states) == (["y(k-1)", "x1(k-1)"], {})


def test_a_state_grows_into_a_speed_that_the_sensor_hides():
    (x, y, _), (new, _, truth) = (plants.measured(unsigned_speed, rng(i), 1200) for i in (0, 1))
    model = search(functions=["abs"], filters="auto").fit(x, y).model_
    assert "abs(x1_slow(k-1))" in map(str, model.terms)
    assert model.states["x1_slow"].time_constant == pytest.approx(-1 / np.log(0.9), rel=0.1)
    assert rrse(truth[50:], model.simulate(new, truth[:10])[50:]) < 0.02


def test_a_state_that_is_read_only_by_its_sign_still_follows_its_input(tmp_path):
    """No small change to such a state moves the output, so all its terms look idle."""
    draws = rng(1)
    x = signal.lfilter([0.3], [1, -0.9], draws.normal(size=400))
    friction = np.sign(np.roll(signal.lfilter([0.3], [1, -0.7], x), 1))
    y = friction + 0.3 * x + 0.05 * draws.normal(size=400)
    ensemble = MetaMSSCV(2, 1, functions=["sign"], cv=2, **QUIET).fit(x, y).ensemble_
    states = [state for model in ensemble.models for state in model.states.values()]
    assert states
    assert all("x1" in state.equation.signals for state in states)
    ensemble.save(tmp_path / "m")
    np.testing.assert_array_equal(load(tmp_path / "m").simulate(x), ensemble.simulate(x))


def test_listed_time_constants_stay_without_refinement():
    rain, y = wet_ground(rng())
    frame = pd.DataFrame({"rain": rain, "rain_slow": rng().normal(size=len(y))})
    model = search(filters={"rain": 45}, refine=False).fit(frame, y).model_
    assert {n: s.time_constant for n, s in model.states.items()} == {"rain_slow2": 45}
    assert model.inputs == ("rain", "rain_slow")


def test_states_run_through_gaps_in_the_training_data():
    rain, y = wet_ground(rng())
    y[300:340], rain[800:802] = np.nan, np.nan
    with pytest.warns(UserWarning, match="NaN"):
        model = search(filters={"x1": [20, 100]}).fit(rain, y, [1000, 500]).model_
    assert min(abs(state.time_constant - 50) for state in model.states.values()) < 5


def test_the_tuned_classifier_keeps_a_state_that_the_folds_like():
    x = rng().normal(size=1500)
    labels = np.roll(40 * low_pass(x, 40), 1) > rng(1).logistic(size=1500)
    fitted = MetaMSSClassifierCV(2, 1, functions=None, **QUIET).fit(x, labels)
    assert fitted.model_.states
    assert np.mean(fitted.ensemble_.predict(x) == labels) > 0.85


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filters": [10]}, "filters must be None, 'auto', or a dict"),
        ({"filters": {"y": 10}}, r"filters names \['y'\], but the inputs are \['x1'\]"),
        ({"filters": {"x1": [0]}}, "time constants in samples"),
        ({"filters": {"x1": np.nan}}, "time constants in samples"),
        ({"filters": {"x1": "10"}}, "time constants in samples"),
        ({"filters": "auto", "include": ["x1_slow(k-1)"]}, "not a candidate"),
        ({"baseline": "offset"}, "baseline must be one of"),
        ({"baseline": "drift", "limits": {"y": (0, None)}}, "its level is not known"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MetaMSS(**arguments).fit(*lag(rng(), 100))


def test_a_checkpoint_resumes_a_search_with_states_and_knows_them(tmp_path):
    data, path = wet_ground(rng(), 600), tmp_path / "search.json"
    first, second = (search(filters={"x1": 30}, checkpoint=path).fit(*data) for _ in range(2))
    assert str(first.model_) == str(second.model_)
    for other in ({"filters": {"x1": 40}}, {"filters": {"x1": 30}, "baseline": "drift"}):
        with pytest.raises(ValueError, match="another search"):
            search(**other, checkpoint=path).fit(*data)
