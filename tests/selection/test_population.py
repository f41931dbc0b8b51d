"""The searches of a fit are rows of one population, and share nothing but their launches."""

import io
import itertools
import json
import re
from contextlib import redirect_stderr

import joblib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import plants
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSClassifierCV, MetaMSSCV
from metamss_torch.candidates.gathering import KnowledgeUnmet
from metamss_torch.kernels import cpu
from metamss_torch.search import context, progress
from metamss_torch.selection import population

from ..devices.test_devices import noisy_sensor
from ..helpers import QUIET, rng, slow


def fitted(search, data, monkeypatch, **patches):
    """Numbers that every model of a fit and of its folds goes into; and the count of free runs."""
    launches, simulate = [], cpu.simulate
    with monkeypatch.context() as patch:
        for name, value in patches.items():
            patch.setattr(context, name, value)
        patch.setattr(cpu, "simulate", lambda *call: launches.append(1) or simulate(*call))
        found = clone(search).fit(*data)
        models = getattr(found, "ensemble_", found.model_)
        predict = getattr(models, "predict_proba", models.predict)
        numbers = found.model_.validation_error, found.coef_, predict(data[0])
    return numbers, len(launches)


def labels():
    X, y = noisy_sensor()
    return X, y + 0.2 * rng().normal(size=len(y)) > 0.5


def three_outputs():
    X, y = noisy_sensor()
    return X, y[:, None] + 0.1 * rng().normal(size=(len(y), 3))


@pytest.mark.parametrize(
    ("search", "data"),
    [
        (MetaMSSCV(4, 2, functions=["tanh"], **QUIET), noisy_sensor),
        (MetaMSS(**QUIET), three_outputs),
        slow(MetaMSSCV(12, baseline="drift", stable=True, cv=2, **QUIET), noisy_sensor),
        slow(MetaMSSCV(3, 2, elag=1, n_restarts=2, **QUIET), three_outputs),
    ],
    ids=["folds and settings", "outputs", "knowledge", "noise"],
)
def test_searching_together_saves_launches_and_changes_no_bit(search, data, monkeypatch):
    alone, in_turn = fitted(search, data(), monkeypatch, _BLOCKS=0)
    together, shared = fitted(search, data(), monkeypatch)
    np.testing.assert_equal(together, alone)
    assert shared < in_turn / (1 if search.elag else 2)  # noise is estimated search by search


@pytest.mark.parametrize(
    ("search", "data"),
    [
        (MetaMSSCV(4, 2, functions=None, cv=2, **QUIET), noisy_sensor),
        (MetaMSS(**QUIET), noisy_sensor),
        (MetaMSSClassifierCV(3, 2, cv=2, **QUIET), labels),
    ],
    ids=["settings", "folds", "labels"],
)
def test_workers_divide_the_searches_and_change_no_bit(search, data, monkeypatch):
    expected, shares, work = fitted(search, data(), monkeypatch)[0], [], population._in_a_worker
    monkeypatch.setattr(
        population, "_in_a_worker", lambda *a: shares.append(len(a[2].searches)) or work(*a)
    )
    with joblib.parallel_config("threading"):
        np.testing.assert_equal(
            fitted(clone(search).set_params(n_jobs=2), data(), monkeypatch)[0], expected
        )
    assert len(shares) == 2
    assert max(shares) - min(shares) <= 1


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
def test_four_times_the_folds_are_far_from_four_times_the_tensor_operations():
    counts = []
    for cv in (3, 12):
        with Operations() as operations:
            MetaMSSCV(3, 2, functions=None, filters=None, cv=cv, **QUIET).fit(*noisy_sensor())
        counts.append(operations.count)
    assert counts[1] < 2 * counts[0]


def test_a_population_resumes_from_a_checkpoint_in_any_groups(at_step, monkeypatch, tmp_path):
    search, data = MetaMSSCV(2, 2, functions=None, cv=2, **QUIET), plants.coupled_record(rng(), 150)
    expected = clone(search).fit(*data)
    search.set_params(checkpoint=tmp_path / "c")
    at_step(30, lambda: 1 / 0)
    with monkeypatch.context() as patch:
        patch.setattr(context, "_BLOCKS", 0)
        with pytest.raises(ZeroDivisionError):
            search.fit(*data)
    np.testing.assert_equal(search.fit(*data).coef_, expected.coef_)
    steps = at_step(0, None)
    np.testing.assert_equal(search.fit(*data).coef_, expected.coef_)
    assert next(steps) == 1


def test_workers_save_a_checkpoint_after_each_round_and_resume_it(at_step, monkeypatch, tmp_path):
    search, data = MetaMSSCV(3, 2, functions=None, cv=2, **QUIET), noisy_sensor()
    steps = at_step(0, None)
    expected, every = clone(search).fit(*data), next(steps)
    path, work, calls = tmp_path / "c", population._in_a_worker, itertools.count()
    search.set_params(checkpoint=path, n_jobs=2)

    def saved():
        return {tuple(entry["place"][:2]) for entry in json.loads(path.read_text())["searches"]}

    with joblib.parallel_config("threading"):
        with monkeypatch.context() as patch:
            patch.setattr(population, "_in_a_worker", lambda *a: 1 / (next(calls) < 2) and work(*a))
            with pytest.raises(ZeroDivisionError):
                search.fit(*data)
        assert len(saved()) == 2 * 3  # a setting for each worker, in every fold
        np.testing.assert_equal(search.fit(*data).coef_, expected.coef_)
    assert len(saved()) > 2 * 3
    steps = at_step(0, None)
    np.testing.assert_equal(search.set_params(n_jobs=1).fit(*data).coef_, expected.coef_)
    assert next(steps) == 1 < every


@pytest.mark.slow
def test_workers_do_not_spend_the_time_limit_on_replaying_a_checkpoint(tmp_path):
    search, data = MetaMSSCV(3, 2, functions=None, cv=2, **QUIET), noisy_sensor()
    expected = clone(search).fit(*data)
    search.set_params(checkpoint=tmp_path / "c", n_jobs=2).fit(*data)
    np.testing.assert_equal(search.set_params(max_time=1e-9).fit(*data).coef_, expected.coef_)

    search.set_params(checkpoint=tmp_path / "other")
    with pytest.warns(ConvergenceWarning, match="max_time"):
        search.fit(*data)
    np.testing.assert_equal(search.set_params(max_time=None).fit(*data).coef_, expected.coef_)


def test_a_time_limit_makes_the_settings_take_turns(monkeypatch):
    groups, search = [], population.search_settings
    monkeypatch.setattr(
        population, "search_settings", lambda *a: groups.append([*a[1]]) or search(*a)
    )
    MetaMSSCV(3, 2, functions=None, cv=2, max_time=1e6, **QUIET).fit(*noisy_sensor())
    assert len(groups) > 3
    assert {(len(group), len({place.setting for place in group})) for group in groups} == {(3, 1)}


def frames(search, data, monkeypatch):
    """Each stage and percentage that the bar shows."""
    add = progress.Bar.add
    monkeypatch.setattr(progress.Bar, "add", lambda bar, *a: (add(bar, *a), bar._tqdm.refresh()))
    with redirect_stderr(io.StringIO()) as shown:
        search.set_params(verbose=True, random_state=0).fit(*data)
    stages, percents = zip(*re.findall(r"Meta-MSS, (.+?): +(\d+)%", shown.getvalue()), strict=True)
    return list(stages), [*map(int, percents)]


@pytest.mark.parametrize(
    ("search", "data", "named"),
    [
        (MetaMSS(), noisy_sensor, {"searching by one-step error", "searching by free run"}),
        (MetaMSS(), three_outputs, {"refining", "joining the outputs"}),
        (MetaMSS(algorithm="published"), noisy_sensor, {"searching"}),
        (MetaMSSClassifier(), lambda: (noisy_sensor()[0], noisy_sensor()[1] > 0.5), {"searching"}),
        (MetaMSSCV(3, 2, cv=2), noisy_sensor, {"screening lags", "screening functions"}),
    ],
    ids=["plain", "outputs", "published", "labels", "tuned"],
)
def test_the_bar_names_its_stages_and_climbs_to_its_end(search, data, named, monkeypatch):
    stages, percents = frames(search, data(), monkeypatch)
    assert named <= set(stages)
    assert (stages[-1], percents[0], percents[-1]) == ("done", 0, 100)
    assert percents == sorted(percents)
    assert any(10 < percent < 90 for percent in percents)


def test_the_bar_of_a_fit_that_was_cut_short_is_not_full(monkeypatch):
    with pytest.warns(ConvergenceWarning):
        stages, percents = frames(MetaMSSCV(3, 2, max_time=1e-9), noisy_sensor(), monkeypatch)
    assert stages[-1] == "stopped"
    assert percents[-1] < 50


def test_a_setting_stays_if_only_a_fold_cannot_meet_what_is_known(monkeypatch):
    search, work = (
        MetaMSSCV(2, 2, functions=None, filters=None, **QUIET),
        population.search_settings,
    )
    settings = len(clone(search).fit(*noisy_sensor()).cv_results_["validation_error"])

    def unmet_in_the_second_fold(*arguments):
        found = work(*arguments)
        for place in [place for place in found if place.fold == 2]:
            place.failures.append(KnowledgeUnmet("No model keeps to it."))
            del found[place]
        return found

    monkeypatch.setattr(population, "search_settings", unmet_in_the_second_fold)
    with pytest.warns(UserWarning, match="leaves out 1 of 4 blocks"):
        errors = search.fit(*noisy_sensor()).cv_results_["validation_error"]
    assert np.isfinite(errors).tolist() == [True] * settings
