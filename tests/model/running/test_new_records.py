"""A fitted model on new logs: scores, gaps, dates, frames and streams."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from benchmarks import logs
from metamss_torch import (
    DivergenceWarning,
    ExtrapolationWarning,
    MetaMSS,
    MetaMSSClassifier,
    NARXModel,
    diagnostics,
    load,
    plots,
)
from metamss_torch.model.running import prediction as predicting

from ...oracles import run, system
from ...plots.test_plots import drawn
from ..storage.test_files import FIXTURES, KINDS

EQUATION = {"y(k-1)": 0.9, "y(k-2)": -0.3, "x1(k-1)": 0.4, "x1(k-2)^2": 0.2}
HOURS = pd.date_range("2024-03-25", periods=500, freq="h", tz="Europe/Berlin")


@pytest.fixture(scope="module")
def log():
    X, y = system(EQUATION)
    return pd.DataFrame({"x1": X[:, 0]}, HOURS), pd.Series(y, HOURS, name="y")


@pytest.fixture(scope="module")
def search(log):
    return MetaMSS(random_state=0).fit(log[0][:400], log[1][:400])


def equation_of(search):
    return {"y": dict(zip(search.terms_, search.coef_, strict=True))}


def test_a_grid_search_ranks_a_slow_plant_rightly():
    rng = np.random.default_rng(0)
    u = logs.steps(rng, 40, 1500)
    y = signal.lfilter([0, 0.01], [1, -0.99], u + u**2) + 0.003 * rng.normal(size=1500)
    grid = GridSearchCV(MetaMSS(random_state=0), {"degree": [1, 2]}, cv=TimeSeriesSplit(4))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        grid.fit(u[:, None], y)
    assert grid.best_params_ == {"degree": 2}
    assert grid.best_score_ > 0.9


def test_the_score_restarts_at_each_record_and_after_each_gap(search, log):
    X, y = (table.to_numpy().copy() for table in log)
    X[100], y[200:210], weight = np.nan, np.nan, np.random.default_rng(0).uniform(0, 2, 500)
    stretches = [(2, 101), (103, 200), (212, 300), (302, 500)]
    signals = {"y": y, "x1": X[:, 0]}
    runs = [run(equation_of(search), signals, a)["y"][a:b] for a, b in stretches]
    rows = np.concatenate([np.arange(*stretch) for stretch in stretches])
    for weights in (None, weight):
        expected = r2_score(
            y[rows], np.hstack(runs), sample_weight=weights if weights is None else weights[rows]
        )
        assert search.score(X, y, weights, lengths=[300, 200]) == pytest.approx(expected, abs=1e-12)
    line = drawn(plots.simulation, search, X, y, lengths=[300, 200], interval=0.9).lines[1]
    np.testing.assert_allclose(line.get_ydata()[rows], np.hstack(runs))
    y[0], weight[0] = -9999, 0
    assert search.score(X, y, weight) > 0.99
    with pytest.raises(ValueError, match="Nothing is left to compare"):
        search.score(X[:2], y[:2])


def test_scores_without_inputs_and_of_a_run_that_diverges():
    y = np.sin(0.3 * np.arange(200))
    search = MetaMSS(degree=1).fit(None, y)
    assert search.score(None, 2 * y) == pytest.approx(1)
    search.model_ = NARXModel({"y(k-1)": 1e20})
    with pytest.warns(DivergenceWarning):
        assert search.score(None, y + 1) == -np.inf


def test_a_classifiers_score_skips_gaps():
    x = np.random.default_rng(0).normal(size=600)
    labels = np.where(np.roll(x, 1) > np.random.default_rng(1).logistic(size=600), "on", "off")

    search = MetaMSSClassifier(random_state=0).fit(x, labels)
    right = search.predict(x, lengths=[200, 400]) == labels
    gappy = pd.Series(labels).mask(np.arange(600) < 50)
    assert search.score(x, gappy, lengths=[200, 400]) == pytest.approx(right[50:].mean())
    assert search.score(x, labels, right) > 0.99


@pytest.mark.filterwarnings("ignore:y has a NaN")
@given(gaps=st.sets(st.integers(2, 79), max_size=12), steps=st.integers(1, 3))
def test_predictions_fill_the_gaps_in_y(search, log, gaps, steps):
    X, y = (table.to_numpy()[:80].copy() for table in log)
    filled = y.copy()
    for row in sorted(gaps):
        filled[row] = run(equation_of(search), {"y": filled, "x1": X[:, 0]}, row)["y"][row]
    y[list(gaps)] = np.nan
    np.testing.assert_allclose(search.predict(X, y, steps), search.predict(X, filled, steps))


def test_blank_future_rows_are_a_forecast(search, log):
    X, y = log
    predicted = search.predict(X, y.where(np.arange(500) < 400), interval=0.9)
    for found, expected in zip(predicted, search.forecast(100, X[400:], interval=0.9), strict=True):
        np.testing.assert_allclose(found[400:], expected)


def test_a_forecast_goes_on_from_a_log_that_ends_in_a_gap(log, tmp_path):
    X, y = log
    blanked = y[:400].where(np.arange(400) < 390)
    with pytest.warns(UserWarning, match="touch a NaN"):
        search = MetaMSS(random_state=0).fit(X[:400], blanked)
    expected = search.forecast(110, X[390:], y_past=y[:390], X_past=X[:390], interval=0.9)
    search.model_.save(tmp_path / "m")
    np.testing.assert_allclose(
        load(tmp_path / "m").forecast(100, X[400:], interval=0.9), np.array(expected)[:, 10:]
    )
    with pytest.warns(UserWarning, match="past ends with a NaN in 'y'"):
        again = search.forecast(100, X[400:], y_past=blanked, X_past=X[:400])
    np.testing.assert_allclose(again, expected.value[10:])


def test_a_run_goes_on_after_a_missing_input(search, log):
    X = log[0].copy()
    X.iloc[100:103] = np.nan
    with pytest.warns(UserWarning, match="4 rows that read a missing input are NaN"):
        simulated = search.simulate(X)
    expected = search.simulate(X.ffill())
    expected[101:105] = np.nan
    np.testing.assert_array_equal(simulated, expected)


def test_a_forecasts_dates_are_checked(search, log, tmp_path):
    X, y = log
    search.model_.save(tmp_path / "m")
    for model in (search, load(tmp_path / "m")):
        with pytest.warns(UserWarning, match="X starts at") as caught:
            model.forecast(10, X[449:459])
        assert all(str(HOURS[row]) in str(caught[0].message) for row in (399, 449))
    search.forecast(10, X[400:410].tz_convert("UTC"))
    with pytest.warns(UserWarning, match="but y_past ends at"):
        search.forecast(10, X[449:459], y_past=y[:440], X_past=X[:440])
    with pytest.warns(UserWarning, match="X_past and y_past have different indexes: row 0 is 2024"):
        search.forecast(10, X[440:450], y_past=y[430:440], X_past=X[420:430])


def test_other_dates_are_checked(search, log):
    X, y = log
    with pytest.raises(ValueError, match="just before X starts") as caught:
        search.simulate(X[400:], y[395:400])
    assert all(str(HOURS[row]) in str(caught.value) for row in (399, 400))
    for call, message in [
        (lambda: search.simulate(X[400:], y[300:305]), "y_init and X have different"),
        (lambda: search.score(X[:100], y[1:101]), "X and y have different"),
        (lambda: search.score(X[:9], y[:9], y[1:10] * 0 + 1), "sample_weight and y have"),
        (lambda: diagnostics.rmse(y[:9], y[1:10]), "y and y_hat have"),
        (lambda: search.simulate(X[::2]), "7200 s apart"),
        (lambda: search.stream(y[:9], X[:9]).step(X.iloc[[10]]), "step is dated"),
        (lambda: search.stream(y[:9], X[:9]).step(X.iloc[9], y.iloc[[10]]), "x is dated"),
        (lambda: search.simulate(pd.Series(0.0, range(2, 9)), pd.Series([0, 0])), "y_init and X"),
        (lambda: search.stream(y[:9], X[:9]).step(X.iloc[10]), "step is dated"),
    ]:
        with pytest.warns(UserWarning, match=message):
            call()


@pytest.mark.parametrize(
    "index",
    [
        HOURS[:110],
        pd.DatetimeIndex(pd.date_range("2001-01-31", periods=110, freq="ME").tolist()),
        pd.DatetimeIndex(pd.bdate_range("2024-01-01", periods=110).tolist()),
        pd.DatetimeIndex(pd.date_range("2024", periods=110, freq="2500us").tolist()),
        pd.period_range("2001Q1", periods=110, freq="Q"),
        pd.timedelta_range(0, periods=110, freq="10s"),
        pd.RangeIndex(50, 160),
    ],
    ids=lambda index: str(index[1]),
)
@pytest.mark.filterwarnings("ignore:The time index has a gap")
def test_a_forecast_continues_the_index(index, tmp_path):
    y = pd.Series(np.sin(0.3 * np.arange(110)), index, name="level")
    MetaMSS(degree=1).fit(None, y.iloc[:100]).model_.save(tmp_path / "m")
    model = load(tmp_path / "m")
    for past in (None, y.iloc[95:100]):
        result = model.forecast(10, y_past=past, as_frame=True)
        assert (result.name, result.index.tolist()) == ("level", index[100:].tolist())
        np.testing.assert_allclose(result, y.iloc[100:], atol=1e-9)


def test_results_are_frames_only_if_asked(search, log):
    X, y = (table[400:] for table in log)
    for call in (search.simulate, search.predict, lambda X, **k: search.forecast(100, X, **k)):
        assert type(call(X)) is np.ndarray
        expected = pd.Series(call(X, interval=0.8).upper, X.index, name="y")
        pd.testing.assert_series_equal(call(X, interval=0.8, as_frame=True).upper, expected)
    assert search.predict(X.to_numpy(), y, as_frame=True).index.equals(y.index)
    model, X, y = KINDS["coupled"]()
    assert model.predict(X, y, as_frame=True).columns.equals(y.columns)
    model, x, _ = KINDS["text_labels"]()
    assert model.predict_proba(x, as_frame=True).columns.tolist() == model.classes.tolist()
    assert model.predict(x, as_frame=True).name == "y"
    with pytest.raises(ValueError, match="as_frame must be"):
        model.predict(x, as_frame="yes")


def test_one_row_at_a_time_points_to_stream(search, log):
    for y in (None, log[1][:1]):
        with pytest.warns(UserWarning, match="use stream"):
            search.predict(log[0][:1], y)


def test_huge_requests_are_answered_or_refused_quickly(search, monkeypatch):
    u = np.random.default_rng(0).uniform(-1, 1, 200_000)
    free, rounds, value_of = search.simulate(u), [], predicting.value_of
    np.testing.assert_array_equal(search.predict(u, u, 10**9), free)
    monkeypatch.setattr(predicting, "value_of", lambda *args: rounds.append(1) or value_of(*args))
    np.testing.assert_allclose(search.predict(u, u, 150_000), free, atol=1e-12)
    assert len(rounds) < 1000
    monkeypatch.setattr(predicting, "_TRIAL", 10**6)
    with pytest.raises(ValueError, match="limit of 1,000,000,000"):
        NARXModel({"y(k-1)": 1}).predict(None, u, 150_000)
    with pytest.raises(ValueError, match="limit of 100,000,000"):
        NARXModel({"y(k-1)": 0.5}).forecast(10**12, y_past=[1])


@pytest.mark.filterwarnings("ignore:.*reached its limit")
@pytest.mark.parametrize(
    "name",
    [
        *(f"v1_{kind}" for kind in ("coupled", "narmax", "by_hand")),
        *(f"v2_{kind}" for kind in ("automatic_limits", "stated_limits", "functions", "ensemble")),
    ],
)
def test_a_stream_is_a_forecast_or_a_prediction(name):
    model, rng = load(FIXTURES / f"model_{name}.json"), np.random.default_rng(0)
    X = rng.uniform(-1.6, 1.6, (60, len(model.inputs))) / (1 + (name == "v2_functions"))
    y = model.simulate(X)
    y = y + 0.01 * rng.normal(size=y.shape)
    free, fed = model.stream(y[:20], X[:20]), model.stream(y[:20], X[:20])
    expected = model.forecast(40, X[20:], y_past=y[:20], X_past=X[:20])
    np.testing.assert_allclose([free.step(x) for x in X[20:]], expected, atol=1e-12)
    steps = [fed.step(*sample) for sample in zip(X[20:], y[20:], strict=True)]
    np.testing.assert_allclose(steps, model.predict(X, y)[20:], atol=1e-12)


@pytest.mark.parametrize("kind", ["text_labels", "boolean_labels"])
def test_a_classifiers_stream(kind):
    model, x, labels = KINDS[kind]()
    fed, free = model.stream(labels[:5], x[:5]), model.stream(labels[:5], x[:5])
    steps = [fed.step(*sample) for sample in zip(x[5:], labels[5:], strict=True)]
    assert steps == model.predict(x, labels)[5:].tolist()
    assert [free.step(value) for value in x[5:]] == model.simulate(x, labels[:5])[5:].tolist()


def test_a_stream_takes_any_form_of_a_sample_and_survives_a_bad_one(search, log):
    X, y = log
    stream, value = search.stream(None), float(X["x1"].iloc[400])
    for bad in ([1, 2], "a", None, np.inf, {"u": 1}):
        with pytest.raises(ValueError, match=r"^x "):
            stream.step(bad)
    with pytest.raises(ValueError, match=r"^y "):
        stream.step(0.0, [1, 2])
    expected = search.forecast(2, X[400:402])
    forms = value, [value], np.array([value]), torch.tensor([value], dtype=float), {"x1": value}
    for x in (*forms, X.iloc[400], X.iloc[[400]], next(X[400:].itertuples())):
        restored = pickle.loads(pickle.dumps(stream))
        assert [restored.step(x, np.nan), restored.step(X.iloc[401])] == pytest.approx(expected)
    with pytest.warns(UserWarning, match="keep their last value") as caught:
        assert np.isfinite([stream.step(np.nan) for _ in range(3)]).all()
    assert len(caught) == 1
    assert type(stream.step(0.0, y.iloc[0])) is float


def test_a_stream_pickled_by_an_earlier_release_goes_on():
    stream = NARXModel({"y(k-1)": 0.5, "x1(k-1)": 1.0}).stream([1.0], [1.0])
    assert stream.step(2.0) == 1.5
    del stream._weights, stream._unheld, stream._notable, stream._unsigned
    assert pickle.loads(pickle.dumps(stream)).step(3.0) == 2.75


def test_a_stream_reports_limits_and_divergence():
    stream = NARXModel({"y(k-1)^2": 2}).stream([2.0])
    with pytest.warns(DivergenceWarning, match="at step 7"):
        assert np.isnan([stream.step() for _ in range(12)][-1])
    stream.step(y=0.5)
    assert stream.step() == 0.5
    model = load(FIXTURES / "model_v2_automatic_limits.json")
    stream = model.stream(np.zeros((9, 2)), np.zeros((9, len(model.inputs))))
    with pytest.warns(ExtrapolationWarning, match="reached its limit at step"):
        assert np.isfinite([stream.step([50.0] * len(model.inputs)) for _ in range(9)]).all()
