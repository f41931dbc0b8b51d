import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal

from benchmarks import plants
from metamss_torch import MetaMSS, NARXModel, datasets, diagnostics, plots

from .test_storage import KINDS


def test_errors():
    y, y_hat = np.array([[1, 10], [3, 30], [np.nan, 20]]), np.array([[2, 10], [2, 30], [9, 23]])
    np.testing.assert_allclose(diagnostics.rmse(y, y_hat), [1, 3**0.5])
    assert diagnostics.rrse(y[:, 0], y_hat[:, :1]) == 1
    assert np.isnan(diagnostics.rmse([1, 2], [1, np.nan]))
    with pytest.raises(ValueError, match="shape"):
        diagnostics.rmse(y, y_hat[:, 0])


@pytest.mark.parametrize("name", ["S1", "S2", "S4", "S6"])
def test_a_true_model_passes(name):
    records = [datasets.make_system(name, random_state=seed) for seed in range(40)]
    assert sum(diagnostics.residual_tests(truth, X, y).passed for X, y, truth in records) >= 38


@pytest.mark.parametrize("missing", range(4))
@pytest.mark.parametrize("name", ["S2", "S4"])
def test_a_model_that_lacks_a_term_fails(name, missing):
    X, y, truth = datasets.make_system(name, 1000, random_state=0)
    model = NARXModel(truth.terms[:missing] + truth.terms[missing + 1 :]).fit(X, y)
    result = diagnostics.residual_tests(model, X, y)
    assert not result.passed
    assert "FAIL" in repr(result)


def test_correlations_match_a_plain_sum_within_records(s4):
    X, y, truth = s4
    result = diagnostics.residual_tests(truth, X, y, max_lag=5, lengths=[300, 200])
    parts = [np.arange(2, 300), np.arange(302, 500)]
    e, x = y - truth.predict(X, y), X[:, 0].copy()
    for series in (e, x):
        series[:] = (series - series[np.hstack(parts)].mean()) / series[np.hstack(parts)].std()
    test = next(test for test in result.tests if test.name == "e with x1")
    assert test.values[3] == pytest.approx(sum(e[rows[3:]] @ x[rows[:-3]] for rows in parts) / 496)


def test_a_linear_model_is_its_own_linearisation():
    system = diagnostics.linearize(
        NARXModel({"y(k-1)": 1.2, "y(k-2)": -0.72, "x1(k-3)": 1e-15}), dt=0.1
    )
    assert isinstance(system, signal.dlti)
    frequencies, response = system.freqresp(n=16)
    np.testing.assert_allclose(
        response, signal.freqz([0, 0, 0, 1e-15], [1, -1.2, 0.72], frequencies)[1]
    )
    assert system.dt == 0.1


@pytest.mark.parametrize(
    "equations",
    [
        {"1": 0.2, "y(k-1)": 0.5, "y(k-2)^2*x1(k)": -0.2, "x1(k-3)^2": 0.4},
        plants.COUPLED | {"y2": plants.COUPLED["y2"] | {"x1(k)": 0.3}},
    ],
)
def test_the_linearisation_follows_small_changes(equations):
    model = NARXModel(equations)
    level = np.full(len(model.inputs), 0.7)
    changes = np.r_[
        np.zeros((200, len(level))), np.random.default_rng(0).normal(size=(40, len(level)))
    ]
    response = (model.simulate(level + 1e-7 * changes) - model.simulate(level + 0 * changes)) / 1e-7
    linear = diagnostics.linearize(model, level).output(changes, None)[1]
    np.testing.assert_allclose(linear.squeeze(), response, atol=1e-5)


def test_no_equilibrium_is_an_error():
    with pytest.raises(ValueError, match="No equilibrium"):
        diagnostics.linearize(NARXModel({"y(k-1)": 1, "x1(k-1)": 1}), x=1)


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_plots_show_the_models_own_numbers(s4, s4_search):
    X, y, _ = s4
    lines = drawn(plots.simulation, s4_search, X, y).lines
    np.testing.assert_array_equal(
        [line.get_ydata() for line in lines], [y, s4_search.simulate(X, y[:2])]
    )
    np.testing.assert_array_equal(
        drawn(plots.convergence, s4_search).lines[0].get_ydata(), s4_search.history_
    )
    assert drawn(plots.front, s4_search).lines[-1].get_xydata().tolist() == [
        [4, s4_search.model_.error]
    ]
    assert drawn(plots.residual_tests, s4_search, X, y).get_title("left") == "passed"
    model, x, labels = KINDS["text_labels"]()
    chances = [line.get_ydata() for line in drawn(plots.probability, model, x, labels).lines]
    np.testing.assert_array_equal(np.transpose(chances), model.predict_proba(x, labels))


def test_plots_of_several_outputs_keep_names_as_text():
    _, X, y = KINDS["coupled"]()
    y.columns = ["$\\bad$", "_hidden"]
    search = MetaMSS(random_state=0).fit(X, y)
    assert drawn(plots.simulation, search, X, y, output="$\\bad$").get_ylabel() == "$\\bad$"
    for plot in (plots.convergence, plots.front):
        assert "_hidden" in drawn(plot, search).get_legend().get_texts()[1].get_text()
    assert len(drawn(plots.residual_tests, search, X, y).get_xticks()) == 18
