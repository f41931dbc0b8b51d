"""Paths and shorthands that several test files use."""

from pathlib import Path

import numpy as np
import pytest

from metamss_torch import MetaMSS

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
QUIET = {"random_state": 0, "verbose": False}


def rng(seed=0):
    return np.random.default_rng(seed)


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def search(*lags, **settings):
    return MetaMSS(*lags, random_state=0, **settings)
