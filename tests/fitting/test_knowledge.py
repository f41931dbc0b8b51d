"""Bounds, gains, stability and steady points: the solver against SciPy, and whole searches."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from benchmarks import knowledge as plants
from benchmarks.other_device import other_device
from benchmarks.plants import coupled_record, smooth_noise, steps
from metamss_torch import MetaMSS, MetaMSSCV, NARXModel, load
from metamss_torch.records import Records
from metamss_torch.records.knowledge import Knowledge
from metamss_torch.solvers.constraints import Constraints, rests_of
from metamss_torch.solvers.population import population_of

from ..helpers import QUIET, rng

X = steps(rng(), 300, 15)
Y = signal.lfilter([0, 0.2], [1, -0.9], X) + 0.03 * rng(1).normal(size=300)
CONTRADICTED = pytest.mark.filterwarnings("ignore:The (new )?data contradict")


def run_to_rest(model, points):
    """The oracle for a rest: the end of a long run."""
    return np.array([model.simulate(np.tile(point, (3000, 1)))[-1] for point in points])


def gains_of(model, points, column=0):
    nudge = 1e-4 * np.eye(points.shape[1])[column]
    return (run_to_rest(model, points + nudge) - run_to_rest(model, points - nudge)) / 2e-4


def line(count=7):
    return np.linspace(X.min() + 1e-3, X.max() - 1e-3, count)[:, None]


@given(st.integers(0, 2**32))
def test_the_largest_pole_and_the_gains_are_those_of_linear_algebra(seed):
    random, names = rng(seed), ("a", "b", "c", "x")
    A = random.normal(size=(2, 3, 3)) * (random.random((2, 3, 3)) < 0.5) * 0.4
    B = random.normal(size=3)
    equations = {
        y: {f"{names[j]}(k-{k + 1})": A[k, i, j] for k in (0, 1) for j in range(3)} | {"x(k)": B[i]}
        for i, y in enumerate(names[:3])
    }
    population = population_of([NARXModel(equations)._definition.equations], names)
    found = rests_of(population, np.array([[0, 0, 0, 2.0]]), np.ones(3))
    radius = np.abs(np.linalg.eigvals(np.vstack([np.hstack(A), np.eye(3, 6)]))).max()
    assert found.radius[0, 0] == pytest.approx(max(radius, 1e-3), rel=1e-4, abs=2e-3)
    if radius < 1:
        gains = np.linalg.solve(np.eye(3) - A.sum(axis=0), B)
        np.testing.assert_allclose(found.gains[0, 0, :, 3], gains, atol=1e-9)
        np.testing.assert_allclose(found.outputs[0, 0], 2 * gains, atol=1e-9)


@given(st.integers(0, 2**32))
def test_the_nearest_coefficients_are_those_of_scipys_solver(seed):
    random, terms = rng(seed), ["y(k-1)", "x1(k-1)", "x1(k-2)^2"]
    first, root = random.uniform([0.3, -1, -1], [1.2, 1, 1]), random.normal(size=(6, 3))
    (equation,) = NARXModel(dict(zip(terms, first, strict=True)))._definition.equations
    bounds, gains = {"y": {equation.terms[0]: (0, 0.8)}}, {"y": {"x1": (1, 2)}}
    known = Knowledge(bounds, gains, False, {}, {"x1": (-1, 1)}, 1000, {})
    records = Records(np.array([Y, X]), np.array([300]), ("y",), ("x1",), knowledge=known)
    parts = np.ones((1, 1, 3), bool), (root.T @ root)[None], np.ones((1, 1))
    found, misfit = Constraints.of(records).nearest(
        population_of([(equation,)], records.names), *map(torch.from_numpy, parts)
    )
    # The gain is (b + 2cx) / (1 - a), and is extreme at the ends of the range.
    rows = [[[1, 1, 2 * x], [-2, -1, -2 * x]] for x in (-1, 1)]
    best = optimize.minimize(
        lambda coef: np.square(root @ (coef - first)).sum(),
        [0.5, 0.75, 0],
        bounds=[(0, 0.8), (None, None), (None, None)],
        constraints=optimize.LinearConstraint(np.vstack(rows), [1, -2, 1, -2]),
        tol=1e-13,
    )
    assert misfit.item() == 0
    np.testing.assert_allclose(found[0, 0], best.x, atol=1e-4)


def test_knowledge_that_the_model_meets_anyway_changes_nothing():
    free, told = (MetaMSS(1, 1, **QUIET, **k).fit(X, Y) for k in ({}, {"gains": {"x1": (0, 5)}}))
    assert told.terms_ == free.terms_
    np.testing.assert_allclose(told.coef_, free.coef_, rtol=1e-6)


@CONTRADICTED
@pytest.mark.parametrize(
    "options", [{}, {"refine": False}, {"algorithm": "published"}, {"elag": 1}, {"degree": 3}]
)
def test_a_gain_holds_in_every_model_of_the_front(options):
    search = MetaMSS(gains={"x1": (2.2, 3)}, **options, **QUIET).fit(X, Y)
    for model in search.front_:
        gains = np.diff(model.steady_state(line(50))) / np.diff(line(50)[:, 0])
        assert 2.2 - 1e-4 < gains.min() <= gains.max() < 3 + 1e-4


@CONTRADICTED
def test_least_squares_within_bounds_is_scipys():
    bounds = {"y(k-1)": (0, 0.85), "1": 0.01, "x1(k-1)": (None, 5)}
    search = MetaMSS(1, 1, degree=1, bounds=bounds, refine=False, **QUIET).fit(X, Y)
    columns = np.column_stack([Y[:-1], X[:-1]])
    best = optimize.lsq_linear(columns, Y[1:] - 0.01, ([0, -np.inf], [0.85, 5]), tol=1e-14)
    np.testing.assert_allclose(search.coef_, [0.01, *best.x], rtol=1e-6)


@CONTRADICTED
def test_refinement_finds_the_best_run_with_a_fixed_gain():
    search = MetaMSS(1, 1, degree=1, intercept=False, gains={"x1": 2.2}, refine=True, **QUIET)
    a, b = search.fit(X, Y).coef_

    def error(pole):
        return np.square(signal.lfilter([0, 2.2 * (1 - pole)], [1, -pole], X) - Y).sum()

    assert b / (1 - a) == pytest.approx(2.2, rel=1e-6)
    assert a == pytest.approx(optimize.minimize_scalar(error, bounds=(0.5, 1)).x, abs=3e-3)


def test_gains_rescue_a_record_that_ends_too_soon():
    errors = []
    for plant, seed in itertools.product((plants.lag, plants.two_lags), (0, 1)):
        train, (X_test, y_test), kinds = plants.case(plant, plants.one_late_move, seed)
        model = MetaMSS(**kinds["gains"][0], **QUIET).fit(*train).model_
        errors.append(np.std(model.simulate(X_test, y_test[:5]) - y_test) / y_test.std())
    assert np.median(errors) < 0.15


def test_a_gain_brings_in_an_input_that_the_data_do_not_show():
    both = np.column_stack([X, 1e-3 * rng(2).normal(size=300)])
    model = MetaMSS(gains={"x2": (1, 2)}, **QUIET).fit(both, Y).model_
    assert 1 - 1e-4 < gains_of(model, np.zeros((1, 2)), 1)[0] < 2 + 1e-4


@CONTRADICTED
@pytest.mark.parametrize("poles", [[1.01], [1.005 * np.exp(0.5j), 1.005 * np.exp(-0.5j)]])
def test_stable_makes_a_model_of_an_unstable_plant_settle(poles):
    y = signal.lfilter([0, 1], np.poly(poles).real, X) + 0.01 * rng().normal(size=300)
    search = MetaMSS(degree=1, stable=True, outliers="keep", **QUIET).fit(X, y)
    assert all(np.abs(model.poles()).max(initial=0) < 1 for model in search.front_)
    assert np.abs(search.poles()[0]) > 0.99


def test_steady_points_carry_a_model_past_its_samples():
    narrow, points = 0.1 * X, np.linspace(-2, 2, 5)
    y = signal.lfilter([0, 0.2], [1, -0.9], narrow + 0.3 * narrow**2) + 0.03 * rng().normal(
        size=300
    )
    search = MetaMSS(**QUIET).fit(narrow, y, steady=(points, 2 * points + 0.6 * points**2))
    between = np.array([[-1.5], [0.5], [1.7]])
    np.testing.assert_allclose(
        run_to_rest(search, between), (2 * between + 0.6 * between**2)[:, 0], atol=0.05
    )


@CONTRADICTED
def test_a_gain_holds_through_coupled_outputs():
    inputs, outputs = coupled_record(rng(), 300)
    model = MetaMSS(gains={"y2": {"x2": (1.2, None)}}, **QUIET).fit(inputs, outputs).model_
    corners = 0.98 * np.array([*itertools.product((-1, 0, 1), repeat=2)])
    assert gains_of(model, corners, 1)[:, 1].min() > 1.2 - 1e-3


@CONTRADICTED
@pytest.mark.parametrize("options", [{"filters": {"x1": [10]}, "ylag": 0}, {"baseline": "record"}])
def test_a_gain_holds_with_states_and_baselines(options):
    model = MetaMSS(gains={"x1": (2.2, 3)}, **options, **QUIET).fit(X, Y + 50).model_
    assert bool(model.states) == ("filters" in options)
    assert np.diff(model.steady_state(line())).min() / np.diff(line()[:, 0])[0] > 2.2 - 1e-3


def test_a_gain_asks_nothing_of_an_output_that_integrates():
    both = np.column_stack(
        [Y, 0.1 * np.cumsum(np.append(0, X[:-1])) + 0.01 * rng(4).normal(size=300)]
    )
    search = MetaMSS(1, 1, degree=1, gains={"y1": {"x1": (1, 3)}}, **QUIET).fit(X, both)
    assert abs(search.poles()[0] - 1) < 3e-4
    with pytest.warns(UserWarning, match="model of 'y2' has no stable rest"):
        np.testing.assert_allclose(search.steady_state(1), [2, np.nan], rtol=0.02)
    assert search.step_response(0).gain == pytest.approx(2, rel=0.02)


def test_steady_points_come_in_many_forms():
    frame, search = pd.DataFrame({"u": X, "v": rng(5).normal(size=300)}), MetaMSS(1, 1, **QUIET)
    expected = search.fit(frame, Y, steady=([[3, 0]], [6.1])).coef_
    for point in ([3, 0], {"v": 0, "u": [3]}, pd.Series({"v": 0, "u": 3})):
        np.testing.assert_array_equal(search.fit(frame, Y, steady=(point, 6.1)).coef_, expected)


@pytest.mark.slow
@CONTRADICTED
@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_gain_holds_with_a_grown_state_and_in_workers():
    x = 0.5 * smooth_noise(rng(), 600, 0.3)
    y = np.tanh(2 * signal.lfilter([0, 0.1], [1, -0.9], x)) + 0.003 * rng(1).normal(size=600)
    options = {"ylag": 0, "degree": 3, "filters": "auto", "n_restarts": 2, "n_jobs": 2}
    model = MetaMSS(gains={"x1": (0.05, 2.5)}, **options, **QUIET).fit(x, y).model_
    points = np.linspace(0.99 * x.min(), 0.99 * x.max(), 9)[:, None]
    assert model.states
    assert 0.05 - 1e-3 < gains_of(model, points).min() <= gains_of(model, points).max() < 2.5 + 1e-3


def test_a_gain_holds_for_each_label():
    mode = np.where(steps(rng(3), 300, 40) > 0, "hot", "cold")
    y = signal.lfilter([0, 0.2], [1, -0.9], X * np.where(mode == "hot", 1, -0.5))
    frame = pd.DataFrame({"u": X, "mode": mode})
    with pytest.warns(UserWarning, match=r"contradict gains\['u'\] = \(0, None\).* -1 to 2"):
        search = MetaMSS(1, 1, gains={"u": (0, None)}, outliers="keep", **QUIET).fit(frame, y)
    for label in ("hot", "cold"):
        assert np.diff(search.steady_state({"u": line()[:, 0], "mode": label})).min() > -1e-6


@CONTRADICTED
def test_knowledge_holds_in_the_folds_and_the_ensemble():
    known = {"gains": {"x1": (2.2, 3)}, "bounds": {"x1(k-1)": (0.1, 0.15)}}
    search = MetaMSSCV(2, 2, functions=None, filters=None, cv=2, **known, **QUIET).fit(X, Y)
    for model in (search.model_, search.ensemble_, *search.ensemble_.models):
        assert np.diff(model.steady_state(line())).min() / np.diff(line()[:, 0])[0] > 2.2 - 1e-3
    for model in search.ensemble_.models:
        assert 0.1 <= dict(zip(map(str, model.terms), model.coef, strict=True))["x1(k-1)"] <= 0.15


@CONTRADICTED
def test_knowledge_outlasts_a_file_a_refit_and_an_update(tmp_path):
    MetaMSS(1, 1, gains={"x1": (2.2, 3)}, **QUIET).fit(X, Y).model_.save(tmp_path / "m")
    changed = (
        load(tmp_path / "m").fit(X, Y, refine=True),
        load(tmp_path / "m").update(X, 0.5 * Y, forgetting=0.99),
    )
    for model in changed:
        assert model.step_response(0).gain == pytest.approx(2.2, rel=0.02)
        assert model.step_response(0).gain > 2.2 - 1e-4


@CONTRADICTED
def test_another_device_gives_the_same_model():
    search = MetaMSS(gains={"x1": (2.2, 3)}, bounds={"y(k-1)": (0, 2)}, **QUIET)
    here = search.fit(X, Y).coef_
    with other_device():
        np.testing.assert_allclose(search.fit(X, Y).coef_, here, rtol=1e-4)


def test_a_checkpoint_is_for_one_knowledge(tmp_path):
    MetaMSS(stable=True, checkpoint=tmp_path / "c", **QUIET).fit(X, Y)
    MetaMSS(stable=True, checkpoint=tmp_path / "c", **QUIET).fit(X, Y)
    with pytest.raises(ValueError, match="stable"):
        MetaMSS(checkpoint=tmp_path / "c", **QUIET).fit(X, Y)


@pytest.mark.parametrize(
    ("known", "steady", "named"),
    [
        ({"gains": {"x1": (None, 0)}}, None, r"gains\['x1'\] = \(None, 0\).* gain of (1.9|2)"),
        ({"bounds": {"y(k-1)": 0.5, "x1(k-1)": (0, 9)}}, None, r"bounds\['y\(k-1\)'\] = 0.5:"),
        ({}, ([0, 0.5, -0.5], [0, 3, -1]), r"steady at rows \[1\]"),
    ],
)
@pytest.mark.filterwarnings("ignore:On held-out")
def test_what_the_data_contradict_is_named(known, steady, named):
    with pytest.warns(UserWarning, match=f"The data contradict {named}"):
        MetaMSS(1, 1, **known, **QUIET).fit(X, Y, steady=steady)


def test_a_gain_that_only_an_unseen_slow_mode_reaches_is_named():
    with pytest.warns(UserWarning, match=r"contradict gains.*through a time constant of 6"):
        MetaMSS(gains={"x1": (2.2, 3)}, **QUIET).fit(X, Y)


@pytest.mark.parametrize(
    ("known", "steady", "message"),
    [
        ({"bounds": {"y(k-1)": 1.1}, "stable": True}, None, r"meets bounds.*1.1 and stable=True"),
        ({"exclude": ["x1(k-1)"], "gains": {"x1": 2}}, None, r"meets gains\['x1'\] = 2\."),
        ({"bounds": {"y(k-5)": (0, 1)}}, None, r"bounds lists y\(k-5\), which is not a candidate"),
        ({"bounds": {"1": 0}, "exclude": "1"}, None, "both bounds and exclude"),
        ({"gains": {"heat": 1}}, None, r"gains names \['heat'\]"),
        ({"gains": {"x1": (2, 1)}}, None, r"gains\['x1'\] must be"),
        ({"gains": {"x1": np.nan}}, None, r"gains\['x1'\] must be"),
        ({"gains": (0, 1)}, None, "gains must be a dict"),
        ({"stable": "yes"}, None, "stable must be"),
        ({}, ([1, 2], [1]), "In steady"),
        ({}, ([np.nan], [1]), "Row 0 of steady"),
        ({}, np.ones((3, 2)), "steady must be a pair"),
        ({"baseline": "drift"}, ([1], [2]), "with a baseline"),
    ],
)
def test_knowledge_that_cannot_be_used_is_refused_by_name(known, steady, message):
    with pytest.raises(ValueError, match=message):
        MetaMSS(1, 1, degree=1, **known, **QUIET).fit(X, Y, steady=steady)
