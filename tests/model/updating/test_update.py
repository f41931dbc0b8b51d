"""`update`, against fits to all the data at once."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from benchmarks.plants import COUPLED, coupled_record, steps
from metamss_torch import MetaMSS, MetaMSSCV, NARXModel, load

from ...helpers import FIXTURES, QUIET, rng

TERMS = ["1", "y(k-1)", "x1(k-1)"]


def lag(samples, seed, gain=2.0, x=None):
    x = steps(rng(seed), samples, 15) if x is None else x
    y = signal.lfilter([0, 0.1 * gain], [1, -0.9], x)
    return x, y + 0.03 * rng(seed + 100).normal(size=samples)


def gain_of(model):
    return model.step_response(0).gain


@given(st.sampled_from([1, 0.999, 0.98]), st.integers(0, 2**32))
def test_least_squares_is_that_of_all_the_data_with_falling_weights(forgetting, seed):
    parts = [lag(n, seed + n, g, rng(seed).normal(size=n)) for n, g in ((200, 2), (90, 3), (70, 1))]
    model = NARXModel(TERMS).fit(*parts[0], outliers="keep")
    for part in parts[1:]:
        model.update(*part, forgetting=forgetting, outliers="keep")
    rows = np.vstack([np.c_[np.ones(len(x) - 1), y[:-1], x[:-1], y[1:]] for x, y in parts])
    ages = np.r_[np.full(199, 160), np.arange(158, 69, -1), np.arange(68, -1, -1)]
    rows *= np.sqrt(forgetting**ages)[:, None]
    np.testing.assert_allclose(
        model.coef, np.linalg.lstsq(rows[:, :3], rows[:, 3], rcond=None)[0], atol=1e-9
    )


def test_a_refined_model_goes_on_being_fitted_to_its_free_run():
    parts = lag(400, 0), lag(400, 1, 2.1)
    model = NARXModel(TERMS[1:]).fit(*parts[0], refine=True).update(*parts[1])

    def errors(coef):
        return np.hstack([signal.lfilter([0, coef[1]], [1, -coef[0]], x) - y for x, y in parts])

    np.testing.assert_allclose(model.coef, optimize.least_squares(errors, [0.9, 0.2]).x, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"elag": 1}, {"filters": {"x1": [10]}, "ylag": 0}, {"baseline": "record"}]
)
def test_a_loaded_model_follows_a_change_of_gain(options, tmp_path):
    MetaMSS(**options, **QUIET).fit(*lag(400, 0)).model_.save(tmp_path / "m")
    model, (x, y) = load(tmp_path / "m"), lag(600, 1, 2.4)
    assert model.update(x, y, forgetting=0.99) is model
    assert gain_of(model) == pytest.approx(2.4, rel=0.02)
    assert (model.error, model.validation_error) == (None, None)
    np.testing.assert_allclose(
        model.forecast(1, [x[-1]]),
        model.predict(np.append(x, x[-1]), np.append(y, np.nan))[-1],
        atol=0.02,
    )
    model.save(tmp_path / "m")
    again = (version.update(*lag(100, 2)).coef for version in (model, load(tmp_path / "m")))
    np.testing.assert_array_equal(*again)


def test_an_older_file_is_taken_to_have_seen_data_like_the_new(tmp_path):
    MetaMSS(1, 1, **QUIET).fit(*lag(400, 0)).model_.save(tmp_path / "m")
    content = json.loads((tmp_path / "m").read_text())
    older = {k: v for k, v in content.items() if k not in ("memory", "dt", "samples")}
    (tmp_path / "m").write_text(json.dumps(older | {"version": 2}))
    assert gain_of(load(tmp_path / "m").update(*lag(400, 1, 2.4))) == pytest.approx(2.2, abs=0.03)


def test_the_fixture_remembers_its_data_and_its_knowledge():
    model = load(FIXTURES / "model_v3_known.json")
    assert model.dt == 2
    assert gain_of(model.update(*lag(300, 1, 2.2))) == pytest.approx(2.1, abs=0.03)
    with pytest.warns(UserWarning, match=r"new data contradict gains\['x1'\] = \(1, 3\)"):
        model.update(*lag(900, 2, 4), forgetting=0.99)
    assert gain_of(model) == pytest.approx(3)


@pytest.mark.parametrize(
    ("entry", "change"),
    [
        ("memory", {"root": "AAAAAAAAAAA="}),
        ("memory", {"root": "?é"}),
        ("memory", {"samples": 0}),
        ("knowledge", {"gains": {"y": {"x1": [3, 1]}}}),
        ("knowledge", {"gains": {"y": {"heat": [1, 3]}}}),
    ],
)
def test_a_damaged_memory_or_knowledge_is_refused(entry, change, tmp_path):
    content = json.loads((FIXTURES / "model_v3_known.json").read_text())
    (tmp_path / "m").write_text(json.dumps(content | {entry: content[entry] | change}))
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "m")


def test_a_plant_at_rest_is_not_forgotten():
    model = NARXModel(TERMS).fit(*lag(400, 0), refine=True)
    x, y = lag(3200, 1, x=0.5 + 1e-3 * rng().normal(size=3200))
    for part in np.split(np.arange(200, 3200), 5):
        model.update(x[part], y[part], forgetting=0.98)
    assert gain_of(model) == pytest.approx(2, rel=0.02)
    assert gain_of(model.update(*lag(400, 2, 2.4), forgetting=0.98)) == pytest.approx(2.4, rel=0.02)


def test_dated_rows_go_on_from_the_last_even_one_at_a_time():
    clock = pd.date_range("2025", periods=210, freq="min")
    x, y = (pd.Series(values, clock) for values in lag(210, 0))
    model = NARXModel(TERMS).fit(x[:200], y[:200])
    for k in range(200, 210):
        model.update(x[k : k + 1], y[k : k + 1])
    np.testing.assert_allclose(model.coef, NARXModel(TERMS).fit(x, y).coef)
    assert model.update(*lag(50, 1)).dt == 60


def test_an_estimator_and_its_ensemble_are_updated():
    search = MetaMSSCV(2, 1, functions=None, filters=None, cv=2, **QUIET).fit(*lag(300, 0))
    for fitted in (search, search.ensemble_):
        assert gain_of(fitted.update(*lag(600, 1, 1.6), forgetting=0.99)) == pytest.approx(
            1.6, rel=0.02
        )
    np.testing.assert_array_equal(search.coef_, search.model_.coef)
    assert gain_of(search.ensemble_.models[0]) == pytest.approx(1.6, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"filters": {"x1": [10]}, "ylag": 0}])
def test_a_stream_learns_and_leaves_its_source_alone(options):
    search, (x, y) = MetaMSS(**options, **QUIET).fit(*lag(400, 0)), lag(720, 1, 2.4)
    stream = search.stream(y[:20], x[:20], forgetting=0.98)
    for sample in zip(x[20:600], y[20:600], strict=True):
        stream.step(*sample)
    stream = pickle.loads(pickle.dumps(stream))
    assert np.std([stream.step(value) for value in x[600:]] - y[600:]) < 0.045
    assert gain_of(stream.model) == pytest.approx(2.4, rel=0.02)
    assert gain_of(search) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (1, {}, "more than 1 samples in a row"),
        (0, {}, "no samples"),
        *((50, {"forgetting": factor}, "forgetting must be") for factor in (0, 1.5, None, np.nan)),
    ],
)
def test_a_refused_update_changes_nothing(samples, options, message):
    model = NARXModel(TERMS).fit(*(data := lag(100, 0)))
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.update(*(values[:samples] for values in data), **options)
    assert pickle.dumps(model) == before


def test_least_squares_on_a_refined_model_points_to_the_better_ways():
    model = NARXModel(TERMS).fit(*lag(100, 0), refine=True)
    with pytest.warns(UserWarning, match=r"refine=True.*update"):
        model.fit(*lag(100, 0))
    model.fit(*lag(100, 0))


def test_a_stream_does_not_learn_from_an_error_code():
    model, (x, y) = NARXModel(TERMS).fit(*lag(400, 0), refine=True), lag(305, 1)
    y[140], stream = -999, model.stream(y[:5], x[:5], forgetting=0.99)
    with pytest.warns(UserWarning, match="does not learn from such readings"):
        list(map(stream.step, x[5:], y[5:]))
    assert gain_of(stream.model) == pytest.approx(2, rel=0.02)


def test_a_baseline_rests_at_its_latest_level():
    search, (x, y) = MetaMSS(baseline="record", **QUIET).fit(*lag(400, 0)), lag(300, 1)
    assert search.update(x, y + 30, forgetting=0.98).steady_state(0) == pytest.approx(30, abs=0.05)


def test_a_refined_model_says_that_single_rows_teach_it_little():
    with pytest.warns(UserWarning, match="teaches it little"):
        NARXModel(TERMS).fit(*lag(100, 0), refine=True).update(*lag(5, 1))


@pytest.mark.parametrize("refine", [False, True])
def test_coupled_outputs_and_several_records_are_updated(refine):
    old, first, second = (coupled_record(rng(seed), 300) for seed in range(3))
    model = NARXModel({y: [*terms] for y, terms in COUPLED.items()}).fit(*old, refine=refine)
    X, y = map(np.vstack, zip(first, second, strict=True))
    model.update(X * [1 / 1.2, 1], y, [300, 300], forgetting=0.99)
    np.testing.assert_allclose(model.coef[0], [0.5, -0.3, 0.84, 0.3], atol=0.02)
    np.testing.assert_allclose(model.coef[1], [0.2, 0.4, 0.6, -0.432], atol=0.02)
