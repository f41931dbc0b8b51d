"""Frames that users read themselves: what was probably misread or misplaced is named."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from benchmarks import logs, plants
from metamss_torch import MetaMSSClassifier, MetaMSSCV, NARXModel

from ..helpers import rng, search
from ..oracles import names

CLOCK = pd.date_range("2026-03-12 20:00", periods=1000, freq="10min")


def log():
    u = logs.steps(rng())
    return pd.DataFrame({"u": u}), pd.Series(logs.sensed(rng(1), logs.plant(u)), name="y")


def warns(words, X, y, estimator=None, **more):
    """The fitted estimator, whose fit has warned once with these words."""
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        fitted = (estimator or search()).fit(X, y, **more)
    assert sum(words in str(w.message) for w in caught) == 1, [str(w.message) for w in caught]
    return fitted


TEXT_INDEXES = {
    "iso": CLOCK.astype(str),
    "day first": CLOCK.strftime("%d/%m/%Y %H:%M"),
    "twelve hours": CLOCK.strftime("%m/%d/%y %I:%M %p"),
    "apart": pd.MultiIndex.from_arrays([CLOCK.strftime("%d.%m.%Y"), CLOCK.strftime("%H:%M")]),
    "objects": pd.Index(pd.date_range("2026-01-01", periods=1000).date),
}


@pytest.mark.parametrize("form", TEXT_INDEXES)
def test_dates_as_text_get_the_warnings_of_parsed_ones(form):
    X, y = (table.set_axis(TEXT_INDEXES[form]) for table in log())
    warns("not in increasing order at row 1", X[::-1], y[::-1])
    warns("has a gap at row 300", *(table.iloc[np.r_[:300, 340:1000]] for table in (X, y)))
    fitted = search().fit(X[:500], y[:500])
    assert fitted.dt == (86_400 if form == "objects" else 600)
    assert fitted.forecast(300, X[500:800], as_frame=True).index.equals(X.index[500:800])
    with pytest.warns(UserWarning, match="but the training record ends"):
        fitted.forecast(300, X[600:900])
    with pytest.warns(UserWarning, match="s apart, but the model"):
        fitted.simulate(X[::2])


def test_times_of_day_may_pass_midnight():
    X, y = (table.set_axis(CLOCK.strftime("%H:%M:%S")) for table in log())
    assert search().fit(X, y).dt == 600
    warns("not in increasing order", X[::-1], y[::-1])


def test_ambiguous_text_dates_give_no_clock_but_their_order_is_checked():
    stamps = pd.date_range("2026-03-01", periods=1000, freq="min").strftime("%d/%m/%Y %H:%M")
    X, y = (table.set_axis(stamps) for table in log())
    assert search().fit(X, y).dt is None
    warns("not in increasing order", X[::-1], y[::-1])


@pytest.mark.parametrize(
    "form", ["{}%", "{} V", "{}.000,5", "{},000.5", "{} 000", "{} °C", "-{}kW"]
)
def test_numbers_that_would_become_labels(form):
    X, y = log()
    X["level"] = [form.format(level) for level in np.repeat(rng(2).integers(1, 6, 50), 20)]
    warns("'level' of X is taken for 5 labels, but they look like numbers", X, y)
    assert "level" in search().fit(X.astype({"level": "category"}), y).model_.categories


def test_dates_that_would_become_labels():
    X, y = log()
    warns("look like dates or times", X.assign(Date=CLOCK.strftime("%d/%m/%Y")), y)
    warns("look like dates or times", X.assign(Time=CLOCK.strftime("%H:00")), y)
    for column in (CLOCK.strftime("%H:%M"), CLOCK.astype(str), CLOCK.time, CLOCK.date):
        with pytest.raises(ValueError, match=r"'when' of X.*dates or times.*the index"):
            search().fit(X.assign(when=column), y)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_that_differ_in_spelling(dtype):
    X, y = log()
    mode = pd.Series(
        np.repeat(rng(2).choice(["heat", "HEAT", " heat ", "cool"], 50), 20), dtype=dtype
    )
    warns("' heat ', 'HEAT', 'heat'", X.assign(mode=mode), y)
    warns("y has labels that differ only in spelling", X, mode, MetaMSSClassifier(random_state=0))


def test_a_label_that_marks_a_gap():
    X, y = log()
    mode = np.repeat(rng(2).choice(["on", "off", "unavailable"], 50), 20)
    warns("['unavailable'], which look like gaps", X.assign(mode=mode), y)


@pytest.mark.parametrize(
    ("row", "cell", "remedy"),
    [
        (17, "#DIV/0!", "Put NaN there"),
        (999, "unavailable", "Put NaN"),
        (0, "°C", "units or names"),
    ],
)
def test_a_cell_of_text_is_named_with_its_row_and_remedy(row, cell, remedy):
    X, y = log()
    for dirty in (y.astype(object), y.astype(str)):
        dirty[row] = cell
        for data in ((X, dirty), (X.assign(v=dirty), y), (X, dirty.tolist())):
            with pytest.raises(ValueError, match=f"{cell!r} at row {row}\\. .*{remedy}"):
                search().fit(*data)
    with pytest.raises(ValueError, match=r"at row 0\. They look like numbers written as text"):
        search().fit(X, y.astype(str).str.replace(".", ","))


@pytest.mark.parametrize("estimator", [search(), MetaMSSCV(), MetaMSSClassifier()])
@pytest.mark.parametrize("sizes", [[12] * 30, [200] * 5, [10] * 100, [300, 700]])
def test_a_list_of_records_is_refused_with_the_remedy(estimator, sizes):
    (X, y), ends = log(), np.cumsum(sizes)
    for whole in ((X["u"].to_numpy(), y.to_numpy()), (X, y)):
        parts = [
            [values[end - size : end] for end, size in zip(ends, sizes, strict=True)]
            for values in whole
        ]
        with pytest.raises(ValueError, match="pass their lengths"):
            estimator.fit(*parts)


def test_rows_in_lists_and_wide_frames_are_still_samples():
    X = rng().normal(size=(60, 5))
    Y = np.roll(X, 1, axis=0)
    assert search(1, 1, degree=1).fit(list(X[:, :2]), list(Y[:, :2])).model_.n_terms == 2
    assert search(1, 1, degree=1).fit(X, Y).model_.n_terms == 5
    with pytest.raises(ValueError, match="5 samples of 60 outputs"):
        search().fit(X.T, Y.T)


@pytest.mark.parametrize(
    ("twin", "words"),
    [
        (lambda X: X["u"], "'w' follows from 'u'."),
        (lambda X: (32 - 180 * X["v"]).round(1), "'w' follows from 'v'."),
        (lambda X: X["u"] + X["v"], "'w' follows from 'u' and 'v'."),
    ],
)
def test_inputs_that_move_together_are_named(twin, words):
    X, y = log()
    X["v"] = logs.steps(rng(2))
    warns(words, X.assign(w=twin), y)
    apart = twin(X) + 0.1 * twin(X).std() * logs.steps(rng(3))
    assert len(search().fit(X.assign(w=apart), y).terms_) == 3


@pytest.mark.filterwarnings("ignore:The plant integrates", "ignore:The model of")
@pytest.mark.parametrize(
    ("low", "turn", "period"),
    [
        (-180, 360, "360"),
        (0, 360, "360"),
        (-np.pi, 2 * np.pi, "2*np.pi"),
        (0, 4096, "4096"),
        (0, 100, "99"),
    ],
)
def test_a_wrap_is_named_with_the_way_to_undo_it(low, turn, period):
    u = plants.steps(rng(), 1000, 25)
    heading = turn * (
        np.cumsum(signal.lfilter([0, 0.006], [1, -0.8], u)) + 2e-4 * rng(1).normal(size=1000)
    )
    wrapped = (heading - low) % turn + low
    warns(f"np.unwrap(values, period={period}", u, wrapped)
    with (
        contextlib.nullcontext()
        if turn == 100
        else pytest.warns(UserWarning, match="sine and cosine")
    ):
        search().fit(np.c_[u, wrapped], logs.sensed(rng(), logs.plant(u)))
    search().fit(u, np.unwrap(wrapped, period=turn))


def test_a_counter_wraps_one_step_past_its_last_value():
    warns("np.unwrap(values, period=7)", logs.steps(rng()), np.arange(1000) % 7)


def test_steps_between_the_ends_of_a_range_are_no_wrap():
    for u in (
        180 * np.sign(logs.steps(rng())),
        180 * logs.steps(rng()),
        1023 * (logs.steps(rng()) > 0),
    ):
        assert search().fit(u, logs.sensed(rng(), logs.plant(u / 1000 * 5))).terms_


@pytest.mark.parametrize("smooth", [False, True])
def test_an_input_that_is_logged_seldom_is_filled_in_a_fit_and_in_use(smooth):
    u = plants.smooth_noise(rng(), 1000, 0.03) if smooth else logs.steps(rng())
    y, rows = logs.sensed(rng(1), logs.plant(u)), np.arange(1000)
    seldom = np.where(rows % 5 == 0, u, np.nan)
    filled = np.interp(rows, rows[::5], u[::5]) if smooth else u[rows - rows % 5]
    words = f"'x1' is logged in 200 of 1,000 rows, and is {'bridged' if smooth else 'held'}"
    fitted = warns(words, seldom, y)
    np.testing.assert_allclose(fitted.coef_, search().fit(filled, y).coef_, rtol=1e-6)
    assert smooth or names(fitted.terms_) == logs.TERMS
    for use in (
        fitted.simulate,
        lambda X: fitted.predict(X, y),
        lambda X: fitted.forecast(1000, X),
    ):
        with pytest.warns(UserWarning, match=words):
            result = use(seldom)
        np.testing.assert_allclose(result, use(filled), atol=1e-12)


def test_a_seldom_input_is_not_carried_across_records_or_an_outage():
    u = np.where(np.arange(300) % 5 == 2, np.repeat([1.0, 2.0], 150), np.nan)
    u[200:280] = np.nan
    with pytest.warns(UserWarning, match="is held|are NaN"):
        run = NARXModel({"x1(k)": 1.0}).simulate(u, lengths=[150, 150])
    np.testing.assert_array_equal(run[:198], np.repeat([1.0, 2.0], [150, 48]))
    assert np.isnan(run[200:280]).all()
