import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning

from benchmarks import plants
from benchmarks.classification import simulated
from metamss_torch import MetaMSS, MetaMSSClassifier, MetaMSSCV, datasets, kernels
from metamss_torch.devices.threads import thread_count
from metamss_torch.regression import free_run, predictor
from metamss_torch.search import workers
from metamss_torch.search.context import Context
from metamss_torch.solvers import screen
from metamss_torch.swarm import runner

from ..helpers import FIXTURES, ROOT

X, y, _ = plants.measured(plants.saturating_sensor, np.random.default_rng(0), 600)


def search(**settings):
    """A search whose result and history depend on its seed."""
    defaults = {"degree": 3, "max_terms": 8, "n_agents": 8, "max_iter": 6, "n_restarts": 3}
    return MetaMSS(
        5, 5, **defaults | {"random_state": 0, "device": "cpu", "verbose": False} | settings
    )


def assert_same(found, expected):
    assert [model.terms for model in found.front_] == [model.terms for model in expected.front_]
    np.testing.assert_array_equal(found.coef_, expected.coef_)
    np.testing.assert_allclose(found.history_, expected.history_, rtol=1e-8)


@pytest.fixture(scope="module")
def unbroken():
    return search().fit(X, y)


def test_restarts_and_seeds_matter(unbroken):
    assert search(random_state=1).fit(X, y).history_.tolist() != unbroken.history_.tolist()
    one, many = (search(algorithm="published", n_restarts=n).fit(X, y) for n in (1, 12))
    assert many.fitness_ < one.fitness_


@pytest.mark.parametrize("settings", [{"n_jobs": 2}, {"device": ["cpu", "cpu"]}], ids=str)
def test_workers_do_not_change_the_result(unbroken, settings):
    assert_same(search(**settings).fit(X, y), unbroken)


def test_a_classifier_on_workers():
    data = simulated("C1", 600, np.random.default_rng(0))[:2]
    fits = [
        MetaMSSClassifier(n_agents=4, n_restarts=2, n_jobs=n, random_state=0, verbose=False)
        for n in (1, 2)
    ]
    assert_same(*(fit.fit(*data) for fit in fits))


def test_slices_share_the_data_and_the_threads(unbroken, monkeypatch, request):
    seen, step, threads, before = [], runner.step, 4, torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(threads)
    monkeypatch.setattr(runner, "SLICE", 0.02)
    here = threading.current_thread()
    monkeypatch.setattr(
        runner,
        "step",
        lambda *a: (
            seen.append(thread_count() * (threading.current_thread() is not here)) or step(*a)
        ),
    )
    with joblib.parallel_config("threading"):
        assert_same(search(n_jobs=2).fit(X, y), unbroken)
        assert 0 < max(seen) <= max(1, threads // 2)
        assert torch.get_num_threads() == threads

        tasks, advance = [], runner._in_a_worker
        monkeypatch.setattr(runner, "SLICE", 600)
        monkeypatch.setattr(
            runner, "_in_a_worker", lambda *a: tasks.append(len(a[2].seed)) or advance(*a)
        )
        search(algorithm="published", n_jobs=2, n_restarts=8).fit(X, y)
    assert tasks == [4, 4]


def test_fits_in_several_threads(unbroken):
    long = datasets.make_system("S2", 30_000, random_state=0)[:2]
    with ThreadPoolExecutor(4) as pool:
        large = [pool.submit(search(algorithm="published").fit, *long) for _ in range(2)]
        for found in pool.map(lambda _: search().fit(X, y), range(2)):
            assert found.terms_ == unbroken.terms_
    np.testing.assert_allclose(large[0].result().history_, large[1].result().history_)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_on_a_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    expected = search(max_iter=25).fit(X, y)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, killed, finished = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not finished.wait(0.01):
                if busy := [address for address, keys in client.processing().items() if keys]:
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    return killed.append(busy[0])

        with joblib.parallel_config("dask"):
            counts = {n: workers.Workers(9, n, (None,)).count for n in (None, -1, -2, 1, 2, 8)}
            assert counts == {None: 4, -1: 4, -2: 3, 1: 1, 2: 2, 8: 4}
            assert_same(search(max_iter=25, n_jobs=2).fit(X, y), expected)
            killer = threading.Thread(target=kill_a_busy_worker)
            killer.start()
            try:
                assert_same(search(max_iter=25, n_jobs=2).fit(X, y), expected)
            finally:
                finished.set()
                killer.join()
    assert killed


@pytest.mark.filterwarnings("ignore:No term explains", "ignore:The model diverges")
@pytest.mark.parametrize("settings", [{}, {"algorithm": "published"}, {"n_jobs": 2}], ids=str)
@pytest.mark.parametrize("seconds", [1e-9, 0.3])
def test_max_time_ends_an_endless_search(settings, seconds):
    with pytest.warns(ConvergenceWarning, match="incomplete: max_time"):
        found = search(max_iter=10**9, max_time=seconds, **settings).fit(X, y)
    assert np.isfinite(found.predict(X, y)).all()


@pytest.mark.parametrize("number", [1, 7, 19])
def test_ctrl_c_gives_a_model_and_the_same_call_resumes(unbroken, at_step, number, tmp_path):
    total = at_step(0, None)
    search().fit(X, y)
    at_step(number, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        partial = search(checkpoint=tmp_path / "c").fit(X, y)
    assert partial.model_.error < 0.6 * y.std()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    rest = at_step(0, None)
    assert_same(search(checkpoint=tmp_path / "c").fit(X, y), unbroken)
    assert next(rest) == next(total) - number


def test_a_second_ctrl_c_interrupts(at_step):
    at_step(3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        search().fit(X, y)


def test_an_unseeded_search_resumes_with_its_own_seed(tmp_path):
    first, second = (
        search(random_state=None, checkpoint=tmp_path / "c").fit(X, y) for _ in range(2)
    )
    assert_same(second, first)


KILLED = """
import sys
from metamss_torch.search import checkpoint
from tests.search.test_long_searches import X, search, y
checkpoint._INTERVAL = 0
search(max_iter=40, checkpoint=sys.argv[1]).fit(X, y)
"""


def test_resumes_after_kill_9(tmp_path):
    path = tmp_path / "c"

    def steps():
        searches = json.loads(path.read_text())["searches"] if path.exists() else []
        return sum(state["generation"] for saved in searches for state in saved["restarts"])

    for enough in (20, 70):
        with subprocess.Popen([sys.executable, "-c", KILLED, path], cwd=ROOT) as child:
            while steps() < enough and child.poll() is None:
                time.sleep(0.01)
            child.kill()
        assert child.returncode == -signal.SIGKILL
    assert_same(search(max_iter=40, checkpoint=path).fit(X, y), search(max_iter=40).fit(X, y))


@pytest.mark.parametrize(
    ("settings", "shift", "message"),
    [
        ({"degree": 2}, 0, "degree was 3, not 2"),
        ({"random_state": 5}, 0, "random_state"),
        ({}, 1e-9, "data differ"),
    ],
)
def test_another_searchs_checkpoint_is_refused_and_kept(settings, shift, message, tmp_path):
    search(algorithm="published", checkpoint=tmp_path / "c").fit(X, y)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(ValueError, match=message):
        search(algorithm="published", checkpoint=tmp_path / "c", **settings).fit(X, y + shift)
    assert (tmp_path / "c").read_bytes() == before


def small_search(path):
    """The call that wrote the version 1 fixture, which was interrupted in its third generation."""
    x = np.arange(60) ** 2 % 11 - 5.0
    settings = {"degree": 2, "algorithm": "published", "n_restarts": 1, "checkpoint": path}
    return (
        search(**settings).set_params(ylag=1, xlag=2).fit(x, 3 * np.roll(x, 1) + np.arange(60) % 7)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("\n", "\r\n").encode("utf-16"), None),
        (lambda text: text[:900].encode(), "truncated"),
        (lambda text: text.replace('"generation": 3', '"generation": 4').encode(), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 9').encode(), "newer"),
        (lambda text: b"my notes", "not a metamss_torch checkpoint"),
    ],
)
def test_a_version_1_checkpoint(change, message, tmp_path, at_step):
    path = Path(shutil.copy(FIXTURES / "checkpoint_v1.json", tmp_path))
    path.write_bytes(content := change(path.read_text()))
    if message is None:
        counter = at_step(0, None)
        assert (len(small_search(path).history_), next(counter)) == (6, 4)
        return
    with pytest.raises(ValueError, match=message):
        small_search(path)
    assert path.read_bytes() == content


def periodic():
    x = np.arange(120) ** 2 % 11 - 5.0
    return x, 3 * np.roll(x, 1) + np.roll(x, 2) ** 2 + np.arange(120) % 7


def enhanced_search(path):
    """The call that wrote the enhanced fixtures."""
    x, y = periodic()
    return MetaMSS(n_agents=4, max_iter=3, random_state=0, device="cpu", checkpoint=path).fit(x, y)


def without_seeds_or_steps(monkeypatch):
    for module in (predictor, free_run):
        monkeypatch.setattr(module, "seeds", lambda _, space: space.smallest)
    monkeypatch.setattr(runner, "step", lambda *given: given[2]._replace(done=given[2].search >= 0))


@pytest.mark.parametrize(("version", "name"), [(1, "v1_enhanced"), (2, "v2")])
def test_an_older_checkpoint_hands_over_its_structures(version, name, tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / f"checkpoint_{name}.json", tmp_path)
    # With no seeds and no steps, all that the new search knows comes from the file.
    without_seeds_or_steps(monkeypatch)
    with pytest.warns(UserWarning, match=f"version {version} checkpoint.* structures are carried"):
        found = enhanced_search(path)
    assert {"x1(k-1)", "x1(k-2)^2"} <= set(map(str, found.terms_))
    assert json.loads(Path(path).read_text())["version"] == 3
    assert_same(enhanced_search(path), found)


def test_carried_structures_stay_out_of_the_folds(tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / "checkpoint_v2_tuned.json", tmp_path)
    without_seeds_or_steps(monkeypatch)
    sizes = {}

    def recorded(objective, start, searches, context):
        found = runner.polish(objective, start, searches, context)
        for row, place in searches.items():
            sizes[place.fold] = max(
                sizes.get(place.fold, 0), int(found.archive.scores[row].argmin())
            )
        return found

    monkeypatch.setattr(predictor, "polish", recorded)
    tuned = MetaMSSCV(2, 2, functions=None, cv=2, refine=False, random_state=0, checkpoint=path)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        tuned.fit(*periodic())
    assert "version 2 checkpoint" in str(caught[0].message)
    assert sizes[0] > 1 >= max(sizes[1], sizes[2])


def test_a_version_3_checkpoint(tmp_path, at_step):
    path = shutil.copy(FIXTURES / "checkpoint_v3.json", tmp_path)
    counter = at_step(0, None)
    assert {"x1(k-1)", "x1(k-2)^2"} <= set(map(str, enhanced_search(path).terms_))
    assert next(counter) == 1


def test_a_checkpoint_is_refused_for_other_stated_limits(tmp_path):
    search(checkpoint=tmp_path / "c", refine=False).fit(X, y)
    with pytest.raises(ValueError, match="limits was None"):
        search(checkpoint=tmp_path / "c", refine=False, limits={"y": (-9, 9)}).fit(X, y)


@pytest.mark.parametrize("pauses", [1, 4, 8, 12, 15])
def test_a_fit_that_is_stopped_while_refining_is_still_validated(pauses, monkeypatch):
    counter, pause = itertools.count(1), Context.pause

    def interrupted(self):
        self.stop.interrupted |= next(counter) == pauses
        return pause(self)

    monkeypatch.setattr(Context, "pause", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        found = search().fit(X, y)
    assert max(found.model_.error, found.model_.validation_error) < 0.6 * y.std()
    assert "refined" in found.summary() or pauses == 1


def test_a_large_dictionary_is_screened_only_until_the_fit_must_stop(monkeypatch):
    """Work is counted in the values of terms that are formed, so that nothing is timed."""
    x = np.random.default_rng(0).normal(size=20_000)
    formed, between, products = [0], [], kernels.inner_products

    def counted(terms, count):
        formed[0] += terms.lag.shape[1] * terms.rows.numel()
        return products(terms, count)

    def paused(self, pause=Context.pause):
        between.append(formed[0])
        self.stop.interrupted |= len(between) == 20
        return pause(self)

    monkeypatch.setattr(kernels, "inner_products", counted)
    monkeypatch.setattr(screen, "_AT_ONCE", 2**22)  # as if the dictionary were far larger
    monkeypatch.setattr(Context, "pause", paused)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        found = MetaMSS(20, 20, degree=3, verbose=False).fit(x, np.roll(x, 3) + np.roll(x, 5) ** 3)
    one_pass = 12_341 * len(x)
    assert np.diff([0, *between]).max() < one_pass / 20
    assert formed[0] - between[19] < one_pass / 20
    assert "x1(k-3)" in map(str, found.terms_)


@pytest.mark.parametrize("estimator", [MetaMSS, MetaMSSClassifier])
def test_a_long_record_is_not_read_to_its_end_once_time_is_up(estimator, monkeypatch):
    x, seen, products = np.random.default_rng(0).normal(size=100_000), [], kernels.inner_products

    def counted(terms, count):
        seen.append(terms.rows.numel() * (count > 1))
        return products(terms, count)

    monkeypatch.setattr(kernels, "inner_products", counted)
    target = np.roll(x, 2) + 0.3 * np.random.default_rng(1).normal(size=len(x))
    with pytest.warns(ConvergenceWarning, match="max_time"):
        found = estimator(0, 12, max_time=1e-9).fit(
            x, target > 0 if estimator is MetaMSSClassifier else target
        )
    assert sum(seen) < len(x) / 5
    assert "x1(k-2)" in map(str, found.terms_)


def test_a_refused_call_leaves_no_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="at most 2,048"):
        search(algorithm="published", degree=5, checkpoint=tmp_path / "c").fit(X, y)
    assert os.listdir(tmp_path) == []
    with pytest.raises(FileNotFoundError, match="no folder"):
        search(checkpoint=tmp_path / "absent" / "c").fit(X, y)


def test_a_short_max_time_returns_all_that_the_checkpoint_holds(unbroken, tmp_path):
    search(checkpoint=tmp_path / "c").fit(X, y)
    with pytest.warns(ConvergenceWarning, match="raise max_time"):
        found = search(checkpoint=tmp_path / "c", max_time=1e-9).fit(X, y)
    assert found.fitness_ == unbroken.fitness_
    assert "refined" not in found.summary()


@pytest.mark.parametrize("estimator", [MetaMSS, MetaMSSClassifier])
@pytest.mark.filterwarnings("ignore:.*(perfectly|held-out)")
def test_a_hurried_fit_does_not_miss_the_only_event(estimator):
    rng = np.random.default_rng(0)
    x = np.pad(rng.normal(size=300), (5100, 34_600))
    target = np.roll(x, 2) + 0.1 * np.roll(x, 2) * rng.normal(size=len(x))
    labels = target + 0.3 * rng.normal(size=len(x)) * (x != 0) > 0.3
    with pytest.warns(ConvergenceWarning, match="max_time"):
        found = estimator(0, 8, max_time=1e-9).fit(x, target if estimator is MetaMSS else labels)
    assert "x1(k-2)" in map(str, found.terms_)
