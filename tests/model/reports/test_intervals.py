"""Prediction intervals, against what theory gives for linear systems, and forecasts."""

import json

import numpy as np
import pytest
import torch
from scipy import optimize, signal, stats

from metamss_torch import MetaMSS, MetaMSSClassifier, NARXModel, baselines, datasets, load, plots

Z = stats.norm.ppf(0.95)


def first_order(seed, n=6000, pole=0.9, noise=(0.1,)):
    x, e = np.random.default_rng(seed).normal(size=(2, n))
    return x, signal.lfilter([0, 1], [1, -pole], x) + signal.lfilter(noise, [1, -pole], e)


def share(interval, y):
    return np.mean((interval.lower <= y) & (y <= interval.upper))


@pytest.fixture(scope="module")
def search():
    return MetaMSS(degree=1, random_state=0).fit(*first_order(0))


def test_a_forecasts_interval_follows_the_theory(search):
    value, lower, upper = search.forecast(100, np.zeros(100), interval=0.9)
    expected = Z * 0.1 * np.sqrt(np.cumsum(0.81 ** np.arange(100)))
    np.testing.assert_allclose(upper - value, expected, rtol=0.1)
    np.testing.assert_allclose(value - lower, upper - value)
    np.testing.assert_array_equal(value, search.forecast(100, np.zeros(100)))
    assert (np.diff(upper - value) > -1e-12).all()


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9, 0.995])
def test_intervals_cover_their_share_of_new_data(search, level):
    x, y = first_order(1, 20_000)
    for result in (
        search.simulate(x, y[:1], interval=level),
        search.predict(x, y, interval=level),
        search.predict(x, y, 5, interval=level),
    ):
        assert share(result, y) == pytest.approx(level, abs=0.04 * min(1, 10 * (1 - level)) + 0.003)


def test_blocks_that_differ_widen_the_interval_by_their_standard_deviation():
    x, e = np.random.default_rng(0).normal(size=(2, 20_000))
    noise = np.array([0.1, 0.1, 0.3, 0.1])
    fitted = MetaMSS(0, [0], degree=1, outliers="keep", random_state=0)
    value, _, upper = fitted.fit(x, x + np.repeat(noise, 5000) * e).forecast(1, [0], interval=0.9)
    pooled = optimize.brentq(lambda size: stats.norm.cdf(size / noise).mean() - 0.95, 0, 1)
    np.testing.assert_allclose(upper - value, pooled + Z * noise.std(ddof=1), rtol=0.03)


def test_an_unknown_start_is_wide_until_it_is_forgotten(search):
    x, y = first_order(1, 400)
    cold, warm = (
        np.ptp(search.simulate(x, start, interval=0.9)[1:], axis=0) for start in (None, y[:3])
    )
    assert cold[0] / (2 * Z) == pytest.approx(np.sqrt(1.01 / (1 - 0.81)), rel=0.1)
    assert cold[-1] == pytest.approx(warm[-1], rel=0.05)
    assert warm[:3].tolist() == [0, 0, 0]
    ahead = np.ptp(search.predict(x, y, interval=0.9)[1:], axis=0)
    assert ahead[:2] == pytest.approx([cold[0], warm[3]])


def test_a_random_walks_interval_keeps_growing_past_the_record():
    y = np.random.default_rng(0).normal(size=3000).cumsum()
    model = NARXModel({"y(k-1)": 0.0}).fit(None, y)
    value, _, upper = model.forecast(200, interval=0.9)
    np.testing.assert_allclose((upper - value)[[0, 15, 63]], Z * np.array([1, 4, 8]), rtol=0.3)
    ramp = NARXModel(["y(k-1)", "1"]).fit(None, np.arange(400) + y[:400] / 10)
    width = np.ptp(ramp.forecast(3000, interval=0.9)[1:], axis=0)
    assert width[2999] > 1.2 * width[399]


def test_a_model_without_feedback_has_a_level_interval():
    x, y = first_order(0, pole=0)
    value, _, upper = MetaMSS(random_state=0).fit(x, y).forecast(500, x[:500], interval=0.9)
    np.testing.assert_allclose(upper - value, 0.1 * Z, rtol=0.08)


def test_the_models_own_error_is_covered_too():
    x = np.random.default_rng(0).uniform(-1, 1, 4000)
    y = signal.lfilter([0, 1], [1, -0.5], np.abs(x) + x)
    linear = MetaMSS(degree=1, random_state=0).fit(x[:2000], y[:2000])
    assert 0.85 < share(linear.simulate(x[2000:], y[2000:2002], interval=0.9), y[2000:]) < 0.95


def test_noise_terms_narrow_the_first_step():
    x, y = first_order(0, pole=0.5, noise=(0.1, 0.08))
    value, _, upper = (
        MetaMSS(1, 1, elag=1, random_state=0).fit(x, y).forecast(2, x[:2], interval=0.9)
    )
    np.testing.assert_allclose(upper - value, 0.1 * Z * np.hypot(1, [0, 1.3]), rtol=0.08)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y: MetaMSS(algorithm="published", random_state=0).fit(X, y),
        lambda X, y: baselines.FROLS().fit(X, y),
        lambda X, y: NARXModel(["y(k-1)", "x1(k-1)"]).fit(X, y, refine=True),
        lambda X, y: MetaMSS(random_state=0).fit(X, y).front_[0],
    ],
)
def test_every_fitted_model_has_intervals(fit):
    x, y = first_order(1, 3000)
    assert 0.85 < share(fit(*first_order(0, 2000)).predict(x, y, interval=0.9), y) < 0.95


def test_outputs_records_tensors_and_stated_limits():
    (x, y), (_, other) = first_order(0, 2000), first_order(0, 2000, 0.2, (0.5,))
    both = MetaMSS(1, 1, degree=1, random_state=0).fit(x, np.c_[y, 1000 * other])
    starts = [np.zeros((1, 2))] * 2
    value, _, upper = both.simulate(torch.tensor(x[:20]), starts, lengths=[12, 8], interval=0.9)
    np.testing.assert_allclose((upper - value)[[1, 13]], Z * np.array([[0.1, 500]] * 2), rtol=0.1)
    bounded = MetaMSS(1, 1, limits={"y": (-50, None)}, random_state=0).fit(x, y)
    assert bounded.simulate([0.0, 0.0], [-55.5], interval=0.9).lower.tolist() == [-55.5, -50]


def test_a_loaded_model_has_the_same_intervals_and_forecasts(search, tmp_path):
    search.model_.save(tmp_path / "m")
    loaded, (x, y) = load(tmp_path / "m"), first_order(1, 50)
    for call in (
        lambda model: model.simulate(x, interval=0.9),
        lambda model: model.predict(x, y, 3, interval=0.5),
        lambda model: model.forecast(50, x, interval=0.99),
    ):
        np.testing.assert_array_equal(call(loaded), call(search))


@pytest.mark.parametrize(
    "damage",
    [
        lambda c: c["intervals"]["steps"].reverse(),
        lambda c: c["intervals"]["measured"][0].pop(),
        lambda c: c["intervals"].update(growth=[-1]),
        lambda c: c["intervals"].update(levels=[0.5]),
        lambda c: c["tail"][0].append(1.0),
    ],
)
def test_damaged_intervals_are_refused(search, damage, tmp_path):
    search.model_.save(path := tmp_path / "m")
    damage(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="is damaged"):
        load(path)


def test_a_forecast_goes_on_from_newer_data(search):
    x, y = first_order(1, 30)
    expected = search.simulate(x, y[:20])[20:]
    np.testing.assert_array_equal(
        search.forecast(10, x[20:], y_past=y[:20], X_past=x[:20]), expected
    )
    by_hand = NARXModel({"y(k-1)": 0.5})
    assert by_hand.forecast(2, y_past=[1.0, 8.0]).tolist() == [4, 2]
    for model, past, message in (
        (by_hand, {}, "Pass y_past"),
        (search, {"y_past": y}, "needs X_past"),
        (search, {"X_past": x}, "needs y_past"),
        (search, {"y_past": y, "X_past": x[1:]}, "must be equal"),
        (search, {"y_past": [], "X_past": []}, "y_past has 0 samples"),
    ):
        with pytest.raises(ValueError, match=message):
            model.forecast(2, x[:2], **past)


def test_intervals_that_cannot_be_given_are_refused(search):
    for level in (0, 1, 90, True, "0.9", np.nan):
        with pytest.raises(ValueError, match="interval must be a level"):
            search.simulate(np.zeros(5), interval=level)
    with pytest.raises(ValueError, match="needs errors on held-out data"):
        NARXModel({"x1(k)": 1.0}).simulate([1.0], interval=0.9)
    x, y = first_order(0, 300)
    with pytest.raises(ValueError, match="classifier has no interval"):
        MetaMSSClassifier(random_state=0).fit(x, y > 0).model_.predict(x, interval=0.9)


def test_the_plot_shades_the_interval(s4_search):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    X, y, _ = datasets.make_system("S4", 60, random_state=1)
    ax = plots.simulation(s4_search, X, y, interval=0.9)
    shaded, expected = (
        ax.collections[0].get_paths()[0].vertices[:, 1],
        s4_search.simulate(X, y[:2], interval=0.9),
    )
    assert (shaded.min(), shaded.max()) == (expected.lower.min(), expected.upper.max())
    assert ax.get_legend().get_texts()[-1].get_text() == "90% interval"
    pyplot.close(ax.figure)
