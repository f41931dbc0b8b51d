"""Strands share their launches, and nothing else."""

import io
import re
import warnings
from contextlib import redirect_stderr

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from benchmarks import plants
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSCV
from metamss_torch.alerts import warn
from metamss_torch.devices.lockstep import in_shared_launch, run_as_strands
from metamss_torch.kernels import cpu, effort
from metamss_torch.search import progress
from metamss_torch.search.runner import Runner

from ..helpers import QUIET, rng, slow
from .test_devices import noisy_sensor


@given(
    st.lists(st.lists(st.lists(st.integers(0, 9000), max_size=4), max_size=3), max_size=4),
    st.data(),
)
def test_every_call_gets_its_own_answer(groups, data):
    def launch(jobs):
        return [-job for job in jobs]

    def strand(jobs):
        return lambda: [in_shared_launch(launch, job, job) for job in jobs]

    def group(strands):
        return lambda: run_as_strands([*map(strand, strands)], data.draw(st.integers(1, 3)))

    found = run_as_strands([*map(group, groups)], data.draw(st.integers(1, 4)))
    assert found == [[[-job for job in jobs] for jobs in strands] for strands in groups]


def test_long_calls_wait_for_the_others_to_catch_up():
    launches = []

    def launch(jobs):
        launches.append(jobs)
        return jobs

    each = [4000], [1, 4000], [1, 20, 4500]
    run_as_strands(
        [lambda sizes=sizes: [in_shared_launch(launch, n, n) for n in sizes] for sizes in each], 3
    )
    assert launches == [[1, 1], [20], [4000, 4000, 4500]]


@pytest.mark.parametrize("error", [LookupError, KeyboardInterrupt])
@pytest.mark.parametrize("in_launch", [False, True])
def test_an_error_ends_the_other_strands(error, in_launch):
    ended = []

    def launch(jobs):
        if in_launch:
            raise error
        return jobs

    def endless():
        try:
            while True:
                in_shared_launch(launch, 0, 1)
        finally:
            ended.append(True)

    def failing():
        in_shared_launch(launch, 0, 1)
        raise error

    with pytest.raises(error):
        run_as_strands([lambda: run_as_strands([endless, endless], 2), failing, endless], 3)
    assert len(ended) == 3


def test_a_warning_in_a_strand_points_at_the_callers_line(monkeypatch, tmp_path):
    monkeypatch.setattr(Runner, "at_once", lambda *_: 9)
    monkeypatch.setattr("metamss_torch.search.checkpoint.Checkpoint.flush", warn.__get__("full"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MetaMSS(checkpoint=tmp_path / "c", **QUIET).fit(*plants.coupled_record(rng(), 100))
    assert len(caught) > 2
    assert {warning.filename for warning in caught} == {__file__}


def fitted(search, data, at_once, monkeypatch):
    """Each model of a fit and of its folds, and the steps and the calls of each launch."""
    launches, run_all = [], cpu.run_all

    def counted(kernel, calls, device):
        launches.append((max(map(effort.steps_of, calls)), len(calls)))
        return run_all(kernel, calls, device)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "at_once", lambda *_: at_once)
        patch.setattr(cpu, "run_all", counted)
        found = clone(search).fit(*data)
        models = getattr(found, "ensemble_", found.model_)
        numbers = found.model_.validation_error, found.history_, models.predict(data[0])
    return numbers, np.array(launches)


def three_outputs():
    X, y = noisy_sensor()
    return X, y[:, None] + 0.1 * rng().normal(size=(len(y), 3))


@pytest.mark.parametrize(
    ("search", "data"),
    [
        (MetaMSSCV(4, 2, functions=["tanh"], **QUIET), noisy_sensor),
        (MetaMSS(**QUIET), three_outputs),
        slow(MetaMSS(4, 4, n_restarts=24, refine=False, **QUIET), noisy_sensor),
    ],
    ids=["folds and settings", "outputs", "restarts"],
)
def test_advancing_together_saves_steps_and_changes_no_bit(search, data, monkeypatch):
    (alone, in_turn), (found, shared) = (fitted(search, data(), n, monkeypatch) for n in (1, 99))
    np.testing.assert_equal(found, alone)
    assert shared[:, 0].sum() < in_turn[:, 0].sum() / 3


@pytest.mark.slow
def test_four_times_the_folds_cost_lanes_and_few_steps(monkeypatch):
    each = (MetaMSSCV(3, 2, functions=None, filters=None, cv=cv, **QUIET) for cv in (3, 12))
    few, many = (fitted(search, noisy_sensor(), 999, monkeypatch)[1] for search in each)
    assert many[:, 1].sum() > 3 * few[:, 1].sum()
    assert many[:, 0].sum() < 1.6 * few[:, 0].sum()


def test_strands_resume_from_a_checkpoint_in_any_order(at_step, monkeypatch, tmp_path):
    search, data = MetaMSSCV(2, 2, functions=None, cv=2, **QUIET), plants.coupled_record(rng(), 150)
    total, expected = at_step(0, None), clone(search).fit(*data)
    search.set_params(checkpoint=tmp_path / "c")
    at_step(60, lambda: 1 / 0)
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "at_once", lambda *_: 99)
        with pytest.raises(ZeroDivisionError):
            search.fit(*data)
    rest = at_step(0, None)
    np.testing.assert_equal(search.fit(*data).coef_, expected.coef_)
    assert next(rest) < next(total) - 30


def test_a_checkpoint_and_a_time_limit_make_strands_take_turns(monkeypatch, tmp_path):
    search = MetaMSSCV(2, 1, functions=None, cv=2, max_time=1e6, **QUIET)
    assert fitted(search, noisy_sensor(), 99, monkeypatch)[1][:, 1].max() == 3
    search.set_params(checkpoint=tmp_path / "c")
    assert fitted(search, noisy_sensor(), 99, monkeypatch)[1][:, 1].max() == 1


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
