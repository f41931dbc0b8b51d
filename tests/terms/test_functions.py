"""Terms with functions: their text, and models that are built from them by hand."""

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

from metamss_torch import (
    DivergenceWarning,
    ExtrapolationWarning,
    MetaMSS,
    NARXModel,
    Term,
    diagnostics,
    load,
)
from metamss_torch.terms.functions import FUNCTIONS

from ..model.export.test_export import compiled
from ..oracles import FORMULAS, design, run, system
from .test_terms import AWKWARD

EVERYTHING = {
    "y(k-1)": 0.4,
    "y(k-1)*abs(y(k-1))": -0.2,
    "sign(y(k-2)-y(k-3))": 0.05,
    "abs(x1(k)-x1(k-1))^2": 0.1,
    "sqrt(y(k-2))*tanh(2.5*(x1(k-1)-0.25))": 0.3,
    "log(y(k-1)+4)": 0.1,
    "sin(3*y(k-3))": 0.1,
    "x1(k-2)*cos(y(k-1))": 0.4,
    "exp(-0.5*x1(k))": 0.2,
    "hinge(-0.1-x1(k-1))": -0.5,
}
x = np.random.default_rng(0).uniform(-1, 1, 40)
EXPECTED = run({"y": EVERYTHING}, {"y": np.zeros(43), "x1": np.r_[0, 0, 0, x]}, 3)["y"][3:]

numbers = st.floats(-1e9, 1e9) | st.sampled_from([1.0, -1.0, 0.0])
names = st.sampled_from([*AWKWARD, "2*y", "-a", "(b", "abs(c", "e5", "k-1", *FUNCTIONS]) | st.text(
    min_size=1
)
lags = st.integers(0, 99)
applied = st.tuples(
    names, lags, st.sampled_from(list(FUNCTIONS)), numbers.filter(bool), numbers, st.booleans()
)


@given(st.lists(applied | st.tuples(names, lags), min_size=1, max_size=4))
def test_any_term_reads_back_from_its_text(factors):
    term = Term(tuple(factors))
    assert Term.parse(str(term)) == term


@pytest.mark.parametrize(
    ("written", "canonical"),
    [
        *((text, text) for text in EVERYTHING),
        ("abs( y(k-1) ) * y(k-1)", "y(k-1)*abs(y(k-1))"),
        ("sqrt(abs(y(k-1)))", "sqrt(y(k-1))"),
        ("tanh(2*y(k-1) - 1)", "tanh(2*(y(k-1)-0.5))"),
        ("exp(-y(k-1)/4)", "exp(-0.25*y(k-1))"),
        ("hinge(-x1(k) + 1e-3)", "hinge(0.001-x1(k))"),
        ("sign(y(k-2) - y(k-1))", "sign(-1*(y(k-1)-y(k-2)))"),
        ("abs(flow (l/s)(k-1) - flow (l/s)(k-2))", "abs(flow (l/s)(k-1)-flow (l/s)(k-2))"),
    ],
)
def test_terms_read_as_people_write_them(written, canonical):
    assert str(Term.parse(written)) == canonical


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_signal_may_have_a_functions_name(name):
    term = Term(((name, 1), (name, 0, "tanh"), ("u", 1, "abs")))
    assert Term.parse(str(term)) == term


def test_names_that_look_like_functions_are_still_signals():
    assert Term.parse("abs(x)(k-1)*sin(k-2)").factors == (("abs(x)", 1), ("sin", 2))
    assert Term.parse("abs(y(k-1)*2)*z(k-2)").factors == (("2)*z", 2), ("abs(y", 1))


@pytest.mark.parametrize(
    "text",
    [
        "tan(y(k-1))",
        "sin(y(k-1)*x1(k-1))",
        "sign(y(k-1)-y(k-3))",
        "sign(y(k-1)-x1(k-2))",
        "abs(2*y(k-1)-y(k-2))",
        "sin(abs(y(k-1)))",
        "sin(y(k-1)/0)",
        "sin(2*pi*y(k-1))",
        "exp(1/y(k-1))",
        "exp(0*y(k-1))",
        "exp(1e999*y(k-1))",
    ],
)
def test_what_cannot_be_a_factor_is_refused(text):
    with pytest.raises(ValueError, match=r"Cannot read|finite"):
        Term.parse(text)


@pytest.mark.parametrize("maths", [np, torch], ids=["numpy", "torch"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_its_value_and_slope_and_keeps_a_gap(name, maths):
    points = [0.3, 2.0] + [-1.2] * (not FUNCTIONS[name].positive)
    value, slope = FUNCTIONS[name].value_and_slope(maths, maths.asarray(np.r_[points, np.nan]))
    formula = np.vectorize(FORMULAS[name])
    np.testing.assert_allclose(value, [*formula(points), np.nan])
    differences = (formula(np.add(points, 1e-6)) - formula(np.add(points, -1e-6))) / 2e-6
    np.testing.assert_allclose(slope[:-1], differences, atol=1e-8)


def test_runs_match_a_plain_loop(tmp_path):
    NARXModel(EVERYTHING).save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert '"version": 2' in (tmp_path / "model.json").read_text()
    np.testing.assert_allclose(model.simulate(x), EXPECTED, atol=1e-14)
    later = model.forecast(20, x[20:], y_past=EXPECTED[:20], X_past=x[:20])
    np.testing.assert_allclose(later, EXPECTED[20:], atol=1e-14)


@pytest.mark.parametrize("steps", [1, 3, 4])
def test_predictions_match_runs_from_measured_samples(steps):
    y = np.random.default_rng(1).uniform(-1, 1, 40)
    runs = [run({"y": EVERYTHING}, {"y": y, "x1": x}, k + 1 - steps)["y"][k] for k in range(9, 40)]
    np.testing.assert_allclose(NARXModel(EVERYTHING).predict(x, y, steps)[9:], runs, atol=1e-14)


def test_a_fit_matches_least_squares():
    X, y = system(EVERYTHING)
    columns = design(EVERYTHING, {"y": y, "x1": X[:, 0]}, range(3, len(y)))
    expected = np.linalg.lstsq(columns, y[3:], rcond=None)[0]
    np.testing.assert_allclose(NARXModel(list(EVERYTHING)).fit(X, y).coef, expected, rtol=1e-8)


def run_in_c(model, inputs, folder, start=()):
    library, state, result = (
        compiled(model, folder),
        np.empty(999),
        np.r_[start, inputs[len(start) :]],
    )
    library.plant_init(state.ctypes)
    for k, (u, y) in enumerate(zip(inputs[:, None], result[:, None], strict=True)):
        step = library.plant_observe if k < len(start) else library.plant_step
        step(state.ctypes, u.ctypes, y.ctypes)
    return result


def test_the_exports_match_a_plain_loop(tmp_path):
    model, k = NARXModel(EVERYTHING), sympy.Symbol("k")
    np.testing.assert_allclose(run_in_c(model, x, tmp_path), EXPECTED, atol=1e-14)
    np.testing.assert_allclose(model.to_module()(torch.tensor(x)).detach(), EXPECTED, atol=1e-14)
    signals = {"y": EXPECTED, "x1": x}
    values = {
        sympy.Function(n)(k - i): series[9 - i] for n, series in signals.items() for i in range(4)
    }
    assert float(model.to_sympy().rhs.xreplace(values)) == pytest.approx(EXPECTED[9])
    assert r"\sqrt{\left|y(k-2)\right|}" in model.to_latex()
    assert r"\max(-0.1-x_{1}(k-1),\ 0)" in model.to_latex()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_export_and_a_stream_can_compute_a_function(name, tmp_path):
    shift = 2 if FUNCTIONS[name].positive else 0
    model, k = NARXModel({f"{name}(x1(k))": 1.0}), sympy.Symbol("k")
    expected, stream = [FORMULAS[name](v) for v in x + shift], model.stream([0.0], [1.0])
    formula = model.to_sympy().rhs
    for values in (
        run_in_c(model, x + shift, tmp_path),
        model.to_module()(torch.tensor(x + shift)).detach(),
        [stream.step(v) for v in x + shift],
        [float(formula.subs(sympy.Function("x1")(k), v)) for v in x + shift],
    ):
        np.testing.assert_allclose(values, expected, atol=1e-14)
    assert "x_{1}(k)" in model.to_latex()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_casadi_can_compute_a_function(name):
    pytest.importorskip("casadi")
    model = NARXModel({f"{name}(x1(k-1))": 1.0})
    _, y = model.to_casadi()(model.state_from([0.0], [0.7]), 0.0)
    assert float(y) == pytest.approx(FORMULAS[name](0.7))


def test_the_module_has_finite_and_exact_gradients():
    module, X = NARXModel(EVERYTHING).to_module(), torch.tensor(x[:9], requires_grad=True)
    assert torch.autograd.gradcheck(lambda X: module(X, torch.tensor([0.1, 0.3, -0.2])), X)
    module(X).sum().backward()  # from rest, where the square root has its cusp
    assert X.grad.isfinite().all()


def test_linearize_matches_a_small_disturbance():
    model = NARXModel(
        {t: c for t, c in EVERYTHING.items() if "sign" not in t} | {"tanh(y(k-1)-y(k-2))": 0.2}
    )
    rest, pulse = np.full(200, 0.4), 1e-7 * np.eye(1, 200, 180)[0]
    response = (model.simulate(rest + pulse) - model.simulate(rest))[180:] / 1e-7
    (expected,) = diagnostics.linearize(model, x=0.4).impulse(n=20)[1]
    np.testing.assert_allclose(response, expected[:, 0], atol=1e-6)


@pytest.mark.parametrize("equation", [{"log(x1(k-1))": 1}, {"y(k-1)": 0.5, "log(x1(k-1))": 1}])
def test_a_function_outside_its_domain_is_named(equation):
    model, u = NARXModel(equation), np.array([1.0, 2, 3, -4, 5, 6, 7, 8])
    message = r"log\(x1\(k-1\)\) has no finite value at sample 4, where 'x1' is -4"
    with pytest.warns(DivergenceWarning, match=message):
        assert np.isnan(model.simulate(u, [0.0])).tolist()[3:5] == [False, True]
    with pytest.warns(DivergenceWarning, match="no finite value"):
        assert np.isnan(model.predict(u, u)[4])
    with pytest.raises(ValueError, match=message):
        model.fit(u, u)
    with pytest.raises(ValueError, match="no finite value"):
        diagnostics.linearize(model, x=-1, y=0)


@pytest.mark.filterwarnings("ignore::metamss_torch.ExtrapolationWarning")
def test_a_fitted_model_holds_what_it_takes_the_logarithm_of(tmp_path):
    rng, y = np.random.default_rng(0), np.ones(500)
    u, truth = rng.uniform(0.1, 4, 500), {"1": 2, "log(y(k-1))": 0.6, "log(x1(k-1))": 0.5}
    y = run({"y": truth}, {"y": y, "x1": u}, 1, {"y": 0.01 * rng.normal(size=500)})["y"]
    model = MetaMSS(functions="log", random_state=0).fit(u, y).model_
    assert set(map(str, model.terms)) == set(truth)
    with pytest.warns(ExtrapolationWarning, match="'y' reached its limit .* at sample 0"):
        result = model.simulate(x, [-1.0])
    assert np.isfinite([result, model.predict(x, -y[:40], 2)]).all()
    np.testing.assert_allclose(run_in_c(model, x, tmp_path, [-1.0]), result)
    module = model.to_module()(torch.tensor(x), torch.tensor([-1.0]))
    np.testing.assert_allclose(module.detach(), result)


@pytest.mark.filterwarnings("ignore::metamss_torch.ExtrapolationWarning")
def test_residuals_are_those_of_the_held_signals():
    u = np.random.default_rng(0).uniform(0.1, 4, 300)
    y = system({"y(k-1)": 0.5, "x1(k-1)": 1}, 300, x1=u)[1] + 1
    terms = ["log(y(k-1))", "e(k-1)"]
    search = MetaMSS(1, 1, elag=1, functions="log", include=terms, random_state=0).fit(u, y)
    y[150] = -1
    later = search.forecast(1, u[160:161], y_past=y[:160], X_past=u[:160])
    assert later == pytest.approx(search.predict(u, y)[160:161])
    assert np.isfinite(diagnostics.residual_tests(search, u, y).tests[0].values).all()


def test_a_limit_does_not_hide_the_logarithm_of_zero():
    u = np.random.default_rng(0).uniform(0.5, 4, 300)
    X, y = system({"1": 2, "log(x1(k-1))": 0.5}, 300, x1=u)
    search = MetaMSS(1, 1, functions="log", limits={"y": (0, 5)}, random_state=0).fit(X, y)
    X[100] = 0
    with pytest.warns(DivergenceWarning, match="no finite value at sample 101"):
        assert np.isnan(search.predict(X, y)[101])


def test_noise_takes_no_function():
    with pytest.raises(ValueError, match="applies a function to noise"):
        NARXModel({"abs(e(k-1))": 1})
