"""What the parts share: the device on trial, the fits that are timed, and timing one."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from sklearn.base import clone

from metamss_torch import MetaMSS, datasets

from ..common import free_run_rmse, timed

_REHEARSED_ROWS = 600


class Case(NamedTuple):
    search: object
    train: tuple
    error: Callable  # of the fitted estimator, on new data


class Timing(NamedTuple):
    seconds: float
    error: float
    megabytes: float  # the most that PyTorch held on the GPU
    search: object


class Bench(NamedTuple):
    """In a rehearsal the CPU stands in for the GPU, and records are cut short."""

    rehearsal: bool

    @property
    def gpu(self):
        return torch.device("cpu" if self.rehearsal else "cuda")

    def wait(self):
        if torch.cuda.is_available():
            torch.cuda.synchronize()

    def shortened(self, part):
        return tuple(array[:_REHEARSED_ROWS] for array in part[:2]) if self.rehearsal else part

    def case(self, search, train, tests, n_init):
        """A regression, whose error is the free-run RMSE pooled over outputs and test records."""

        def error(fitted):
            runs = (free_run_rmse(fitted.model_, *self.shortened(t)[:2], n_init) for t in tests)
            return float(np.sqrt(np.mean(np.square([*runs]))))

        return Case(search, self.shortened(train), error)

    def public(self, search, data):
        return self.case(search, data.train, data.tests.values(), data.n_init)

    def headline(self):
        """The three large searches at one setting, by their labels."""
        levels, extract = datasets.load_f16_levels(), datasets.load_f16()
        small, large, agents = (4, 12, 16) if self.rehearsal else (20, 50, 4096)
        return {
            "F-16 levels 3 and 5, lags 20, degree 2": self.public(
                MetaMSS(small, small, degree=2), levels
            ),
            "F-16 extract, lags 50, degree 3": self.public(
                MetaMSS(large, large, degree=3), extract
            ),
            'F-16 extract, lags 20, `"published"`, 4,096 agents': self.public(
                MetaMSS(small, small, degree=1, algorithm="published", n_agents=agents), extract
            ),
        }

    def fit(self, case, device, seed=0, threads=None):
        """Time one fit, and report it on stderr at once, in case the part is cut short."""
        search = clone(case.search).set_params(device=device, random_state=seed, verbose=False)
        before = torch.get_num_threads()
        torch.set_num_threads(threads or before)
        if torch.cuda.is_available():
            torch.cuda.reset_peak_memory_stats()
        seconds = timed(lambda: (search.fit(*case.train), self.wait()))[1]
        torch.set_num_threads(before)
        held = torch.cuda.max_memory_allocated() / 2**20
        timing = Timing(seconds, case.error(search), held, search)
        label = f"device={device}, seed {seed}, {threads or before} threads"
        print(f"  {label}: {seconds:.3g} s, error {timing.error:.4g}", file=sys.stderr)
        return timing
