import numpy as np
import pytest
from scipy import signal

from benchmarks import logs, plants
from metamss_torch import NARXModel, Term, datasets, diagnostics

from ..helpers import rng, search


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


BASE = {"y(k-1)": 0.6, "x1(k-1)": 0.8, "x2(k-1)": 0.5, "x3(k-2)": 0.4}


def lacking(extra, smoothness=0.9, memory=0.0):
    """A fit of the base terms to a plant that has more, with smooth inputs."""
    rng = np.random.default_rng(0)
    X = signal.lfilter([1], [1, -smoothness], rng.normal(size=(1500, 3)), axis=0)
    X, noise = X / X.std(axis=0), signal.lfilter([0.1], [1, -memory], rng.normal(size=1500))
    y = NARXModel(BASE | extra | {"x4(k)": 1}).simulate(np.c_[X, noise])
    return NARXModel(list(BASE)).fit(X, y, outliers="keep"), X, y


@pytest.mark.parametrize("smoothness", [0, 0.9])
@pytest.mark.parametrize(
    ("term", "coefficient"),
    [("x2(k-4)", 0.3), ("x3(k-2)^2", 0.2), ("y(k-2)", -0.3), ("y(k-1)*x2(k-1)", 0.1)],
)
def test_the_verdict_names_the_missing_term_and_no_other(term, coefficient, smoothness):
    verdict = diagnostics.residual_tests(*lacking({term: coefficient}, smoothness)).verdict
    assert verdict.startswith("Failed for 'y'")
    assert verdict.endswith(f"such as {term}.")
    assert verdict.count("such as") == 1


def test_the_verdict_names_noise_wrong_coefficients_and_at_most_two_causes():
    assert "noise terms" in diagnostics.residual_tests(*lacking({}, memory=0.8)).verdict
    _, X, y = lacking({})
    stale = NARXModel(BASE | {"x1(k-1)": 0.7})
    assert diagnostics.residual_tests(stale, X, y).causes == {
        "y": ["coefficients that suit these data"]
    }
    three = {"x2(k-4)": 0.3, "x3(k-2)^2": 0.25, "x1(k-6)": 0.1}
    assert sorted(diagnostics.residual_tests(*lacking(three, 0)).causes["y"]) == [
        "lags of 'x2', such as x2(k-4)",
        "nonlinear terms in 'x3', such as x3(k-2)^2",
    ]


def curve(seed, **settings):
    """A search of a plant with a noisy sensor, which it refines; and that record."""
    u = logs.steps(rng(seed))
    y = logs.sensed(rng(seed + 1), logs.plant(u))
    return search(**settings).fit(u, y), u, y


@pytest.mark.parametrize("seed", range(3))
def test_a_true_model_behind_a_noisy_sensor_gets_no_advice(seed):
    result = diagnostics.residual_tests(*curve(seed))
    assert not result.passed
    assert result.causes == {"y": []}
    assert result.verdict.startswith("Failed for 'y'. No term was found that would help.")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("settings", [{"degree": 1}, {"xlag": 1}], ids=str)
def test_advice_on_a_refined_model_names_a_new_term_that_improves_its_run(settings, seed):
    found, u, y = curve(seed, **settings)
    causes = diagnostics.residual_tests(found, u, y).causes["y"]
    assert causes
    for term in (Term.parse(cause.partition("such as ")[2]) for cause in causes):
        assert term not in found.terms_
        followed = NARXModel([*found.terms_, term]).fit(u, y, refine=True)
        assert followed.error < 0.96 * found.model_.error


def test_a_power_that_the_model_has_is_not_asked_for():
    x = rng().uniform(1, 3, 1000)
    y = (x - 2) ** 3 + 0.01 * rng(1).normal(size=1000)
    verdict = diagnostics.residual_tests(NARXModel(["x1(k)^3"]).fit(x, y), x, y).verdict
    assert "such as" in verdict
    assert "x1(k)^3" not in verdict


def test_the_verdict_names_only_the_output_that_fails():
    X, y = plants.coupled_record(np.random.default_rng(0), 1000)
    terms = {name: list(equation) for name, equation in plants.COUPLED.items()}
    terms["y2"].pop()
    model = NARXModel(terms).fit(X, y)
    result = diagnostics.residual_tests(model, X, y)
    assert result.verdict.startswith("Failed for 'y2'")
    assert "\n" not in result.verdict
    first = diagnostics.residual_tests(model, X, y, output="y1")
    assert first.passed
    assert {test.output for test in first.tests} == {"y1"}
