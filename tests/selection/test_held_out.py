"""Held-out errors, and the choices that rest on them."""

import numpy as np
import pytest
from scipy import signal

from benchmarks import cases, plants
from benchmarks.common import free_run_rmse
from metamss_torch import MetaMSSClassifier, NARXModel, baselines

from ..helpers import search
from ..oracles import names, rms, system

EQUATION = {"y(k-1)": 0.6, "x1(k-1)": 0.5, "x1(k-2)^2": 0.3}


def test_every_front_model_has_one_for_each_output():
    rng = np.random.default_rng(0)
    X, clean = plants.coupled_record(rng, 500, noise=0)
    found = search().fit(X, clean * [1, 100] + [0.05, 5] * rng.normal(size=clean.shape))
    np.testing.assert_allclose(found.model_.validation_error, [0.05, 5], rtol=0.1)
    assert {model.validation_error.shape for model in found.front_} == {(2,)}


def test_it_is_none_where_it_was_not_measured():
    X, y = system(EQUATION)
    searched = search().fit(X, y).model_
    others = [search(algorithm="published"), baselines.FROLS()]
    models = [other.fit(X, y).model_ for other in others]
    models += [NARXModel(EQUATION), searched.fit(X, y)]
    assert [model.validation_error for model in models] == [None] * 4


@pytest.mark.filterwarnings("ignore:No term explains", "ignore:On held-out", "ignore:.*judged by")
@pytest.mark.filterwarnings("ignore:.*too few to hold any out")
@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize("samples", [4, 7, 9, 13, 18, 30])
def test_very_short_records(samples, noise):
    X, y = system({"y(k-1)": 0.5, "x1(k-1)": 1.0}, samples, noise=0)
    found = search(1, 1).fit(X, y + noise * np.random.default_rng(0).normal(size=samples))
    assert np.isfinite(found.simulate(X, y[:1])).all()
    assert (found.model_.validation_error is None) == (samples < 9)
    if samples > 8 and not noise:
        assert names(found.terms_) == {"y(k-1)", "x1(k-1)"}


def test_a_winner_that_is_no_better_than_the_mean_comes_with_a_warning():
    rng = np.random.default_rng(0)
    x = plants.smooth_noise(rng, 400, 0.3)
    y = np.roll(x, 1) * np.repeat([3, -1, -1, 1], 100) + 0.1 * rng.normal(size=400)
    with pytest.warns(UserWarning, match="no better than its mean"):
        found = search(0, 1, include="x1(k-1)", degree=1).fit(x, y)
    assert found.model_.error < y.std() < found.model_.validation_error


@pytest.mark.filterwarnings("ignore:.*far outside its training range")
@pytest.mark.filterwarnings("ignore:.*pass baseline")
def test_drifting_inputs_are_not_used_to_explain_a_drifting_disturbance():
    def record(seed):
        rng = np.random.default_rng(seed)
        u = plants.steps(rng, 600, 20)
        walks = rng.normal(size=(600, 4)).cumsum(axis=0) / 20
        clean = signal.lfilter([0, 0.2], [1, -0.8], u)
        return np.c_[u, walks], clean, 0.1 * plants.smooth_noise(rng, 600, 0.02)

    errors = []
    for seed in range(5):
        (X, clean, drift), (X_new, y_new, _) = record(seed), record(seed + 10)
        found = search(limits=None).fit(X, clean + drift)
        errors.append(rms(found.simulate(X_new, y_new[:2]) - y_new) / y_new.std())
    assert np.median(errors) < 0.15


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_noisy_sensor_does_not_pass_for_noise_in_the_equation(seed):
    rng = np.random.default_rng(seed)
    x = plants.smooth_noise(rng, 800, 0.1)
    clean = signal.lfilter([0, 1], [1, -0.8], x)
    found = search(5, 5).fit(x, clean + 0.3 * clean.std() * rng.normal(size=800))
    assert "refined" in found.summary()
    assert rms(found.simulate(x, clean[:5]) - clean) < 0.05 * clean.std()


@pytest.mark.parametrize("seed", [101, 102])
def test_the_held_out_error_shows_a_model_that_runs_away_just_outside_its_range(seed):
    rng = np.random.default_rng([seed, 2500])
    (x, y, _), (new, _, clean) = (
        plants.measured(plants.motor_with_friction, rng, n) for n in (2500, 2000)
    )
    model = search(3, 3, degree=3).fit(x, y).model_
    assert model.validation_error > 10 * model.error or free_run_rmse(model, new, clean, 3) < 0.3


def test_a_slow_plant_with_equation_noise_is_still_recovered():
    equation = {"y(k-1)": 1.45, "y(k-2)": -0.475, "x1(k-1)": 1, "x1(k-2)^2": 0.3, "x1(k-3)": 0.15}
    x = plants.smooth_noise(np.random.default_rng(1), 1000, 0.3)
    assert names(search(4, 4).fit(*system(equation, 1000, 0.2, x1=x)).terms_) == set(equation)


@pytest.mark.parametrize("poles", [(1.0, 1.0), (1.05, 0.9)])
def test_plants_under_feedback_are_judged_by_prediction(poles):
    ratio, told = cases.closed_loop_ratio(0, poles=poles)
    assert told
    assert ratio < 1.3


@pytest.mark.filterwarnings("ignore:On held-out")
@pytest.mark.parametrize("size", [0.1, 0.3])
def test_a_stable_plant_with_a_smooth_disturbance_is_judged_by_a_free_run(size):
    for rng in map(np.random.default_rng, range(3)):
        u = plants.steps(rng, 1200, 20)
        y = signal.lfilter([0, 0.2], [1, -0.8], u) + size * plants.smooth_noise(rng, 1200, 0.02)
        assert search().fit(u, y).model_.validation_horizon is None


def test_an_integrator_that_a_free_run_follows_is_judged_by_that():
    rng = np.random.default_rng(0)
    train, (u, y) = (cases.closed_loop(rng, 2000, poles=(1.0, 0.8)) for _ in range(2))
    model = search(4, 4, degree=1).fit(*train).model_
    assert model.validation_horizon is None
    assert free_run_rmse(model, u, y, 4) < 0.1 * y.std()


def test_the_horizon_is_in_the_summary():
    u, y = cases.closed_loop(np.random.default_rng(0), 2000)
    with pytest.warns(UserWarning, match="integrates or is unstable.* up to 32 steps ahead"):
        found = search(4, 4, degree=1).fit(u, y)
    assert "judged by prediction up to 32 steps ahead" in " ".join(found.summary().split())
    assert found.model_.validation_error < rms((found.predict(u, y, 32) - y)[40:])


def test_a_classifier_that_does_not_hold_up_comes_with_a_warning():
    x = np.random.default_rng(0).normal(size=800)
    y = np.roll(x, 1) * np.repeat([1, -1, -1, 1], 200) > 0
    with pytest.warns(UserWarning, match="no better than the classes' frequencies"):
        MetaMSSClassifier(0, 1, degree=1, include=["x1(k-1)"], random_state=0).fit(x, y)


def test_a_class_that_lies_within_one_block_is_still_found():
    rng = np.random.default_rng(0)
    y = (np.arange(800) % 7 == 0) & (np.arange(800) < 180)
    x = np.roll(4.0 * y, -1) + rng.normal(size=800)
    assert "x1(k-1)" in names(MetaMSSClassifier(random_state=0).fit(x, y).terms_)


@pytest.mark.parametrize("seed", [2, 17])
def test_drifting_inputs_do_not_mislead_a_classifier(seed):
    ours, alone = cases.drifting_accuracy(seed)
    assert ours > alone - 0.015
