"""The estimators that choose their own lags and degree."""

import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks import cases, classification, plants
from benchmarks.other_device import other_device
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSClassifierCV, MetaMSSCV, Term, datasets
from metamss_torch.candidates.feedback import answering_inputs
from metamss_torch.candidates.reach import reach_of
from metamss_torch.records import Records, read_table
from metamss_torch.selection import population

from ..helpers import QUIET, slow
from .test_regressor import WAIVERS

# For tests of the lags alone, which functions and states would make twice as long.
PLAIN = {"functions": None, "filters": None, **QUIET}


def texts(search):
    return set(map(str, search.terms_))


def records_of(X, y, lengths=None):
    return Records.join(read_table(X, "X"), read_table(y, "y"), lengths)


@pytest.fixture(scope="module")
def sensor():
    return plants.measured(plants.saturating_sensor, np.random.default_rng(0), 600)[:2]


@pytest.fixture(scope="module")
def tuned(sensor):
    return MetaMSSCV(4, **QUIET).fit(*sensor)


def _without_max_iter(estimator, **settings):
    return BaseEstimator.set_params(estimator, **settings | {"max_iter": None})


@pytest.mark.filterwarnings("ignore::UserWarning:.*estimator_checks")
@pytest.mark.filterwarnings("ignore::metamss_torch.ExtrapolationWarning")  # its y is a bare cycle
@parametrize_with_checks(
    [
        MetaMSSCV(1, 1, filters=None, cv=2, verbose=False),
        MetaMSSClassifierCV(1, 1, cv=2, p_value=0.2, **PLAIN),
    ],
    expected_failed_checks=lambda _: WAIVERS,
)
def test_scikit_learn_conventions(estimator, check, monkeypatch):
    if check.func.__name__ == "check_class_weight_classifiers":
        # It asks for 1,000 generations, which in every fold take minutes.
        monkeypatch.setattr(type(estimator), "set_params", _without_max_iter)
    check(estimator)


@pytest.mark.parametrize("name", ["S1", slow("S3"), slow("S6")])
def test_the_papers_systems_are_recovered_at_the_defaults(name):
    X, y, truth = datasets.make_system(name, random_state=1)
    search = MetaMSSCV(**QUIET).fit(X, y)
    assert search.terms_ == truth.terms
    assert [search.term_frequencies_[term] for term in truth.terms[:2]] == [1, 1]
    assert MetaMSS(**search.best_params_, **QUIET).fit(X, y).terms_ == truth.terms


@pytest.mark.parametrize(
    "case",
    [cases.long_dead_time, slow(cases.spread_lags), slow(cases.thirty_inputs), cases.feedthrough],
)
def test_lags_are_found_without_a_large_dictionary(case):
    X, y, terms = case(np.random.default_rng(0))
    search = MetaMSSCV(**QUIET).fit(X, y)
    assert texts(search) == set(terms)
    assert search.cv_results_["n_candidates"].max() <= 700


@pytest.mark.slow
def test_settings_without_a_weak_distant_lag_do_not_outvote_it():
    X, y = cases.weak_echo(np.random.default_rng(301), 13)
    search = MetaMSSCV(random_state=301, verbose=False).fit(X, y)
    assert texts(search) == {"y(k-1)", "y(k-13)", "x1(k-1)"}


def test_no_lag_is_longer_than_max_lag_and_no_degree_higher():
    X, y, _ = cases.spread_lags(np.random.default_rng(0))
    search = MetaMSSCV(25, 1, filters=None, **QUIET).fit(X, y)
    terms = [term for model in search.ensemble_.models for term in model.terms]
    assert Term.parse("y(k-24)") in search.terms_
    assert max(t.max_lag for t in terms) <= 25
    assert max(t.degree for t in terms) == 1


def test_a_dead_time_is_found_through_gaps_and_across_records():
    X, y, terms = cases.long_dead_time(np.random.default_rng(1), 2000)
    y[::150] = np.nan
    with pytest.warns(UserWarning, match="touch a NaN") as caught:
        search = MetaMSSCV(**PLAIN).fit(X, y, [900, 1100])
    assert (texts(search), len(caught)) == (set(terms), 1)


def test_a_controllers_answer_is_not_taken_for_the_plant():
    u, y, terms = cases.under_control(np.random.default_rng(0))
    assert "x1(k)" in texts(MetaMSS(2, range(3), degree=1, **QUIET).fit(u, y))
    with pytest.warns(UserWarning, match="'x1' seems to answer 'y'"):
        assert texts(MetaMSSCV(**QUIET).fit(u, y)) == set(terms)
    assert "x1(k)" in texts(MetaMSSCV(3, include=["x1(k)"], **PLAIN).fit(u, y))


@pytest.mark.parametrize("seed", range(5))
def test_feedback_is_told_from_feedthrough_with_smooth_inputs(seed):
    rng = np.random.default_rng(seed)
    u, y, _ = cases.under_control(rng, gain=0.05, dead_time=20)
    assert answering_inputs(records_of(u, y)) == {"x1": "y"}
    x = plants.smooth_noise(rng, 1000, 0.1) + 0.2 * rng.normal(size=1000)
    assert answering_inputs(records_of(x, 2 * x + 0.005 * rng.normal(size=1000))) == {}


@pytest.mark.parametrize("hold", [1, 10])
@pytest.mark.parametrize("direct", [0.5, -0.5])
def test_an_open_loop_keeps_its_lag_0(hold, direct):
    rng = np.random.default_rng(0)
    x = plants.steps(rng, 1000, hold)
    y = direct * x + np.roll(x, 1) + 0.05 * rng.normal(size=1000)
    assert answering_inputs(records_of(x, y)) == {}


def test_the_reach_keeps_most_rows_and_a_steps_beginning():
    noise = np.random.default_rng(0).normal(size=(2, 600))
    assert reach_of(records_of(*noise), None) == 119
    assert reach_of(records_of(*noise), 7) == 7
    assert reach_of(records_of(*noise, [100] * 6), 90) == 33
    step = np.arange(600) >= 20
    assert reach_of(records_of(step, step + noise[1] / 100), None) == 10
    assert reach_of(records_of(step, (np.arange(600) >= 50) + noise[1] / 100), None) == 40


@pytest.mark.filterwarnings("ignore:'x2' is left out")
@pytest.mark.parametrize(
    "odd", [np.full(1000, 20.3), np.arange(1000) < 5, np.r_[np.ones(20), np.full(980, np.nan)]]
)
def test_an_odd_input_does_not_hide_a_dead_time(odd):
    X, y, terms = cases.long_dead_time(np.random.default_rng(0))
    assert texts(MetaMSSCV(**PLAIN).fit(np.c_[X, odd], y + 30 * 0.8 ** np.arange(1000))) >= {
        *terms
    } - {"x1(k-61)^2"}


def test_gappy_inputs_are_named(s4):
    X, y, _ = s4
    with pytest.warns(UserWarning, match="'x2' is left out: its gaps"):
        MetaMSSCV(3, **QUIET).fit(np.c_[X, np.full(500, np.nan)], y)
    with pytest.raises(ValueError, match="of which 'x1' has most"):
        MetaMSSCV(3, **QUIET).fit(np.where(np.arange(500) < 3, X[:, 0], np.nan), y)


@pytest.mark.slow
def test_a_step_test_is_as_good_at_the_defaults():
    rng = np.random.default_rng(0)
    search = MetaMSSCV(**QUIET).fit(*cases.heater_step_test(rng))
    assert cases.error_on_new_steps(search.model_, rng, rest=60) < 0.3


def test_a_state_with_an_unknown_start_does_not_replace_a_step_tests_second_pole():
    rng = np.random.default_rng(106)
    search = MetaMSSCV(random_state=106, verbose=False).fit(*cases.heater_step_test(rng))
    assert any(model.states for model in search.ensemble_.models)
    assert not search.model_.states
    assert cases.error_on_new_steps(search.model_, rng, rest=100) < 0.3


def test_the_results_list_every_setting_with_the_chosen_first(tuned, sensor):
    results = pd.DataFrame(tuned.cv_results_)
    assert results.params[0] == tuned.best_params_
    assert results.n_terms[0] == len(tuned.terms_)
    assert results.validation_error[0] == pytest.approx(
        tuned.model_.validation_error / sensor[1].std()
    )
    linear = [params["degree"] == 1 for params in results.params] & ~results.dense.to_numpy()
    assert results.validation_error[linear].min() > 2 * results.validation_error[0]
    assert results.validation_error.notna().all()


def test_the_choice_beats_a_guess_on_new_data(tuned, sensor):
    x, _, clean = plants.measured(plants.saturating_sensor, np.random.default_rng(1), 1000)
    guess = MetaMSS(**QUIET).fit(*sensor)
    errors = [np.std(m.simulate(x, clean[:4]) - clean) for m in (guess, tuned, tuned.ensemble_)]
    assert max(errors[1:]) < errors[0] / 2


@pytest.mark.slow
def test_a_cosine_that_fits_a_little_better_does_not_replace_a_square():
    X, y, truth = datasets.make_system("S4", random_state=302)
    search = MetaMSSCV(**QUIET | {"random_state": 302}).fit(X, y)
    assert any("cos" in str(model) for model in search.ensemble_.models)
    assert search.terms_ == truth.terms


def test_constraints_hold_in_every_model(s4):
    keep, drop = "x1(k-7)", "x1(k-2)^2"
    search = MetaMSSCV(include=[keep], exclude=[drop, "y(k-9)^3"], max_terms=4, cv=3, **QUIET)
    search.fit(*s4[:2])
    for model in search.ensemble_.models:
        terms = set(map(str, model.terms))
        assert (keep in terms, drop in terms, len(terms) <= 4) == (True, False, True)
    assert drop not in texts(MetaMSS(**search.best_params_, **QUIET).fit(*s4[:2]))


def test_several_outputs_time_series_and_noise_terms():
    X, y = plants.coupled_record(np.random.default_rng(0), 500)
    search = MetaMSSCV(5, **QUIET).fit(X, y)
    assert [set(map(str, terms)) for terms in search.terms_] == [*map(set, plants.COUPLED.values())]
    assert MetaMSS(**search.best_params_, **QUIET).fit(X, y).terms_ == search.terms_
    assert len(search.term_frequencies_) == 2
    series = np.random.default_rng(0).normal(size=1500)
    for k in range(12, 1500):
        series[k] += 0.4 * series[k - 1] + 0.4 * series[k - 12]
    assert texts(MetaMSSCV(**PLAIN).fit(None, series)) == {"y(k-1)", "y(k-12)"}
    X, y, truth = datasets.make_system("S5", 2000, random_state=0)
    found = MetaMSSCV(4, elag=2, **PLAIN).fit(X, y)
    assert texts(found) == {*map(str, truth.terms), "e(k-1)", "x1(k-1)*e(k-2)"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_lag": 0}, "max_lag must be 'auto' or"),
        ({"max_lag": "long"}, "max_lag must be 'auto' or"),
        ({"max_degree": 0}, "max_degree must be"),
        ({"cv": 1}, "cv must be a whole number from 2"),
        ({"max_lag": 3, "include": ["y(k-4)"]}, "not a candidate"),
        ({"max_lag": 3, "elag": 4}, "past the max_lag"),
    ],
)
def test_bad_arguments_are_named(s4, settings, message):
    with pytest.raises(ValueError, match=message):
        MetaMSSCV(**settings).fit(*s4[:2])


def test_too_many_lagged_signals_are_refused():
    data = np.random.default_rng(0).normal(size=(400, 301))
    with pytest.raises(ValueError, match="too many to screen"):
        MetaMSSCV(100).fit(data[:, 1:], data[:, 0])


@pytest.mark.slow
def test_an_interrupted_search_resumes_to_the_same_result(tuned, sensor, tmp_path, at_step):
    search = clone(tuned).set_params(checkpoint=tmp_path / "c")
    steps = at_step(40, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        search.fit(*sensor)
    assert np.isfinite(search.ensemble_.simulate(sensor[0])).all()
    np.testing.assert_array_equal(search.fit(*sensor).coef_, tuned.coef_)
    done = next(steps)
    search.fit(*sensor)
    assert next(steps) == done + 1
    with pytest.raises(ValueError, match="cv was 4, not 3"):
        search.set_params(cv=3).fit(*sensor)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*reached its limit")
@pytest.mark.parametrize("kind", [MetaMSSCV, MetaMSSClassifierCV])
def test_max_time_ends_the_search_with_a_usable_result(kind, sensor, capsys):
    x, y = sensor[0], sensor[1] > 0
    with pytest.warns(ConvergenceWarning, match="max_time"):
        search = kind(max_time=1e-9, verbose=True).fit(x, y)
    assert len(search.ensemble_.predict(x)) == len(x)
    if kind is MetaMSSCV:
        assert np.isfinite(search.ensemble_.predict(x, y, interval=0.9)).all()
    assert np.isnan(search.cv_results_["validation_error"][1:]).all()
    assert "Meta-MSS" in capsys.readouterr().err


def test_a_search_that_ends_after_one_setting_has_tried_the_screened_one(monkeypatch):
    def interrupting(task, searches, context):
        found = search_settings(task, searches, context)
        context.stop.interrupted = True
        return found

    search_settings, (x, e) = (
        population.search_settings,
        np.random.default_rng(0).uniform(-1, 1, (2, 600)),
    )
    monkeypatch.setattr(population, "search_settings", interrupting)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        search = MetaMSSCV(max_time=1e6, **QUIET).fit(x, np.roll(x, 3) ** 2 + 0.05 * e)
    assert texts(search) == {"x1(k-3)^2"}
    assert np.isfinite(search.cv_results_["validation_error"]).sum() == 1


@pytest.mark.slow
def test_a_fit_on_another_device_mixes_no_tensors(s4, sensor):
    labelled = classification.simulated("C1", 400, np.random.default_rng(0))[:2]
    for search, data in (
        (MetaMSSCV(3, cv=2, **PLAIN), s4[:2]),
        (MetaMSSCV(2, 2, cv=2, **QUIET), sensor),
        (MetaMSSClassifierCV(2, 2, filters=None, cv=2, **QUIET), labelled),
    ):
        expected = clone(search).set_params(device="cpu").fit(*data)
        with other_device() as mode:
            search.fit(*data)
        assert search.terms_ == expected.terms_
        assert "_greedy" in {code.co_name for code in mode.callers}


def test_a_pickle_holds_no_training_data(tuned, sensor):
    saved = pickle.dumps(tuned)
    assert sensor[1][100:104].tobytes() not in saved
    np.testing.assert_array_equal(
        pickle.loads(saved).ensemble_.simulate(sensor[0], interval=0.8),
        tuned.ensemble_.simulate(sensor[0], interval=0.8),
    )


def test_labels_are_explained_at_the_defaults():
    X, y, _ = classification.simulated("C2", 3000, np.random.default_rng(0))
    search = MetaMSSClassifierCV(**QUIET).fit(X, y)
    assert texts(search) == set(classification.SYSTEMS["C2"][1])
    assert MetaMSSClassifier(**search.best_params_, **QUIET).fit(X, y).terms_ == search.terms_
    assert search.cv_results_["validation_error"][0] == search.model_.validation_error
    assert all(search.term_frequencies_[term] == 1 for term in search.terms_)


@pytest.mark.slow
def test_three_classes_with_a_dead_time():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = np.array(["low", "mid", "high"])[
        np.digitize(np.roll(x, 35) + rng.normal(size=1500) / 4, [-1, 1])
    ]
    search = MetaMSSClassifierCV(**PLAIN).fit(x, y)
    assert min(search.score(x, y), np.mean(search.ensemble_.predict(x) == y)) > 0.85
