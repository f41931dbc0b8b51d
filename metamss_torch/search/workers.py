"""Spreading restarts over workers through joblib, and so over Dask or Ray.

Workers hold nothing. In each round one gets the objective once, with its share of the unfinished
restarts, advances them for a slice of time, and returns their states. So the caller can always
checkpoint or stop, a lost worker costs one slice, and the result cannot depend on who ran what.
"""

from __future__ import annotations

import socket
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass

import joblib
import torch

from ..devices.memory import CPU, moved
from ..devices.threads import thread_count
from .objective import Objective
from .steps import State, SwarmSettings, step
from .stopping import Stop

SLICE = 10.0  # seconds
_ATTEMPTS = 3


def _advance(
    objective: Objective,
    settings: SwarmSettings,
    states: list[State],
    device: torch.device,
    seconds: float,
    share: tuple[str, int],
) -> tuple[list[State], bool]:
    """In a worker: the states after a slice of time, and whether Ctrl-C cut it short."""
    stop, threads, (host, most) = Stop(seconds), torch.get_num_threads(), share
    stop.start()
    # Workers on the caller's machine divide its threads; those elsewhere keep their own.
    torch.set_num_threads(min(threads, most) if host == socket.gethostname() else threads)
    result: list[State] = []
    try:
        with stop.listening(), torch.inference_mode():
            objective = moved(objective, device)
            for state in (moved(state, device) for state in states):
                while not state.done and not (result and stop()):
                    state = step(objective, settings, state)
                    if stop():
                        break
                result.append(moved(state, CPU))
    finally:
        torch.set_num_threads(threads)
    return result, stop.interrupted


@dataclass(frozen=True)
class Workers:
    """How many restarts there are, and where they may run."""

    n_restarts: int
    n_jobs: int | None
    devices: tuple[torch.device, ...]

    @property
    def count(self) -> int:
        """How many restarts run at once."""
        if self.n_restarts == 1:
            return 1
        return min(self.n_restarts, joblib.effective_n_jobs(self.n_jobs))

    def advance(
        self, objective: Objective, settings: SwarmSettings, states: list[State], seconds: float
    ) -> tuple[list[State], bool]:
        """Run one round: the new states, and whether a worker saw Ctrl-C."""
        unfinished = [i for i, state in enumerate(states) if not state.done]
        count, threads = self.count, torch.get_num_threads()
        shares = [unfinished[first::count] for first in range(min(count, len(unfinished)))]
        portable, limit = (
            moved(objective, CPU),
            (socket.gethostname(), max(1, thread_count() // count)),
        )
        tasks = [
            joblib.delayed(_advance)(
                portable,
                settings,
                [moved(states[i], CPU) for i in share],
                self.devices[task % len(self.devices)],
                min(seconds, SLICE),
                limit,
            )
            for task, share in enumerate(shares)
        ]
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                results = joblib.Parallel(count, batch_size=1)(tasks)
                break
            except (BrokenExecutor, CancelledError):
                if attempt == _ATTEMPTS:
                    raise
        torch.set_num_threads(threads)  # workers that are threads change it for the whole process
        states = list(states)
        for share, (advanced, _) in zip(shares, results, strict=True):
            for i, state in zip(share, advanced, strict=True):
                states[i] = moved(state, self.devices[0])
        return states, any(interrupted for _, interrupted in results)
