"""What a control engineer asks of a model, and its hand-over to python-control and CasADi."""

import pickle
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from benchmarks.plants import steps
from metamss_torch import (
    ExtrapolationWarning,
    MetaMSS,
    MetaMSSClassifier,
    NARXModel,
    datasets,
    diagnostics,
    load,
    plots,
)

from ...helpers import FIXTURES, QUIET, rng

COUPLED = NARXModel(
    {
        "a": {"1": 1.0, "a(k-1)": 0.8, "b(k-2)": 0.1, "u(k)": 0.3},
        "b": {
            "b(k-1)": 0.7,
            "tanh(a(k-1)/9)": 0.5,
            "v(k-3)^2": -0.2,
            "u(k-1)*sqrt(abs(v(k-1)))": 0.1,
        },
    }
)


@pytest.fixture(scope="module")
def heater():
    X, y = datasets.make_air_heater(600, 0)
    clock = pd.date_range("2025-03-01", periods=600, freq="2s")
    X, y = pd.DataFrame(X, clock, ["volts", "vent"]), pd.Series(y + 20, clock, name="T")
    return MetaMSS(1, [[15], [1]], **QUIET).fit(X, y), X, y


@given(st.floats(2, 200), st.floats(1, 30) | st.none(), st.integers(0, 20), st.floats(0.01, 100))
def test_a_linear_plants_figures_are_scipys(slow, quick, dead, gain):
    lags = [slow] if quick is None else [slow, quick]
    plant = signal.lti([gain], np.poly(-1 / np.array(lags)) * np.prod(lags))
    (b,), a, _ = signal.cont2discrete((plant.num, plant.den), 1)
    terms = {f"y(k-{k})": -c for k, c in enumerate(a) if k} | {"1": 3.0}
    terms |= {f"x1(k-{k + dead})": c for k, c in enumerate(b) if k}
    found = NARXModel(terms).step_response("x1", -2)
    t, fine = plant.step(T=np.linspace(0, 3 * sum(lags), 600))
    assert found.gain == pytest.approx(gain, rel=1e-5)
    assert found.dead_time == pytest.approx(dead, abs=0.03 * slow)
    crossing = np.interp(1 - np.exp(-1), fine / gain, t)
    assert found.time_constant == pytest.approx(crossing, rel=0.03)
    step = signal.lfilter(np.pad(b, (dead, 0)), a, np.ones(len(found.t)))
    np.testing.assert_allclose(found.y, 3 / a.sum() - 2 * step, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(np.poly(NARXModel(terms).poles()), a, atol=1e-12)


def test_a_fitted_model_answers_in_seconds_from_its_own_rest(heater):
    search, X, _ = heater
    point, loss = {"volts": 5, "vent": 0.5}, 0.05 + 0.06 * 0.5
    found = search.step_response("volts", 1, x=point)
    assert (search.dt, found.t[1], found.dead_time) == (2, 2, 28)
    assert found.y[0] == pytest.approx(search.steady_state(point), rel=1e-12)
    assert found.y[0] == pytest.approx(20 + 1 / loss, rel=0.01)
    assert found.gain == pytest.approx(0.04 * 11 / loss, rel=0.03)
    assert found.time_constant == pytest.approx(2 / loss, rel=0.03)
    assert search.steady_state() == pytest.approx(search.steady_state(X.mean()))
    default = search.step_response("volts")
    assert f"{default.gain:.4g}" in search.summary()
    assert f"{default.time_constant:.4g} s" in search.summary()._repr_html_()


def test_operating_points_come_in_many_forms():
    rows = np.array([[1.0, 2], [-1, 0.5]])
    expected = [COUPLED.simulate(np.tile(row, (500, 1)))[-1] for row in rows]
    frame = pd.DataFrame(rows, columns=["u", "v"])
    for x in (rows, frame[["v", "u"]], frame.to_dict("list"), frame.to_dict("records")):
        np.testing.assert_allclose(COUPLED.steady_state(x), expected)
    for x in (rows[0], [1, 2], frame.iloc[0], {"v": 2, "u": 1}):
        np.testing.assert_allclose(COUPLED.steady_state(x), expected[0])
    for x in (
        {"w": 1},
        pd.Series({"u": 1, "V": 1}),
        [1, 2, 3],
        [1, np.nan],
        {"u": [1, 2], "v": [1, 2, 3]},
    ):
        with pytest.raises(ValueError, match=r"\bx\b"):
            COUPLED.steady_state(x)
    moved = COUPLED.step_response("v", -1.5, x=[-1, 2], output="b")
    assert moved.y[0] - 1.5 * moved.gain == pytest.approx(expected[1][1])


@pytest.mark.parametrize(
    ("feedback", "statement", "settles"),
    [
        ({"y(k-1)": 1.0}, "integrates", False),
        ({"y(k-1)": 1.05}, "is unstable", False),
        ({"y(k-1)": 1.8, "y(k-2)": -1.0}, "does not die out, with a period of 13.9", False),
        ({"y(k-1)": 1.8, "y(k-2)": -0.95}, "oscillates with a period of 16", True),
        ({"y(k-1)": 0.5, "x1(k-2)": -0.02}, "returns to where it was", True),
    ],
)
def test_a_figure_that_would_mislead_gives_way_to_a_statement(feedback, statement, settles):
    model = NARXModel(feedback | {"x1(k-1)": 0.02})
    with pytest.warns(UserWarning, match=statement):
        found = model.step_response(0)
    assert (np.isfinite(found.gain), np.isnan(found.time_constant)) == (settles, True)
    assert statement in model.summary()
    if not settles:
        with pytest.warns(UserWarning, match=f"no stable rest.*{statement}"):
            assert np.isnan(model.steady_state(1))


def test_several_equilibria_are_named():
    model = NARXModel({"y(k-1)": 1.2, "y(k-1)^3": -0.2, "x1(k-1)": 0.2})
    with pytest.warns(UserWarning, match="several equilibria at x1 = 0.1. .* another is y = -0.9"):
        found = model.steady_state([0.1, 2])
    np.testing.assert_allclose(found, [np.roots([1, 0, -1, -x]).real.max() for x in (0.1, 2)])


def test_a_fitted_pole_that_the_record_cannot_tell_from_one_gives_no_gain():
    x = steps(rng(), 300, 10)
    model = NARXModel(["y(k-1)", "x1(k-1)"]).fit(x, signal.lfilter([0, 1], [1, -0.9999], x))
    with pytest.warns(UserWarning, match="integrates, or is too slow for its 300"):
        assert np.isnan(model.step_response(0).gain)


def test_a_rest_past_a_limit_is_where_a_run_ends(heater):
    point = {"volts": 12.0, "vent": 0.0}
    with pytest.warns(ExtrapolationWarning):
        assert heater[0].steady_state(point) == heater[0].model_.limits["T"][1]


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.date_range("2025", periods=60, freq="100ms"), 0.1),
        (pd.timedelta_range(0, periods=60, freq="h"), 3600),
        (pd.date_range("2025", periods=60, freq="MS"), None),
        (pd.to_datetime(np.cumsum(rng().exponential(size=60)), unit="s"), None),
        (pd.Index(np.arange(60) / 2), None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*index")
def test_dt_needs_a_regular_clock_and_is_saved(index, dt, tmp_path):
    x, y = (pd.Series(rng(i).normal(size=60), index) for i in (0, 1))
    NARXModel(["x1(k-1)"]).fit(x, y).save(tmp_path / "m")
    assert load(tmp_path / "m").dt == dt


def test_linearize_keeps_its_default_and_says_so(heater):
    with pytest.warns(UserWarning, match="2 s apart"):
        assert diagnostics.linearize(heater[0]).dt == 1
    assert diagnostics.linearize(heater[0], dt=1).dt == 1


def test_a_classifier_refuses():
    x = rng().normal(size=200)
    model = (
        MetaMSSClassifier(xlag=[0], degree=1, **QUIET)
        .fit(x, x + rng(1).normal(size=200) > 0)
        .model_
    )
    for call in (model.steady_state, model.poles, lambda: model.update(x, x > 0)):
        with pytest.raises(TypeError, match="not a classifier"):
            call()


SAVED = "v1_narmax", "v1_coupled", "v2_stated_limits", "v2_functions", "v2_ensemble", "v3_hidden"


@pytest.fixture(params=[*SAVED, "v3_ensemble", "v2_automatic_limits", "by hand"])
def any_model(request):
    return COUPLED if request.param == "by hand" else load(FIXTURES / f"model_{request.param}.json")


def run_of(model):
    """A past, inputs that go well past any limits, and the model's own forecast."""
    plant = model._definition
    means = [plant.levels.get(name, 0.0) for name in plant.inputs]
    X = means + rng().uniform(-1, 1, (90, len(means))) * np.linspace(0.1, 2.5, 90)[:, None]
    past = model.simulate(X[:30]), X[:30]
    expected = model.forecast(60, X[30:], y_past=past[0], X_past=past[1])
    return past, X[30:], expected.reshape(60, -1)


def chatters(model):
    return "sign(y(k-2)-y(k-3))" in repr(model)


LIMITS = pytest.mark.filterwarnings("ignore:.*(limit|overshoots|far outside|largely a guess)")


@LIMITS
def test_a_steady_state_is_where_a_run_ends(any_model):
    plant = any_model._definition
    point = np.array([plant.levels.get(name, 0.0) + 0.1 for name in plant.inputs])
    end = any_model.simulate(np.tile(point, (5000, 1)))[-1]
    if chatters(any_model):
        with pytest.warns(UserWarning, match=r"sign\(y.* may chatter"):
            assert any_model.steady_state(point[None]) == pytest.approx(end, abs=0.1)
    else:
        np.testing.assert_allclose(np.ravel(any_model.steady_state(point[None])), end, atol=1e-7)


@LIMITS
def test_casadi_runs_as_the_model_does(any_model):
    pytest.importorskip("casadi")
    (past, X, expected), step = run_of(any_model), any_model.to_casadi()
    outputs = step.mapaccum(len(X))(step.state_from(*past), X.T)[1]
    np.testing.assert_allclose(np.array(outputs).T, expected, atol=1e-9)


@LIMITS
def test_python_control_runs_as_the_model_does(any_model):
    control = pytest.importorskip("control")
    (past, X, expected), system = run_of(any_model), any_model.to_control()
    assert not isinstance(system, control.StateSpace)
    assert (system.input_labels, system.output_labels) == (
        [*any_model.inputs],
        [*any_model.outputs],
    )
    found = control.input_output_response(
        system, np.arange(len(X)), X.T, any_model.state_from(*past), squeeze=False
    )
    np.testing.assert_allclose(found.outputs.T, expected, atol=1e-9)


@LIMITS
def test_a_linearisation_follows_a_small_step(any_model):
    control, plant = pytest.importorskip("control"), any_model._definition
    x = [plant.levels.get(name, 0.0) + 0.2 for name in plant.inputs]
    if chatters(any_model):
        with pytest.warns(UserWarning, match="keeps oscillating"):
            assert np.isnan(any_model.step_response(0, 1e-6, x=[x]).gain)
        return
    found, system = any_model.step_response(0, 1e-6, x=[x]), any_model.to_control([x])
    linear = control.step_response(system, found.t, input=0, output=0).outputs
    rest = np.ravel(any_model.steady_state([x]))[0]
    np.testing.assert_allclose((found.y - rest) / 1e-6, linear, atol=2e-3 * np.abs(linear).max())
    poles = system.poles()
    np.testing.assert_allclose(np.abs(poles).max(), np.abs(any_model.poles([x])[0]))


def test_a_linear_model_is_a_state_space_with_the_clock():
    control = pytest.importorskip("control")
    clock, x = pd.date_range("2025", periods=80, freq="5s"), rng().normal(size=80)
    y = signal.lfilter([0.1, 0, 0.4], [1, -0.8], x)
    model = NARXModel(["y(k-1)", "flow.1(k)", "flow.1(k-2)"]).fit(
        pd.Series(x, clock, name="flow.1"), y
    )
    system = model.to_control()
    assert (type(system), system.dt, system.input_labels) == (control.StateSpace, 5, ["flow_1"])
    found = control.forced_response(system, None, x[9:], model.state_from(y[:9], x[:9]))
    np.testing.assert_allclose(found.outputs, y[9:])


def test_a_model_without_inputs_is_handed_over():
    control, model = pytest.importorskip("control"), NARXModel({"y(k-1)": 0.5, "1": 1.0})
    found = control.input_output_response(
        model.to_control(), np.arange(3), 0, model.state_from([4])
    )
    np.testing.assert_allclose(np.ravel(found.outputs), [3, 2.5, 2.25])
    assert model.steady_state() == pytest.approx(2)


def test_a_category_takes_its_label_in_a_step_and_its_code_in_an_export():
    pytest.importorskip("casadi")
    frame = pd.DataFrame({"u": rng().normal(size=90), "mode": rng().choice(["eco", "full"], 90)})
    y = signal.lfilter([0, 1], [1, -0.5], frame.u + 3 * (frame["mode"] == "full"))
    model = MetaMSS(1, 1, outliers="keep", **QUIET).fit(frame, y).model_
    assert model.step_response("mode", "full", x={"mode": "eco"}).gain == pytest.approx(6)
    step, codes = model.to_casadi(), np.array([frame.u, frame["mode"] == "full"])
    state = model.state_from(y[:5], frame[:5])
    np.testing.assert_allclose(step.mapaccum(85)(state, codes[:, 5:])[1].full()[0], y[5:])
    assert np.isnan(float(step(state, [0, 7])[1]))


def test_the_c_comment_has_the_equation_and_no_name_can_end_it(heater, tmp_path):
    assert " * Sampling time: 2 s.\n" in (source := heater[0].model_.to_c())
    assert repr(heater[0].model_)[:40] in source
    for name in ("a*/ int b; /*", "é??/", "tail\\", "x" * 90 + "\\ y"):
        (tmp_path / "m.c").write_text(NARXModel({f"{name}(k-1)": 1.0}, outputs=name).to_c())
        command = ["cc", "-std=c99", "-Wall", "-Werror", "-fsyntax-only", tmp_path / "m.c"]
        subprocess.run(command, check=True)


def test_the_plots_have_a_panel_for_each_input_and_output():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    x = {"u": 1, "v": 2}
    axes = plots.step_response(COUPLED, x=x).figure.axes
    assert len(axes) == 4
    expected = COUPLED.step_response("v", x=x, output="b")
    np.testing.assert_array_equal(axes[3].lines[0].get_ydata(), expected.y)
    assert f"gain {expected.gain:.4g}" in axes[3].get_title("left")
    values, rests = plots.steady_state(COUPLED, x=x).figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose(rests, COUPLED.steady_state({"u": 1, "v": values})[:, 0])
    pyplot.close("all")


def test_a_score_can_fit_its_start(heater):
    search, X, y = pickle.loads(pickle.dumps(heater[0])), *heater[1:]
    run = search.simulate(X, y[:25], fit_start=True)
    expected = 1 - np.mean((run - y)[25:] ** 2) / y[25:].var(ddof=0)
    assert search.score(X, y, fit_start=True) == pytest.approx(expected)
    assert search.score(X, y, fit_start=25) == pytest.approx(expected)
    with pytest.raises(ValueError, match="above the model's max_lag of 15"):
        search.score(X, y, fit_start=10)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    drawn = plots.simulation(search, X, y, fit_start=True).lines[1].get_ydata()
    np.testing.assert_allclose(drawn[25:], run[25:])
    pyplot.close("all")
