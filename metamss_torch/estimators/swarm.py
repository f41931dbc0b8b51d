"""The swarm's arguments, which the regressor and the classifier share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..engine.device import resolve_device
from ..engine.threads import quiet_blas
from ..search.method import Method, Refine
from ..search.progress import Progress
from ..search.runner import Runner
from ..search.steps import SwarmSettings
from .parameters import number, one_of, read_seed, whole

MAX_AGENTS = 4096
_PATIENCE = 5


def is_published(estimator: Any) -> bool:
    """Whether the estimator follows the paper to the letter."""
    return one_of("algorithm", estimator.algorithm, ("enhanced", "published")) == "published"


def error_rate(estimator: Any) -> float:
    """The p-value: for each term as published, and for all candidates together when enhanced."""
    if estimator.p_value is None:
        return 0.05 if is_published(estimator) else 0.01
    return number("p_value", estimator.p_value, 0, 1)


def default_agents(device: torch.device) -> int:
    """Enough agents to keep a device busy."""
    if device.type != "cuda":
        return 32
    return min(4 * torch.cuda.get_device_properties(device).multi_processor_count, 512)


def _settings(estimator: Any, device: torch.device) -> SwarmSettings:
    published, agents, iterations = is_published(estimator), estimator.n_agents, estimator.max_iter
    if agents is None:
        agents = 10 if published else default_agents(device)
    max_iter = 30 if iterations is None else whole("max_iter", iterations)
    return SwarmSettings(
        n_agents=whole("n_agents", agents, 1, MAX_AGENTS),
        max_iter=max_iter,
        patience=_PATIENCE if iterations is None and not published else max_iter,
        g0=number("g0", estimator.g0),
        alpha=number("alpha", estimator.alpha),
    )


@contextmanager
def search_method(estimator: Any, refine: Refine = False) -> Iterator[Method]:
    """Check the swarm's arguments, and provide the means of one fit."""
    device = resolve_device(estimator.device)
    settings, seed = _settings(estimator, device), read_seed(estimator.random_state)
    verbose = estimator.verbose
    progress = Progress(one_of("verbose", verbose, ("auto", True, False)))
    try:
        with torch.inference_mode(), quiet_blas():
            yield Method(Runner(settings, seed, progress), device, is_published(estimator), refine)
    finally:
        progress.close()
