"""Models with slow states or a baseline, wherever a model is used."""

import itertools
import json
import pickle
import warnings

import numpy as np
import pytest
import sympy
import torch
from scipy import signal

from benchmarks import plants
from benchmarks.memory import lag, low_pass, unsigned_speed, wet_ground, with_drift, with_offsets
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSCV, diagnostics, load, plots

from ...helpers import FIXTURES, rng
from ..export.test_export import compiled

FLOW = ["y(k-1)", "x1(k-1)*x1_slow(k-1)"]


def two_rooms(generator, samples=600, offset=0.0):
    """Two outputs, each with feedback, that remember two inputs."""
    X = np.repeat(generator.uniform(-1, 1, (samples // 10, 2)), 10, axis=0)
    first = signal.lfilter([0, 1], [1, -0.5], X[:, 0] * (1 + low_pass(X[:, 1], 30)))
    second = signal.lfilter([0, 1], [1, -0.3], X[:, 1] + 3 * low_pass(X[:, 0], 60))
    return X, np.c_[first, second] + offset + 0.02 * generator.normal(size=(samples, 2))


def drive(generator, samples):
    return plants.measured(unsigned_speed, generator, samples)[:2]


def _rooms(**more):
    X, y = np.hstack([np.stack(two_rooms(rng(i), offset=i * bool(more))) for i in (0, 1)])
    search = MetaMSS(1, 1, filters={"x1": 50, "x2": 40}, random_state=0, **more)
    return search.fit(X, y, [600, 600]), two_rooms(rng(2), 300, 3 * bool(more))


CASES = {
    "state": lambda: (
        MetaMSS(filters={"x1": 30}, include=FLOW, random_state=0).fit(*wet_ground(rng())),
        wet_ground(rng(1), 300),
    ),
    "record": lambda: (
        MetaMSS(baseline="record", random_state=0).fit(*with_offsets(rng())),
        with_offsets(rng(1), [7], 300)[:2],
    ),
    "drift": lambda: (
        MetaMSS(baseline="drift", random_state=0).fit(*with_drift(rng())),
        with_drift(rng(1), 300),
    ),
    "grown": lambda: (
        MetaMSS(functions=["abs"], filters="auto", random_state=0).fit(*drive(rng(), 1200)),
        drive(rng(1), 300),
    ),
    "two outputs": _rooms,
    "both": lambda: _rooms(baseline="record"),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A model, and a new record."""
    search, (X, y) = CASES[request.param]()
    assert search.model_.states or search.model_.baseline
    return search.model_, X, y


@pytest.fixture(scope="module")
def flow():
    return CASES["state"]()[0]


@pytest.fixture(scope="module")
def tuned():
    return MetaMSSCV(3, 2, functions=None, random_state=0).fit(*wet_ground(rng(), 600))


def by_a_plain_loop(model, rain, state, flow):
    (feedback, gain), (pole, share), result = model.coef, model.states["x1_slow"].coef, []
    for before, now in itertools.pairwise(rain):
        flow, state = feedback * flow + gain * before * state, pole * state + share * now
        result.append(flow)
    return result


def test_a_run_from_the_default_state_matches_a_plain_loop(flow):
    (rain, y), new = wet_ground(rng()), wet_ground(rng(1), 200)[0]
    expected = by_a_plain_loop(flow.model_, np.r_[rain.mean(), new], rain.mean(), y.mean())
    np.testing.assert_allclose(flow.simulate(new), expected, rtol=1e-10)


def test_a_forecast_knows_the_state_that_training_left(flow):
    (rain, y), new = wet_ground(rng()), wet_ground(rng(1), 200)[0]
    state = low_pass(rain, flow.model_.states["x1_slow"].time_constant)[-1]
    expected = by_a_plain_loop(flow.model_, np.r_[rain[-1], new], state, y[-1])
    np.testing.assert_allclose(flow.forecast(200, new), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("first", [0, 700])
def test_the_start_is_estimated_from_ten_samples(flow, first):
    rain, y = (part[first:][:300] for part in wet_ground(rng(2), noise=0))
    assert diagnostics.rrse(y[10:], flow.simulate(rain, y[:10])[10:]) < 0.03
    assert len(flow.simulate(rain, y[: flow.max_lag_])) == 300
    assert flow.max_lag_ == 1


def test_an_interval_is_wider_for_a_start_that_is_not_known(flow):
    rain, y = wet_ground(rng(3))
    widths = {}
    for past in (1, 500):
        given = {"y_past": y[500 - past : 500], "X_past": rain[500 - past : 500]}
        run = flow.forecast(1000, rain[500:], **given, interval=0.9)
        widths[past] = run.upper - run.lower
    assert widths[1][:20].mean() > 2 * widths[500][:20].mean()
    run = flow.simulate(rain[499:], y[499:500], interval=0.9)
    np.testing.assert_allclose((run.upper - run.lower)[1:], widths[1])


def test_intervals_from_one_sample_cover(flow):
    rain, y = wet_ground(rng(5), 4500)
    rain, y = rain[500:], y[500:]
    run = flow.simulate(rain, list(y[::40, None]), lengths=[40] * 100, interval=0.9)
    assert 0.8 < np.mean((run.lower <= y) & (y <= run.upper)) < 0.99


def test_a_forecast_a_stream_and_a_run_agree(case):
    model, X, y = case
    expected = model.simulate(X, y[:20])
    np.testing.assert_array_equal(expected[:20], y[:20])
    assert np.all(
        diagnostics.rrse(y[20:], expected[20:]) < (3 if model.baseline == "drift" else 0.2)
    )
    forecast = model.forecast(280, X[20:], y_past=y[:20], X_past=X[:20])
    stream = pickle.loads(pickle.dumps(model.stream(y[:20], X[:20])))
    np.testing.assert_allclose(forecast, expected[20:], atol=1e-10)
    np.testing.assert_allclose([*map(stream.step, X[20:])], expected[20:], atol=1e-10)


def test_a_stream_that_is_measured_follows_predict(case):
    model, X, y = case
    stream = model.stream(y[:100], X[:100])
    steps = [*map(stream.step, X[100:], y[100:])]
    np.testing.assert_allclose(steps, model.predict(X, y)[100:], atol=0.02)


@pytest.mark.parametrize(("steps", "row"), [(1, 0), (1, 5), (4, 0), (4, 5), (4, 60)])
def test_a_prediction_reads_no_later_output(case, steps, row):
    model, X, y = case
    other = y.copy()
    other[row:] += 0.02
    first, second = (model.predict(X, outputs, steps) for outputs in (y, other))
    np.testing.assert_allclose(first[: row + steps], second[: row + steps], atol=1e-12)
    if row < 20 or model._definition.reads(model.outputs):
        assert not np.array_equal(first[row + steps :], second[row + steps :])


def test_records_do_not_reach_into_each_other(case):
    model, X, y = case
    parts = slice(150), slice(150, 300)
    both = model.simulate(X, [y[part][:20] for part in parts], lengths=[150, 150])
    apart = [model.simulate(X[part], y[part][:20]) for part in parts]
    np.testing.assert_allclose(both, np.concatenate(apart), atol=1e-10)
    apart = [model.predict(X[part], y[part], 3) for part in parts]
    both = model.predict(X, y, 3, lengths=[150, 150])
    np.testing.assert_allclose(both, np.concatenate(apart), atol=1e-10)


def test_a_state_goes_on_through_a_gap_as_if_its_input_were_held(flow):
    rain, y = wet_ground(rng(1), 300)
    gappy, filled = rain.copy(), rain.copy()
    gappy[100:105], filled[100:105] = np.nan, rain[99]
    with pytest.warns(UserWarning, match="NaN"):
        run = flow.simulate(gappy, y[:10])
    assert np.flatnonzero(np.isnan(run)).tolist() == list(range(101, 106))
    np.testing.assert_allclose(run[106:], flow.simulate(filled, y[:10])[106:])


@pytest.mark.filterwarnings("ignore:y has a NaN")
def test_predictions_fill_a_gap_in_the_outputs(case):
    model, X, y = case
    gappy = y.copy()
    gappy[100:110] = np.nan
    result = model.predict(X, gappy)
    expected = model.simulate(X, y[:100])
    np.testing.assert_allclose(result[100:110], expected[100:110], atol=1e-10)


@pytest.mark.parametrize("given", [0, 20])
def test_c_and_the_module_match_a_run(case, given, tmp_path):
    model, X, y = case
    expected = model.simulate(X, y[:given] if given else None)
    library, state, result = compiled(model, tmp_path), np.empty(9999), y.reshape(300, -1).copy()
    library.plant_init(state.ctypes)
    for k, x in enumerate(np.ascontiguousarray(X).reshape(300, -1)):
        step = library.plant_observe if k < given else library.plant_step
        step(state.ctypes, x.ctypes, result[k].ctypes)
    np.testing.assert_allclose(result.reshape(y.shape), expected, atol=1e-9)
    batch = [torch.tensor(np.array([part, part])) for part in (X.reshape(300, -1), y[:given])]
    module = model.to_module()
    run = module(*batch[: 1 + bool(given)])
    np.testing.assert_allclose(run[1].detach(), expected, atol=1e-10)
    run.sum().backward()
    assert module.coef.grad.abs().min() > 0


def test_the_module_estimates_its_start_under_vmap_and_in_an_export():
    model, (X, y) = load(FIXTURES / "model_v3_hidden.json"), two_rooms(rng(2), 20, 3)
    module, X, y = model.to_module(), torch.tensor(X[:16]), torch.tensor(y[:16])
    expected = model.simulate(X[8:].numpy(), y[8:14].numpy())
    exported = torch.export.export(module, (X[:8], y[:6]), strict=False).module()
    for run in exported(X[8:], y[8:14]), torch.vmap(module)(X[None, 8:], y[None, 8:14])[0]:
        np.testing.assert_allclose(run.detach(), expected, atol=1e-9)


def test_a_baseline_without_lags_keeps_records_apart_and_runs_in_c(tmp_path):
    u = rng().normal(size=600)
    y = 2 * u + 0.01 * rng(1).normal(size=600) + np.repeat([0, 20, -15], 200)
    model = MetaMSS(0, [0], baseline="record", random_state=0).fit(u, y, [200] * 3).model_
    assert model.coef[-1] == pytest.approx(2, abs=0.005)
    library, state, result = compiled(model, tmp_path), np.empty(999), np.empty(1)
    library.plant_init(state.ctypes)
    library.plant_observe(state.ctypes, u[200:].ctypes, y[200:].ctypes)
    library.plant_step(state.ctypes, u[201:].ctypes, result.ctypes)
    run = model.to_module()(torch.tensor(u[200:202]), torch.tensor(y[200:201]))
    assert [result[0], run[1].item()] == pytest.approx([y[201]] * 2, abs=0.05)


def test_x_past_may_reach_further_back_than_y_past(flow):
    rain, y = wet_ground(rng(3), noise=0)
    run = flow.forecast(100, rain[1000:1100], y_past=y[999:1000], X_past=rain[:1000])
    assert diagnostics.rrse(y[1000:1100], run) < 0.02
    with pytest.raises(ValueError, match="must be equal"):
        flow.forecast(100, rain[1000:1100], y_past=y[:1000], X_past=rain[999:1000])


def test_an_early_gap_in_a_states_input_is_named(flow):
    rain, y = wet_ground(rng(3), 300)
    rain[50:150] = np.nan
    for call in (flow.stream, lambda y, rain: flow.score(rain, y)):
        with pytest.warns(UserWarning, match="'x1' has a NaN at sample 50. Its slow states"):
            call(y, rain)


def test_text_sympy_and_latex_have_the_state(flow):
    model, k = flow.model_, sympy.Symbol("k")
    (name, state), lines = *model.states.items(), str(model).splitlines()
    assert (name, state.input, len(lines)) == ("x1_slow", "x1", 2)
    assert lines[1].startswith("x1_slow(k) = 0.98")
    assert f"time constant {state.time_constant:.3g}" in lines[1]
    assert lines[1] in model.summary()
    assert r"\mathrm{x1\_slow}(k) &= 0.98" in model.to_latex()
    output, state_equation = model.to_sympy(states=True)
    assert output == model.to_sympy()
    values = {sympy.Function(name)(k - 1): 2, sympy.Function("x1")(k): 3}
    assert float(state_equation.rhs.xreplace(values)) == pytest.approx(state.coef @ [2, 3])


def test_a_linearisation_has_the_states_poles(case):
    model, X, _ = case
    rest, inputs = np.tile(X.mean(axis=0), (3000, 1)), len(model.inputs)
    system, nudge = diagnostics.linearize(model, rest[0]), np.zeros((3000, inputs))
    nudge[2900:] = 1e-6 * rng().normal(size=(100, inputs))
    change = model.simulate(rest + nudge) - model.simulate(rest)
    response = signal.dlsim(system, nudge[2900:])[1]
    np.testing.assert_allclose(response.reshape(change[2900:].shape), change[2900:], atol=1e-10)


def test_the_diagnostics_and_the_plots_take_it(flow):
    rain, y = wet_ground(rng(5), noise=0)
    assert flow.score(rain[700:], y[700:]) > 0.98
    tests = diagnostics.residual_tests(flow, *wet_ground(rng(5)))
    assert {test.input for test in tests.tests} == {None, "x1"}
    assert all(test.passed for test in tests.tests if test.kind == "e with x")
    assert "x1" in diagnostics.residual_tests(flow, rain, y + 0.2 * np.roll(rain, 4)).verdict
    lines = plots.simulation(flow, rain, y, interval=0.9).get_lines()
    expected = flow.simulate(rain, y[:1])
    assert any(
        np.allclose(line.get_ydata(), expected) for line in lines if len(line.get_ydata()) == 1500
    )


def uses(model, X, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = model.simulate(X, y[:20], interval=0.9)
        forecast = model.forecast(len(X), X, interval=0.9)
        return np.array([*run, *forecast, model.predict(X, y, 2), model.simulate(X)])


def test_a_loaded_model_is_the_same_to_the_bit(case, tmp_path):
    model, X, y = case
    model.save(tmp_path / "model.json")
    for other in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(uses(other, X, y), uses(model, X, y))
        assert other.summary() == model.summary()


def test_a_file_of_version_3_keeps_its_states_and_baseline():
    model, (X, y) = load(FIXTURES / "model_v3_hidden.json"), two_rooms(rng(2), 40, 3)
    expected = json.loads((FIXTURES / "model_v3_hidden_predictions.json").read_text())
    np.testing.assert_allclose(uses(model, X, y), expected, rtol=1e-8)
    assert (list(model.states), model.baseline) == (["x1_slow", "x2_slow"], "record")


@pytest.mark.parametrize(
    "damage",
    [
        lambda c: c.pop("states"),
        lambda c: c.pop("prior"),
        lambda c: c.pop("estimate"),
        lambda c: c["states"][0].update(time_constant=-1),
        lambda c: c["states"][0]["equation"][1].update(term="y1(k)"),
        lambda c: c["states"][0].update(time_constant=3),
        lambda c: c["states"][0].update(equation=[]),
        lambda c: c["levels"].pop("x1_slow"),
        lambda c: c.pop("baseline"),
        lambda c: c["states"].append(c["states"][0]),
        lambda c: c["baseline"].update(kind="other"),
        lambda c: c["prior"]["covariance"].pop(),
        lambda c: c["prior"].update(error=[0, 0]),
    ],
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    damage(content := json.loads((FIXTURES / "model_v3_hidden.json").read_text()))
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"model\.json"):
        load(tmp_path / "model.json")


def test_a_refit_keeps_the_time_constants_and_the_baseline(case):
    model, X, y = case
    refitted = pickle.loads(pickle.dumps(model)).fit(X, y, refine=True)
    assert (
        str(refitted).splitlines()[len(model.outputs) :]
        == str(model).splitlines()[len(model.outputs) :]
    )
    assert np.all(refitted.error < 1.3 * model.error)
    run = refitted.simulate(X, y[:20], interval=0.9)
    assert np.mean((run.lower <= y) & (y <= run.upper)) > 0.7


def test_each_member_of_an_ensemble_runs_its_own_states(tuned, tmp_path):
    ensemble, (rain, y) = tuned.ensemble_, wet_ground(rng(1), 300)
    runs = np.array([member.simulate(rain, y[:10]) for member in ensemble.models])
    assert len({s.time_constant for m in ensemble.models for s in m.states.values()}) > 1
    run = ensemble.simulate(rain, y[:10])
    assert np.all((runs.min(axis=0) - 1e-12 <= run) & (run <= runs.max(axis=0) + 1e-12))
    stream = ensemble.stream(y[:10], rain[:10])
    np.testing.assert_allclose([*map(stream.step, rain[10:])], run[10:], atol=1e-10)
    forecast = ensemble.forecast(290, rain[10:], y_past=y[:10], X_past=rain[:10])
    np.testing.assert_allclose(forecast, run[10:], atol=1e-10)
    ensemble.save(tmp_path / "ensemble.json")
    loaded = load(tmp_path / "ensemble.json")
    np.testing.assert_array_equal(uses(loaded, rain, y), uses(ensemble, rain, y))


def test_a_plain_search_takes_the_best_params(tuned):
    (state,) = tuned.model_.states.values()
    assert tuned.best_params_["filters"] == {"x1": [state.time_constant]}
    plain = MetaMSS(**tuned.best_params_, include=tuned.terms_, random_state=0)
    assert set(plain.fit(*wet_ground(rng(), 600)).terms_) >= set(tuned.terms_)


def test_an_ensemble_with_a_baseline_follows_a_new_offset():
    search = MetaMSSCV(2, 2, functions=None, baseline="record", random_state=0)
    ensemble, (u, y) = search.fit(*with_offsets(rng(), samples=200)).ensemble_, lag(rng(1), 300, 0)
    run = ensemble.simulate(u, y[:20] + 5)
    assert diagnostics.rrse(y + 5, run) < 0.03
    stream = ensemble.stream(y[:20] + 5, u[:20])
    np.testing.assert_allclose([*map(stream.step, u[20:])], run[20:], atol=1e-10)


def alarms(generator, samples):
    load = generator.normal(size=samples)
    return load, np.roll(40 * low_pass(load, 40), 1) > generator.logistic(size=samples)


def test_a_classifier_finds_and_runs_a_state(tmp_path):
    model = MetaMSSClassifier(filters="auto", random_state=0).fit(*alarms(rng(), 3000)).model_
    ((_, state),), (x, labels) = model.states.items(), alarms(rng(1), 1000)
    assert 32 < state.time_constant < 50
    assert np.mean(model.predict(x) == labels) > 0.85
    odds, stream = model.decision_function(x), model.stream(None, x[:5])
    assert [*map(stream.step, x[5:])] == (odds[5:] > 0).tolist()
    np.testing.assert_allclose(model.to_module()(torch.tensor(x)).detach(), odds, atol=1e-10)
    library, memory, result = compiled(model, tmp_path), np.empty(999), np.empty((1000, 1))
    library.plant_init(memory.ctypes)
    for given, written in zip(x[:, None], result, strict=True):
        library.plant_step(memory.ctypes, given.ctypes, written.ctypes)
    np.testing.assert_allclose(result[:, 0], odds, atol=1e-10)
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(load(tmp_path / "model.json").decision_function(x), odds)
    assert model.fit(x, labels).states["x1_slow"].time_constant == state.time_constant
