"""Timed fits that run in a process of their own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import metamss_torch
from metamss_torch import MetaMSS, datasets, kernels
from metamss_torch.terms import Dictionary

from . import plants
from .common import PAPER_LAGS, free_run_rmse, timed


def alone(job, *arguments, **environment):
    """A job's result, from a new process."""
    command = [sys.executable, "-m", __name__, job.__name__, json.dumps(arguments)]
    root = Path(__file__).parents[1]
    return json.loads(subprocess.check_output(command, cwd=root, env=os.environ | environment))


def _memory(kind):
    return int(re.search(kind + r":\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _warm():
    X, y, _ = plants.measured(plants.saturating_sensor, np.random.default_rng(0), 20_000)
    timed(lambda: MetaMSS(refine=True, verbose=False).fit(X, y))


def _fit(train, test, settings, seed):
    """Seconds, terms, test RMSE, and the peak MB of the process."""
    search = MetaMSS(**settings, random_state=seed, verbose=False)
    seconds = timed(lambda: search.fit(*train[:2]))[1]
    error = free_run_rmse(search.model_, *test[:2], 20)
    return seconds, len(search.terms_), float(error), _memory("VmHWM")


def f16(settings, seeds=1, warm=True):
    data = datasets.load_f16()
    if warm:
        _warm()
    return [_fit(data.train, data.test, settings, seed) for seed in range(seeds)]


def simulated(samples, settings):
    """Seconds, and the MB that the fit added."""
    record = plants.measured(plants.filters_around_a_diode, np.random.default_rng(0), samples)
    _warm()
    before = _memory("VmRSS")
    seconds, *_, peak = _fit(record, record, settings, 0)
    return seconds, peak - before


def small_system(name, runs):
    """For each run, the seconds and whether the structure is exact."""

    def one(seed):
        X, y, truth = datasets.make_system(name, random_state=seed)
        search, seconds = timed(lambda: MetaMSS(**PAPER_LAGS, random_state=seed).fit(X, y))
        return seconds, set(search.terms_) == set(truth.terms)

    _warm()
    one(runs)
    return [one(seed) for seed in range(runs)]


def device_work(estimator, settings, rows, named):
    """`offload.counts` for a fit to so many F-16 rows. A CPU of one thread is the alternative."""
    from . import offload

    torch.set_num_threads(1)
    X, y, _ = datasets.load_f16().train
    search = getattr(metamss_torch, estimator)(**settings, random_state=0, verbose=False)
    return offload.counts(lambda: timed(lambda: search.fit(X[:rows], y[:rows])), named)


def kernel(device, threads, pieces, repeats, agents=64, terms=16, samples=16384):
    """Nanoseconds for each term and sample at degrees 1 to 3: the best of several runs."""
    torch.set_num_threads(threads)
    rng, result = np.random.default_rng(0), []
    stops = (samples // pieces + 10) * np.arange(1, pieces + 1)
    signals, bound = rng.uniform(-1, 1, (3, stops[-1])), np.full(1, 1e6)
    signals, bound = (torch.as_tensor(part, device=device) for part in (signals, bound))
    run_data = kernels.RunData(
        signals[None], np.c_[stops - samples // pieces, stops][None], bound[None], 10
    )
    for degree in (1, 2, 3):
        dictionary = Dictionary.full("yuv", dict.fromkeys("yuv", range(1, 11)), degree)
        index = np.sort([rng.choice(len(dictionary), (1, terms), False) for _ in range(agents)])
        parts = (
            rng.uniform(-0.05, 0.05, index.shape),
            dictionary.signal[index],
            dictionary.lag[index],
        )
        population = kernels.Population(*(torch.as_tensor(part, device=device) for part in parts))
        # Reading the result waits for a GPU.
        times = [
            timed(lambda: kernels.simulate(population, run_data).sse.cpu())[1]
            for _ in range(repeats)
        ]
        result.append(1e9 * min(times) / (agents * terms * samples))
    return result


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
