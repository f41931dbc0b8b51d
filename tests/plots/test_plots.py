import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from metamss_torch import DivergenceWarning, MetaMSS, NARXModel, datasets, diagnostics, plots

from ..model.storage.test_files import KINDS


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def coupled():
    _, X, y = KINDS["coupled"]()
    y.columns = ["$\\bad$", "_hidden"]
    return MetaMSS(random_state=0).fit(X, y), X, y


def test_plots_show_the_models_own_numbers(s4, s4_search):
    X, y, _ = s4
    lines = drawn(plots.simulation, s4_search, X, y).lines
    np.testing.assert_array_equal(
        [line.get_ydata() for line in lines], [y, s4_search.simulate(X, y[:2])]
    )
    np.testing.assert_array_equal(
        drawn(plots.convergence, s4_search).lines[0].get_ydata(), s4_search.history_
    )
    model, x, labels = KINDS["text_labels"]()
    chances = [line.get_ydata() for line in drawn(plots.probability, model, x, labels).lines]
    np.testing.assert_array_equal(np.transpose(chances), model.predict_proba(x, labels))


def test_the_front_has_both_errors_and_rings_the_choice(s4_search):
    for source in (s4_search, s4_search.front_):
        training, held_out, ring = drawn(plots.front, source).lines
        models, chosen = s4_search.front_, s4_search.model_
        assert training.get_xydata().tolist() == [[m.n_terms, m.error] for m in models]
        assert held_out.get_ydata().tolist() == [m.validation_error for m in models]
        assert ring.get_xydata().tolist() == [[4, chosen.error], [4, chosen.validation_error]]


def test_a_front_without_held_out_errors_draws_none(s4):
    search = MetaMSS(algorithm="published", random_state=0).fit(*s4[:2])
    assert legend(drawn(plots.front, search)) == ["training", "chosen"]


def test_every_output_has_a_panel_and_one_for_its_error(coupled):
    search, X, y = coupled
    axes = drawn(plots.simulation, search, X, y, output="all", error=True).figure.axes
    assert [ax.get_ylabel() for ax in axes] == ["$\\bad$", "error", "_hidden", "error"]
    first = search.max_lag_
    errors = (y - search.simulate(X, y[:first])).to_numpy()[first:].T
    np.testing.assert_allclose([ax.lines[0].get_ydata()[first:] for ax in axes[1::2]], errors)
    assert drawn(plots.simulation, search, X, y, output=[1]).get_ylabel() == "_hidden"
    assert legend(drawn(plots.convergence, search)) == list(y)
    assert len(drawn(plots.front, search).figure.axes) == 2


@pytest.mark.parametrize("placed", [False, True])
def test_panels_keep_to_the_space_of_the_given_axes(coupled, placed):
    figure = Figure()
    ax = figure.add_axes((0.55, 0.1, 0.4, 0.8)) if placed else figure.add_subplot(1, 2, 2)
    space = ax.get_position().padded(1e-9)
    plots.simulation(*coupled, output=None, ax=ax)
    first, second = (panel.get_position() for panel in figure.axes)
    assert all(space.contains(*corner) for box in (first, second) for corner in box.corners())
    assert not first.overlaps(second)


@pytest.mark.parametrize(
    ("index", "ends", "name"),
    [
        (
            pd.date_range("2025-03-30", periods=500, freq="h", tz="Europe/Berlin"),
            np.array(["2025-03-29T23", "2025-04-19T18"], "datetime64[h]"),
            "",
        ),
        (
            pd.period_range("1980-01", periods=500, freq="M"),
            np.array(["1980-01-01", "2021-08-01"], "datetime64[D]"),
            "",
        ),
        (pd.timedelta_range(0, periods=500, freq="min"), [0, 499 / 60], "time (h)"),
        (pd.Index(np.arange(500) / 4, name="t"), [0, 124.75], "t"),
        (pd.Index([f"row {i}" for i in range(500)]), [0, 499], "sample"),
    ],
)
def test_an_index_that_counts_time_is_the_axis(s4, index, ends, name):
    X, y, truth = s4
    ax = drawn(plots.simulation, truth, X, pd.Series(y, index))
    np.testing.assert_array_equal(ax.lines[1].get_xdata()[[0, -1]], ends)
    assert ax.get_xlabel() == name
    low, high = ax.get_xlim()
    first, last = ax.lines[1].get_xydata()[[0, -1], 0]
    assert (last - first) / (high - low) > 0.85


def test_dated_records_are_drawn_apart_unless_their_dates_start_again(s4):
    X, y, truth = s4
    days = pd.date_range("2025-01-01", periods=900)
    apart, again = days[:300].append(days[700:]), days[:300].append(days[:200])
    line = drawn(plots.simulation, truth, X, pd.Series(y, apart), lengths=[300, 200]).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), np.insert(y, 300, np.nan))
    ax = drawn(plots.simulation, truth, X, pd.Series(y, again), lengths=[300, 200])
    assert ax.get_xlabel() == "sample"
    assert ax.collections[0].get_segments()[0][0, 0] == 300


def test_divergence_is_marked_and_leaves_the_measurement_legible(s4):
    X, y, _ = s4
    model = NARXModel({"y(k-1)": 1.1, "x1(k-1)": 0.3, "y(k-2)^2": 0.1})
    with pytest.warns(DivergenceWarning):
        run = model.simulate(X, y[:2])
    with pytest.warns(DivergenceWarning):
        ax = drawn(plots.simulation, model, X, y, error=True)
    assert legend(ax)[-1] == "diverged"
    assert ax.collections[0].get_segments()[0][0, 0] == np.isnan(run).argmax()
    assert np.ptp(y) / np.ptp(ax.get_ylim()) > 0.45
    assert np.ptp(ax.figure.axes[1].get_ylim()) < 3 * np.ptp(y)


def test_samples_at_a_limit_are_marked(s4):
    X, y, _ = s4
    search = MetaMSS(degree=3, limits={"y": (None, 0.7)}, random_state=0).fit(X, y)
    with pytest.warns(UserWarning, match="limit"):
        run = search.simulate(X, y[:2])
    with pytest.warns(UserWarning, match="limit"):
        ax = drawn(plots.simulation, search, X, y)
    assert legend(ax)[-1] == "y at a limit"
    assert ax.lines[-1].get_xdata().tolist() == (np.flatnonzero(run[2:] >= 0.7) + 2).tolist()


def test_a_long_run_does_not_hide_the_measurement_and_zooming_shows_its_samples():
    X, y, truth = datasets.make_system("S4", 60_000, random_state=0)
    ax = plots.simulation(truth, X, y)
    pyplot.close(ax.figure)
    assert [panel.get_ylabel() for panel in ax.figure.axes] == ["y", "error"]

    def pixels(axes, limits):
        axes.set(xlim=limits, ylim=(-2, 2))
        (canvas := FigureCanvasAgg(axes.figure)).draw()
        return np.array(canvas.buffer_rgba())[..., :3].astype(int)

    image = pixels(ax, (0, 60_000))
    tinted = 0.8 * 166 + 0.2 * np.array([31, 119, 180])  # the measurement, seen through the run
    grey, blue = (np.abs(image - tinted) < 3).all(axis=2), image[..., 2] > image[..., 0] + 80
    assert grey.sum() > 2 * blue.sum() > 0
    long, short = (drawn(plots.simulation, truth, X[:n], y[:n]) for n in (None, 300))
    for panel in (long, short):
        panel.get_legend().remove()
    np.testing.assert_allclose(pixels(long, (0, 200)), pixels(short, (0, 200)), atol=1)


def test_a_long_smooth_run_is_one_line():
    model, x = NARXModel({"x1(k)": 1}), np.sin(np.arange(20_000) / 150)
    ax = drawn(plots.simulation, model, x, x)

    def pixels():
        (canvas := FigureCanvasAgg(ax.figure)).draw()
        return np.array(canvas.buffer_rgba())

    image, run = pixels(), ax.lines[1]
    run.set_visible(False)
    ax.plot(*run.get_data(), color="C0", linewidth=1, scalex=False, scaley=False)
    np.testing.assert_array_equal(image, pixels())


def test_the_inputs_get_panels_of_their_own():
    mode = pd.Categorical(np.repeat(["$off$", "on", "idle"], 20))
    X = pd.DataFrame({"u": np.sin(np.arange(60) ** 2), "mode": mode})
    model = MetaMSS(random_state=0).fit(X, y := X["u"].shift(1, fill_value=0).rename("y"))
    _, u, labels = drawn(plots.simulation, model, X, y, inputs=True).figure.axes
    np.testing.assert_array_equal(u.lines[0].get_ydata(), X["u"])
    ticks = np.array([tick.get_text() for tick in labels.get_yticklabels()])
    assert ticks[labels.lines[0].get_ydata().astype(int)].tolist() == list(mode)
    axes = drawn(plots.simulation, model, X, y, inputs="u", error=True).figure.axes
    assert [ax.get_ylabel() for ax in axes] == ["y", "error", "u"]
    with pytest.raises(ValueError, match="flow"):
        plots.simulation(model, X, y, inputs=["flow"])


def test_residual_tests_have_a_row_for_each_output_and_a_lag_axis(coupled):
    search, X, y = coupled
    axes = drawn(plots.residual_tests, *coupled, max_lag=7).figure.axes
    assert [ax.get_xlabel() for ax in axes] == [""] * 5 + ["lag"] * 5
    assert all(repr(name) in ax.get_title("left") for ax, name in zip(axes[::5], y, strict=True))
    assert legend(axes[4])[:2] == [f"x = {name}" for name in X]
    tests = diagnostics.residual_tests(search, X, y, max_lag=7, output=1).tests
    axes = drawn(plots.residual_tests, *coupled, max_lag=7, output="_hidden").figure.axes
    assert len(axes) == 5
    np.testing.assert_array_equal(axes[1].lines[0].get_xydata().T, [range(8), tests[1].values])


def test_a_failure_is_drawn_with_its_cause_whatever_the_number_of_inputs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 12))
    y = X[:, 0] + np.roll(X[:, 11], 3) + 0.1 * rng.normal(size=500)
    model = NARXModel({"x1(k)": 1}, inputs=[f"x{i + 1}" for i in range(12)])
    ax = drawn(plots.residual_tests, model, X, y)
    assert "x12(k-3)" in ax.texts[-1].get_text()
    assert {"x = x12", "x = others", "fails"} <= set(legend(ax.figure.axes[-1]))


def test_an_exact_model_has_a_verdict_and_nothing_to_draw():
    model, x = NARXModel({"x1(k)": 2}), np.random.default_rng(0).normal(size=100)
    assert drawn(plots.residual_tests, model, x, 2 * x).get_title("left").startswith("Passed")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s, X, y: plots.simulation(X, y, s), TypeError, "fitted estimator.*ndarray"),
        (lambda s, X, y: plots.simulation(MetaMSS, X, y), TypeError, "class MetaMSS itself"),
        (lambda s, X, y: plots.simulation(MetaMSS(), X, y), NotFittedError, "not fitted"),
        (lambda s, X, y: plots.simulation(s, X, y, output=1), ValueError, "one of \\['y'\\]"),
        (lambda s, X, y: plots.simulation(s, X, y, output=0.0), ValueError, "output must be"),
        (lambda s, X, y: plots.simulation(s, X, y, error="yes"), ValueError, "error must be"),
        (lambda s, X, y: plots.simulation(s, X, y, ax=Figure()), TypeError, "Axes.*Figure"),
        (lambda s, X, y: plots.residual_tests(s.front_, X, y), TypeError, "Expected a model"),
        (lambda s, X, y: plots.residual_tests(s, X, y, output="z"), ValueError, "output must"),
        (lambda s, X, y: plots.probability(s, X), TypeError, "needs a classifier"),
        (lambda s, X, y: plots.front(s.model_), TypeError, "fitted search.*NARXModel"),
        (lambda s, X, y: plots.front(MetaMSS()), NotFittedError, "not fitted"),
        (lambda s, X, y: plots.convergence(s.history_), TypeError, "fitted search.*ndarray"),
    ],
)
def test_a_wrong_argument_is_named_and_leaves_no_figure(s4, s4_search, call, error, message):
    figures = pyplot.get_fignums()
    with pytest.raises(error, match=message):
        call(s4_search, *s4[:2])
    assert pyplot.get_fignums() == figures
