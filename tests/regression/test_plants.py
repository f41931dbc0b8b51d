"""Data as engineers have it: several outputs and records, gaps, coloured noise, noisy sensors."""

import numpy as np
import pytest
from scipy import optimize, signal

from benchmarks import plants
from metamss_torch import NARXModel, Term, datasets
from metamss_torch.records.runs import thinned

from ..helpers import search
from ..oracles import names, rms, run, system

EQUATION = {"y(k-1)": 0.9, "x1(k-1)": 0.5, "x1(k-2)^2": 0.3}


@pytest.mark.parametrize("back_end", ["numba", "torch"])
def test_a_coupled_system_is_recovered(back_end, device, monkeypatch):
    monkeypatch.setenv("METAMSS_BACKEND", back_end)
    X, y = plants.coupled_record(np.random.default_rng(0), 300)
    found = search(device=device).fit(X, y, lengths=[180, 120])
    assert [names(terms) for terms in found.terms_] == [set(e) for e in plants.COUPLED.values()]
    equations = {
        f"y{o + 1}": dict(zip(found.terms_[o], found.coef_[o], strict=True)) for o in (0, 1)
    }
    expected = run(equations, {"y1": y[:, 0], "y2": y[:, 1], "x1": X[:, 0], "x2": X[:, 1]}, 2)
    np.testing.assert_allclose(found.simulate(X, y[:2]), np.c_[expected["y1"], expected["y2"]])
    assert [model.n_terms for model in found.front_] == list(range(2, found.model_.n_terms + 1))


def test_outputs_are_weighed_fairly_whatever_their_units():
    rng = np.random.default_rng(0)
    X, clean = plants.coupled_record(rng, 800, noise=0)
    y = clean + 0.05 * clean.std(axis=0) * rng.normal(size=clean.shape)
    errors = []
    for units in (np.ones(2), np.array([1e-4, 1e5])):
        simulated = search().fit(X, y * units).simulate(X, clean[:2] * units) / units
        errors.append(np.std(simulated - clean, axis=0) / clean.std(axis=0))
    np.testing.assert_allclose(errors[0], errors[1], rtol=1e-3)
    assert errors[0].max() < 0.02


@pytest.fixture(scope="module")
def five_records():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (5, 60))
    y = [
        run({"y": EQUATION}, {"y": np.full(60, 10.0 * i - 20), "x1": X[i]}, 2)["y"]
        for i in range(5)
    ]
    return X.ravel(), np.concatenate(y), [60] * 5


def test_no_lag_reaches_across_records(five_records):
    X, y, lengths = five_records
    found = search(3, 3).fit(X, y, lengths)
    assert dict(zip(map(str, found.terms_), found.coef_, strict=True)) == pytest.approx(EQUATION)
    assert found.model_.error < 1e-12
    starts = [y[first : first + 2] for first in range(0, 300, 60)]
    np.testing.assert_allclose(found.simulate(X, starts, lengths=lengths), y, atol=1e-11)
    together = found.predict(X, y, 3, lengths=lengths)
    np.testing.assert_array_equal(together[120:180], found.predict(X[120:180], y[120:180], 3))


@pytest.mark.parametrize(
    ("lengths", "message"),
    [([100, 100], "add up to 200"), ([301, -1], "positive"), ([2] * 150, "longest record")],
)
def test_bad_lengths_are_refused(five_records, lengths, message):
    with pytest.raises(ValueError, match=message):
        search().fit(*five_records[:2], lengths)


def test_rows_that_touch_a_gap_are_left_out():
    X, y = system(EQUATION, noise=0)
    X[200], y[300], y[0] = np.nan, np.nan, np.nan
    with pytest.warns(UserWarning, match="8 rows touch a NaN") as caught:
        found = search(3, 3).fit(X, y)
    assert len(caught) == 1
    np.testing.assert_allclose(found.coef_, list(EQUATION.values()))
    with pytest.warns(UserWarning, match="2 rows need a NaN|own predictions fill"):
        assert np.flatnonzero(np.isnan(found.predict(X, y))).tolist() == [201, 202]
    with pytest.warns(UserWarning, match="meets a NaN in 'x1' at sample 201"):
        assert np.flatnonzero(np.isnan(found.simulate(X))).tolist() == [201, 202]


def test_forecast_continues_the_training_record():
    X, y = system(EQUATION, noise=0)
    found = search().fit(X[:488], y[:488])
    np.testing.assert_allclose(found.forecast(12, X[488:]), y[488:])
    with pytest.raises(ValueError, match="needs X"):
        found.forecast(12)
    with pytest.raises(ValueError, match="5 samples, but 12"):
        found.forecast(12, X[:5])


def test_forecast_without_inputs():
    y = signal.lfilter([1], [1, -1.5, 0.8], np.random.default_rng(0).normal(size=600))
    found = search(4).fit(None, y)
    equation = dict(zip(map(str, found.terms_), found.coef_, strict=True))
    assert set(equation) == {"y(k-1)", "y(k-2)"}
    np.testing.assert_allclose(
        found.forecast(12), run({"y": equation}, {"y": np.r_[y, np.zeros(12)]}, 600)["y"][600:]
    )


@pytest.fixture(scope="module")
def narmax():
    X, y, truth = datasets.make_system("S5", 2000, random_state=0)
    return X, y, truth, search(4, 4, elag=2, degree=3).fit(X, y)


def test_noise_terms_are_found(narmax):
    *_, truth, found = narmax
    coef = dict(zip(map(str, found.terms_), found.coef_, strict=True))
    assert set(coef) == names(truth.terms) | {"e(k-1)", "x1(k-1)*e(k-2)"}
    assert (coef["e(k-1)"], coef["x1(k-1)*e(k-2)"]) == pytest.approx((0.2, -0.3), abs=0.08)


def test_noise_terms_count_one_step_ahead_and_not_in_a_free_run(narmax):
    X, y, _, found = narmax
    coef = dict(zip(found.terms_, found.coef_, strict=True))
    process = NARXModel({t: c for t, c in coef.items() if "e(" not in str(t)})
    np.testing.assert_allclose(found.simulate(X, y[:2]), process.simulate(X, y[:2]), atol=1e-14)
    residual = {"e": {"y(k)": 1} | {term: -c for term, c in coef.items()}}
    expected = run(residual, {"e": np.zeros(2000), "y": y, "x1": X[:, 0]}, 2)["e"]
    np.testing.assert_allclose((y - found.predict(X, y))[2:], expected[2:], atol=1e-13)
    assert rms(expected) < 0.98 * rms((y - process.predict(X, y))[2:])
    longer = found.predict(np.r_[X, X[:2]], np.r_[y, 0, 0], steps_ahead=2)
    assert found.forecast(2, X[:2])[1] == pytest.approx(longer[-1])
    np.testing.assert_allclose(NARXModel(found.terms_).fit(X, y).coef, found.coef_, atol=2e-3)


@pytest.fixture(scope="module")
def noisy_sensor():
    X, clean = system(EQUATION, 600, noise=0)
    return X, clean + 0.2 * np.random.default_rng(1).normal(size=600), clean


def test_refinement_reaches_scipys_optimum(noisy_sensor):
    X, y, _ = noisy_sensor

    def residual(unknowns):
        equation, start = dict(zip(EQUATION, unknowns[:3], strict=True)), y.copy()
        start[1] = unknowns[3]
        return run({"y": equation}, {"y": start, "x1": X[:, 0]}, 2)["y"] - y

    oracle = optimize.least_squares(residual, [*EQUATION.values(), y[1]])
    refined = NARXModel(EQUATION).fit(X, y, refine=True)
    np.testing.assert_allclose(refined.coef, oracle.x[:3], rtol=1e-4)


def test_auto_refines_only_where_it_helps(noisy_sensor, s4, s4_search):
    X, y, clean = noisy_sensor
    auto, never = (search(refine=refine).fit(X, y) for refine in ("auto", False))
    assert auto.terms_ == [Term.parse(text) for text in EQUATION]
    assert rms(auto.simulate(X, clean[:2]) - clean) < 0.5 * rms(
        never.simulate(X, clean[:2]) - clean
    )
    assert ["refined" in found.summary() for found in (auto, never, s4_search)] == [
        True,
        False,
        False,
    ]
    forced = search(4, 4, degree=3, refine=True).fit(*s4[:2])
    assert forced.terms_ == s4_search.terms_
    assert forced.model_.error < s4_search.model_.error


def test_noise_terms_on_a_noisy_sensor(noisy_sensor):
    X, y, clean = noisy_sensor
    found = search(elag=1).fit(X, y)
    assert names(found.terms_) == {*EQUATION, "e(k-1)"}
    assert rms((found.predict(X, y) - clean)[20:]) < 0.06


@pytest.mark.parametrize("sizes", [[40_000] * 10, [30, *[50_000] * 8], [50] * 9000, [400_000]])
def test_pieces_of_long_records_are_spread_over_them(sizes):
    ends = np.cumsum(sizes)
    pieces = thinned(np.c_[ends - sizes, ends], 32_000)
    assert np.diff(pieces).sum() == pytest.approx(32_000, rel=0.01)
    assert pieces[0, 0] < 100
    assert pieces[-1, 0] >= 0.75 * ends[-1]


def test_an_included_noise_term_is_in_every_model():
    X, y, _ = plants.measured(plants.hardening_spring, np.random.default_rng(0), 500)
    found = search(3, 3, elag=2, degree=3, include="e(k-2)", max_terms=4).fit(X, y)
    assert all("e(k-2)" in names(model.terms) and model.n_terms <= 4 for model in found.front_)


def test_included_terms_that_add_up_to_a_constant():
    on = np.random.default_rng(0).integers(0, 2, 300)
    X, y = system({"x1(k-1)": 4000, "x2(k-1)": 4030}, 300, x1=on, x2=1 - on)
    with pytest.warns(UserWarning, match="'x2' follows from 'x1'"):
        found = search(include=["x1(k-1)", "x2(k-1)"]).fit(X[1:], y[1:])
    np.testing.assert_allclose(found.coef_, [4000, 4030], atol=0.01)
