"""An ensemble is the consensus of its members, each run alone."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import classification, plants
from metamss_torch import (
    DivergenceWarning,
    ExtrapolationWarning,
    MetaMSSClassifierCV,
    MetaMSSCV,
    NARXModel,
    diagnostics,
    kernels,
    load,
)
from metamss_torch.model.core.consensus import consensus, consensus_of_numbers
from metamss_torch.model.ensemble import Ensemble

from ..helpers import FIXTURES
from ..oracles import middle_mean

x, y, _ = plants.measured(plants.draining_vessels, np.random.default_rng(1), 300)


@pytest.fixture(scope="module")
def ensemble():
    train = plants.measured(plants.draining_vessels, np.random.default_rng(0), 1000)[:2]
    search = MetaMSSCV(4, functions=None, filters=None, random_state=0, verbose=False)
    return search.fit(*train).ensemble_


CALLS = {
    "simulate": lambda model, **more: model.simulate(x, y[:5], **more),
    "far outside": lambda model, **more: model.simulate(3 * x, y[:5], **more),
    "fitted start": lambda model, **more: model.simulate(x, y[:40], fit_start=True, **more),
    "predict": lambda model, **more: model.predict(x, y, 3, **more),
    "forecast": lambda model, **more: model.forecast(30, x[:30], **more),
    "newer data": lambda model, **more: model.forecast(9, x[:9], y_past=y, X_past=x, **more),
}


@pytest.mark.filterwarnings("ignore::metamss_torch.ExtrapolationWarning")
@pytest.mark.parametrize("name", CALLS)
def test_it_gives_the_consensus_also_when_loaded(ensemble, name, tmp_path):
    call = CALLS[name]
    each = [call(model) for model in ensemble.models]
    assert len({model.limits is None for model in ensemble.models}) == 2
    # A member with shorter lags fits its start from an earlier sample on.
    tolerance = 1e-2 if name == "fitted start" else 1e-10
    np.testing.assert_allclose(
        call(ensemble), middle_mean(each, ensemble.weights[:, 0]), rtol=tolerance
    )
    ensemble.save(tmp_path / "e")
    loaded = load(tmp_path / "e")
    assert [m.terms for m in loaded.models] == [m.terms for m in ensemble.models]
    np.testing.assert_array_equal(call(loaded, interval=0.9), call(ensemble, interval=0.9))


def test_it_runs_as_one_population_and_warns_once(ensemble, monkeypatch):
    sizes, simulate = [], kernels.simulate
    monkeypatch.setattr(
        kernels, "simulate", lambda p, *a, **k: sizes.append(len(p.coef)) or simulate(p, *a, **k)
    )
    with pytest.warns(ExtrapolationWarning) as caught:
        ensemble.simulate(9 * x)
    assert (sizes, len(caught)) == ([len(ensemble.models)], 1)


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_the_consensus_is_a_trimmed_mean_that_counts_each_member_by_its_weight(seed, count):
    rng = np.random.default_rng(seed)
    results, weights = rng.normal(size=(count, 2, 5)), rng.integers(1, 9, (count, 2))
    results[rng.random(results.shape) < 0.25] = np.nan
    found = consensus(results, weights)
    for output, sample in np.ndindex(2, 5):
        values = np.repeat(results[:, output, sample], 10 * weights[:, output])
        known = values[~np.isnan(values)]
        expected = stats.trim_mean(known, 0.3 + 1e-9) if 2 * len(known) > len(values) else np.nan
        single = consensus_of_numbers(results[:, output, sample], weights[:, output])
        np.testing.assert_allclose([found[output, sample], single], expected, atol=1e-12)


def of_poles(*poles):
    return Ensemble([NARXModel({"y(k-1)": pole}, inputs=["x1"]) for pole in poles])


def test_it_shows_the_range_of_its_sizes_only_if_they_differ():
    one, two = (
        NARXModel(dict.fromkeys(terms, 0.1)) for terms in (["y(k-1)"], ["y(k-1)", "y(k-2)"])
    )
    assert repr(Ensemble([one, two])) == "<the median of 2 models with 1 to 2 terms>"
    assert repr(Ensemble([two, two])) == "<the median of 2 models with 2 terms>"


def test_a_diverging_minority_is_left_out():
    assert of_poles(1, 1, 1e20).simulate(np.zeros(20), [2.0]).tolist() == [2] * 20
    with pytest.warns(DivergenceWarning, match="diverged at sample 8"):
        assert np.isnan(of_poles(1, 1e20, 1e20).simulate(np.zeros(20), [2.0])[-1])


def test_a_gap_that_one_member_reads_is_not_hidden():
    mixed = Ensemble([*of_poles(0.5, 0.6).models, NARXModel({"x1(k)": 1.0}, inputs=["x1"])])
    gappy = [0, 0, np.nan, 0]
    with pytest.warns(UserWarning, match="meets a NaN in 'x1' at sample 2"):
        assert np.isnan(mixed.simulate(gappy, [1.0])).tolist() == [False, False, True, False]
    with pytest.warns(UserWarning, match="1 rows need a NaN"):
        assert np.isnan(mixed.predict(gappy, np.ones(4))).tolist() == [False, False, True, False]


def test_refitting_a_member_leaves_the_ensemble_alone(ensemble):
    before = ensemble.models[0].coef
    ensemble.models[0].fit(x, -y, refine=True)
    np.testing.assert_array_equal(ensemble.models[0].coef, before)
    with pytest.raises(TypeError, match="needs a single model"):
        diagnostics.residual_tests(ensemble, x, y)


def test_classifiers_give_the_consensus_of_their_log_odds(tmp_path):
    X, labels, _ = classification.simulated("C1", 1000, np.random.default_rng(0))
    labels = np.where(labels, "on", "off")
    MetaMSSClassifierCV(3, 2, random_state=0).fit(X, labels).ensemble_.save(tmp_path / "e")
    loaded = load(tmp_path / "e")
    odds = middle_mean(
        [model.decision_function(X) for model in loaded.models], loaded.weights[:, 0]
    )
    np.testing.assert_allclose(loaded.predict_proba(X)[:, 1], 1 / (1 + np.exp(-odds)))
    assert loaded.predict(X).tolist() == np.where(odds > 0, "on", "off").tolist()


@pytest.mark.parametrize("kind", ["ensemble", "intervals"])
def test_saved_files_still_open_whole(kind, tmp_path):
    path = FIXTURES / f"model_v2_{kind}.json"
    case = json.loads((FIXTURES / "model_v2_forecasts.json").read_text())[kind]
    model = load(path)
    np.testing.assert_allclose(
        model.forecast(len(case["X"]), case["X"], interval=0.9), case["result"]
    )
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize(
    "damage",
    [
        lambda c: c.update(members=[]),
        lambda c: c["members"][1].update(inputs=["x1", "x9"], tail=None),
    ],
)
def test_a_damaged_ensemble_is_refused(damage, tmp_path):
    damage(content := json.loads((FIXTURES / "model_v2_ensemble.json").read_text()))
    (tmp_path / "e").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="is damaged: An ensemble needs models of the same"):
        load(tmp_path / "e")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda c: c["weights"].pop(), "expected"),
        (lambda c: c["weights"][0].__setitem__(0, -1), "must be positive"),
        (lambda c: c["members"][0].update(input_ranges={"x9": [0, 1]}), "not among the inputs"),
    ],
)
def test_damaged_weights_and_ranges_are_refused(damage, message, tmp_path):
    damage(content := json.loads((FIXTURES / "model_v3_ensemble.json").read_text()))
    (tmp_path / "e").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"is damaged.*{message}"):
        load(tmp_path / "e")
