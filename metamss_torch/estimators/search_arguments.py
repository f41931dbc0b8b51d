"""The swarm's arguments, which the regressor and the classifier share."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from ..alerts import warn
from ..devices.choice import borrowing, is_available, read_device, resolve_device
from ..devices.memory import CPU
from ..devices.threads import one_thread, quiet_blas
from ..kernels.announcing import announcing
from ..records import Records
from ..search.checkpoint import Checkpoint
from ..search.context import Context, Refine, SwarmSettings
from ..search.progress import Bar, Progress
from ..search.request import Request
from ..search.stopping import Stop
from ..search.workers import Workers
from ..terms.lags import is_whole
from .algorithms import algorithm_of
from .parameters import one_of, read_real, read_seed, read_whole

MAX_AGENTS, MAX_RESTARTS = 4096, 4096


def error_rate(estimator: Any) -> float:
    """The p-value: for each term as published, and for all candidates together when enhanced."""
    if estimator.p_value is None:
        return algorithm_of(estimator).p_value
    return read_real("p_value", estimator.p_value, 0, 1)


def _settings(estimator: Any) -> SwarmSettings:
    algorithm, agents, iterations = algorithm_of(estimator), estimator.n_agents, estimator.max_iter
    if agents is None:
        agents = algorithm.n_agents
    max_iter = 30 if iterations is None else read_whole("max_iter", iterations)
    return SwarmSettings(
        n_agents=read_whole("n_agents", agents, 1, MAX_AGENTS),
        max_iter=max_iter,
        patience=algorithm.patience if iterations is None and algorithm.patience else max_iter,
        g0=read_real("g0", estimator.g0),
        alpha=read_real("alpha", estimator.alpha),
    )


def _workers(estimator: Any) -> Workers:
    listed = isinstance(estimator.device, list | tuple)
    devices = tuple(map(read_device, estimator.device if listed else [estimator.device]))
    if not devices:
        raise ValueError("device must list one or more devices.")
    n_jobs = estimator.n_jobs
    if n_jobs is not None and (not is_whole(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, or a whole number other than 0; got {n_jobs!r}.")
    n_restarts = read_whole("n_restarts", estimator.n_restarts, 1, MAX_RESTARTS)
    if len(devices) > n_restarts and not hasattr(estimator, "cv"):
        warn(f"Only {n_restarts} of {len(devices)} devices will work: raise n_restarts.")
    workers = Workers(n_restarts, n_jobs or (len(devices) if len(devices) > 1 else None), devices)
    divided = workers.count > 1 and (n_restarts > 1 or hasattr(estimator, "cv"))
    # Only the workers know what they have. The caller, such as a cluster's head node, may lack it.
    usable = [d for d in devices if not divided or is_available(d)] or [CPU]
    first, *_ = map(resolve_device, usable)
    return replace(workers, device=first)


def _identity(
    estimator: Any, data: Records, requests: Sequence[Request], settings: SwarmSettings
) -> dict[str, Any]:
    """The settings that decide a search's result, in the form that the search took them."""
    first, seed = requests[0], estimator.random_state
    return {
        "estimator": "classifier" if is_classifier(estimator) else "regressor",
        "signals": data.names,
        "lengths": data.lengths.tolist(),
        "ylag": [list(first.lags[name]) for name in data.outputs],
        "xlag": [list(first.lags[name]) for name in data.inputs],
        "elag": [list(r.lags[name]) for r, name in zip(requests, data.noise, strict=False)],
        "degree": first.degree,
        "intercept": first.intercept,
        "max_terms": first.max_terms,
        "include": [list(map(str, request.include)) for request in requests],
        "exclude": [list(map(str, request.exclude)) for request in requests],
        "algorithm": algorithm_of(estimator).name,
        "p_value": first.error_rate,
        "random_state": int(seed) if is_whole(seed) else None,
    } | asdict(settings)


def _hidden_identity(estimator: Any, request: Request) -> dict[str, Any]:
    """``filters`` and ``baseline`` where they are not the default, which older files imply."""
    baseline = getattr(estimator, "baseline", None)
    identity: dict[str, Any] = {"baseline": baseline} if baseline else {}
    automatic = request.automatic_states
    if not (automatic if hasattr(estimator, "cv") else estimator.filters is None):
        listed = [[state.input, state.time_constant] for state in request.states]
        identity["filters"] = "auto" if automatic else listed
    return identity


@contextmanager
def search_context(
    estimator: Any,
    records: Records,
    requests: Sequence[Request],
    refine: Refine = False,
    quietly: bool = False,
    **more: Any,
) -> Iterator[Context]:
    """Check the swarm's arguments, and yield the `Context` that one fit searches with.

    ``more`` is whatever else a checkpoint must agree on. A fit that is cut short says so, unless
    it runs ``quietly``.
    """
    workers, seed, checkpoint = _workers(estimator), read_seed(estimator.random_state), None
    settings, limit = _settings(estimator), estimator.max_time
    stop = Stop(np.inf if limit is None else read_real("max_time", limit))
    bar, complete = Bar(one_of("verbose", estimator.verbose, ("auto", True, False))), False
    if estimator.checkpoint is not None:
        if not isinstance(estimator.checkpoint, str | os.PathLike):
            raise ValueError(f"checkpoint must be a path; got {estimator.checkpoint!r}.")
        more |= {"refine": refine, "n_restarts": workers.n_restarts}
        more |= {"functions": requests[0].functions} if requests[0].functions else {}
        more |= _hidden_identity(estimator, requests[0])
        identity = _identity(estimator, records, requests, settings) | more
        checkpoint = Checkpoint(estimator.checkpoint, identity, seed, estimator.n_agents is None)
        seed = checkpoint.seed
        settings = replace(settings, n_agents=checkpoint.identity["n_agents"])
    # Replaying up to a checkpoint is free, or a short max_time might never get further.
    if not (checkpoint and checkpoint.unvisited):
        stop.start()
    try:
        with (
            announcing(bar.shown),
            stop.listening(),
            torch.inference_mode(),
            quiet_blas(),
            one_thread(),
            borrowing(workers.devices[0] is None),
        ):
            yield algorithm_of(estimator).context(
                settings, seed, workers, stop, Progress(bar), checkpoint, refine
            )
        complete = not stop.reason
    finally:
        bar.close(complete)
        if checkpoint:
            checkpoint.flush()
    if stop.reason and not quietly:
        resume = " The same call resumes it from the checkpoint." if checkpoint else ""
        if checkpoint and not checkpoint.advanced and not stop.interrupted:
            resume = " It ended in a stage that is not saved, so raise max_time to get further."
        message = f"The search is incomplete: {stop.reason}. The model is the best so far.{resume}"
        warn(message, ConvergenceWarning)
