"""Bad readings are left out and named, and the plant's own are not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from benchmarks import alarms, logs, sensors
from metamss_torch import MetaMSSClassifier, MetaMSSCV, NARXModel, datasets, plots
from metamss_torch.outliers.faults import Fault

from ..helpers import rng, search
from ..oracles import names
from ..plots.test_plots import drawn


def left_out(X, y, estimator=None, **more):
    """The rows that a fit marks, and its one warning."""
    estimator = estimator or search()
    with pytest.warns(UserWarning, match="cannot have produced") as caught:
        estimator.fit(X, y, **more)
    assert len(caught) == 1
    return np.flatnonzero(estimator.outliers_).tolist(), str(caught[0].message)


def clean():
    u = logs.steps(rng())
    return u, logs.sensed(rng(1), logs.plant(u))


@pytest.mark.parametrize("fault", logs.FAULTS)
def test_a_fault_is_left_out_and_the_plant_is_found(fault):
    u, y, rows = logs.FAULTS[fault](rng())
    before, found = np.array([u, y]), search()
    marked, message = left_out(u, y, found)
    assert set(rows) <= set(marked)
    assert len(marked) <= len(rows) + 10 * ("u frozen" in fault)  # the step that it froze in
    habit = "held" in fault or "interpolated" in fault
    assert ("is no measurement: blank" if habit else f" {marked[0]}") in message
    assert names(found.terms_) == logs.TERMS
    assert logs.new_error(found.model_) < 0.03
    np.testing.assert_array_equal([u, y], before)


@pytest.mark.filterwarnings("ignore:.*reached its limit", "ignore:On held-out")
@pytest.mark.parametrize("kind", logs.CLEAN)
def test_the_plants_own_readings_stay(kind):
    u, y = logs.CLEAN[kind](rng())
    found, kept = search().fit(u, y), search(outliers="keep").fit(u, y)
    assert found.outliers_.tolist() == kept.outliers_.tolist() == [False] * len(y)
    assert found.terms_ == kept.terms_
    np.testing.assert_array_equal(found.coef_, kept.coef_)


@given(
    row=st.integers(0, 999),
    power=st.floats(1, 300),
    sign=st.sampled_from([-1, 1]),
    unit=st.sampled_from([1e-6, 1, 1e4]),
)
def test_one_wild_value_is_found_anywhere_in_any_units(row, power, sign, unit):
    u, y = clean()
    y[row] += sign * 10**power
    assert left_out(u * unit, (y + 50) * unit)[0] == [row]


def test_the_model_is_that_of_the_same_log_with_gaps():
    u, y, rows = logs.FAULTS["ten spikes of ±10 in y"](rng())
    found = search()
    assert ", ".join(map(str, rows)) in left_out(u, y, found)[1]
    assert logs.new_error(logs.fitted(u, y, outliers="keep").model_) > 0.03
    assert logs.new_error(found.model_) < 0.005
    y[rows] = np.nan
    np.testing.assert_array_equal(found.coef_, logs.fitted(u, y).coef_)


def test_each_signal_is_named_in_a_log_of_several_records():
    (u, y), other = clean(), rng(2).normal(size=1000)
    X = pd.DataFrame({"flow": u, "idle": other})
    Y = pd.DataFrame(
        {"level": y, "heat": signal.lfilter([0, 1], [1, -0.5], u) + 0.02 * other[::-1]}
    )
    X.loc[100, "flow"], X.loc[300, "idle"], Y.loc[700, "heat"] = 32767, -9999, -99
    X, Y = (pd.concat([frame, frame[:60]], ignore_index=True) for frame in (X, Y))
    rows, message = left_out(X, Y, lengths=[1000, 60])
    assert rows == [100, 300, 700]
    for name, row in zip(("flow", "idle", "heat"), rows, strict=True):
        assert f"{name!r} has outliers at row {row}" in message


@pytest.mark.slow
def test_periodic_spikes_are_errors_but_a_series_seasons_are_not():
    u, y = clean()
    y[50::100] += 10
    assert left_out(u, y, MetaMSSCV(functions=None, random_state=0))[0] == [*range(50, 1000, 100)]
    seasons = 3.0 * (np.arange(600) % 12 == 0) + 0.1 * rng().normal(size=600)
    assert not search(12, degree=1).fit(None, seasons).outliers_.any()
    seasons[305] = -9999
    assert left_out(None, seasons, search(12, degree=1))[0] == [305]


@pytest.mark.parametrize("whole", [int, np.int64])
def test_seasons_past_max_lag_are_errors_whatever_its_integer_type(whole):
    y = signal.lfilter([1], [1, -0.8], 0.1 * rng().normal(size=1200))
    y[50::100] += 3
    tuned = MetaMSSCV(whole(4), 1, functions=None, random_state=0)
    assert left_out(None, y, tuned)[0] == [*range(50, 1200, 100)]


def test_a_code_among_laboratory_samples():
    u, y, _ = logs.SPARSE(rng())
    y[500], found = -9999, search()
    with pytest.warns(UserWarning, match="at row 500|measurement of 'y' in 199"):
        found.fit(u, y)
    assert names(found.terms_) == logs.TERMS


def test_a_code_on_the_row_where_an_input_switches():
    u, y = clean()
    y[500] = 100
    assert left_out(np.c_[u, np.arange(1000) >= 500], y)[0] == [500]


@pytest.mark.parametrize("where", ["start", "peak", "end"])
def test_a_sensor_that_freezes_anywhere(where):
    u, y = clean()
    first = {"start": 0, "peak": int(y[:800].argmax()), "end": 850}[where]
    y[first : first + 150] = y[first]
    assert left_out(u, y)[0][-149:] == [*range(first + 1, first + 150)]


def test_a_model_with_given_terms_looks_too():
    u, y, (row,) = logs.FAULTS["one value of -9999 in y"](rng())
    model = NARXModel(sorted(logs.TERMS))
    assert left_out(u, y, model, refine=True)[0] == [row]
    assert logs.new_error(model) < 0.03


@pytest.mark.filterwarnings("ignore:No term explains", "ignore:On held-out")
@pytest.mark.parametrize("phase", [0, 3])
def test_values_that_are_held_as_long_as_the_inputs_steps(phase):
    u, y = clean()
    rows = np.arange(1000)
    assert "blank the repeats" in left_out(u, y[(rows - (rows - phase) % 10).clip(0)])[1]


def test_values_that_are_held_for_uneven_times():
    u, y = clean()
    held = pd.Series(y).where(rng().random(1000) < 0.2).ffill().bfill()
    found = search()
    assert "blank the repeats" in left_out(u, held, found)[1]
    assert logs.new_error(found.model_) < 0.03


@pytest.mark.parametrize("settings", [{"outliers": "keep"}, {"refine": False}])
def test_held_values_that_stay_get_a_warning(settings):
    u, y, _ = logs.FAULTS["y held for five samples"](rng())
    with pytest.warns(UserWarning, match="are fitted.*blank the repeats"):
        assert not search(**settings).fit(u, y).outliers_.any()


def test_a_plant_without_memory_or_noise_is_not_taken_for_held():
    u = logs.steps(rng())
    for y in (np.roll(u, 1) ** 2, np.roll(u, 1) + np.roll(u, 2) ** 2):
        assert not search().fit(np.c_[u, rng().normal(size=1000)], y).outliers_.any()


@pytest.mark.parametrize("digits", [2, 4, 15])
@pytest.mark.parametrize("period", [3, 20, -12])
def test_interpolated_outputs_fit_as_if_those_rows_were_blank(period, digits):
    u, y = clean()
    logged = sensors.interpolated(period)(rng(2), u, y)[1]
    found = search()
    marked, message = left_out(u, logged.round(digits), found)
    assert "'y' is interpolated between measurements" in message
    assert np.isin(np.flatnonzero(logged != y), marked).mean() > 0.97
    assert logs.new_error(found.model_) < 0.03


@pytest.mark.filterwarnings("ignore:The model of 'y' has an error")
@pytest.mark.parametrize("digits", [2, 15])
@pytest.mark.parametrize(("low", "high"), [(0, 0.85), (0.15, 1), (0.1, 0.9)])
def test_a_sensor_that_clips_is_named_with_its_stop_and_blanking_mends_it(low, high, digits):
    u, y = clean()
    ends = np.quantile(y, [low, high]).round(digits)
    y = y.round(digits).clip(*ends)
    stops = " and ".join(f"{end:.6g}" for end in ends[[low > 0, high < 1]])
    with pytest.warns(UserWarning, match=f"'y' stays at a stop of {stops} in"):
        assert not search().fit(u, y).outliers_.any()
    with pytest.warns(UserWarning, match="touch a NaN"):
        blanked = search().fit(u, np.where(np.isin(y, ends), np.nan, y))
    assert logs.new_error(blanked.model_) < 0.03


@pytest.mark.parametrize("sensor", sensors.SENSORS)
def test_a_live_sensor_is_measuring_however_it_repeats_itself(sensor):
    for plant in sensors.PLANTS.keys() - {"backlash"} if sensor == "exact" else sensors.PLANTS:
        assert not alarms.faults_in(*sensors.simulated(plant, sensor, 0)[0]).any(), plant


def test_a_held_reading_that_recurs_at_the_top_is_not_taken_for_a_stop():
    u, y = clean()
    y[[300, 600]] = y.max()
    faults = alarms.faults_in(u, np.repeat(y[::5], 5))[0]
    np.testing.assert_array_equal(faults == Fault.HELD, np.arange(len(y)) % 5 > 0)


def test_floods_stay():
    for seed in range(20):
        assert not alarms.faults_in(*logs.CLEAN["floods"](rng(seed))).any()


def test_the_published_method_only_warns():
    u, y, (row,) = logs.FAULTS["one value of 100 in y"](rng())
    with pytest.warns(UserWarning, match=f"are fitted: 'y' has outliers at row {row}"):
        assert not search(algorithm="published").fit(u, y).outliers_.any()


def test_a_classifiers_inputs():
    x = rng().normal(size=1500)
    labels = 3 * np.roll(x, 1) > rng(1).logistic(size=1500)
    found = MetaMSSClassifier(random_state=0)
    assert not found.fit(x, labels).outliers_.any()
    x[[200, 900]] = -9999
    assert left_out(x, labels, found)[0] == [200, 900]
    assert found.coef_ == pytest.approx([3], rel=0.15)


def test_pulses_that_cause_the_labels_stay():
    pulses = rng().random(1500) < 0.03
    x = pulses + 0.005 * rng(1).normal(size=1500)
    labels = np.roll(pulses, 1) ^ (rng(2).random(1500) < 0.1)
    assert not MetaMSSClassifier(random_state=0).fit(x, labels).outliers_.any()


@pytest.mark.parametrize("name", ["S1", "S2", "S3", "S4", "S5", "S6"])
def test_no_false_alarm_on_the_papers_systems(name):
    for seed in range(5):
        X, y, _ = datasets.make_system(name, random_state=seed)
        assert not logs.fitted(X, y, ylag=4, xlag=4, degree=3).outliers_.any()


def test_the_plot_marks_them_and_keeps_its_scale():
    u, y, rows = logs.FAULTS["-9999 in five whole rows"](rng())
    left_out(u, y, found := search())
    ax = drawn(plots.simulation, found, u, y)
    assert ax.lines[-1].get_xdata().tolist() == rows.tolist()
    assert ax.get_ylim()[0] > -5
    assert float(ax.lines[1].get_label().split()[-1]) == pytest.approx(logs.NOISE, rel=0.1)
    assert len(drawn(plots.simulation, found, *clean()).lines) == 2


def test_a_checkpoint_knows_what_was_left_out(tmp_path):
    u, y, _ = logs.FAULTS["one value of 100 in y"](rng())
    left_out(u, y, search(checkpoint=tmp_path / "c"))
    with pytest.raises(ValueError, match="outliers was 1, not None"):
        search(checkpoint=tmp_path / "c", outliers="keep").fit(u, y)
    with pytest.raises(ValueError, match="outliers must be one of"):
        search(outliers="drop").fit(u, y)
