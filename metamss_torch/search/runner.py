"""Running searches to their end, for one call of ``fit``."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..devices.memory import moved
from ..devices.threads import threads_for
from .archive import Archive
from .checkpoint import Checkpoint
from .draws import derived_seed
from .objective import EnhancedObjective, Objective
from .progress import Progress
from .steps import State, SwarmSettings, step
from .stopping import Stop
from .workers import Workers


class Found(NamedTuple):
    """What a search found, and its best fitness after each step."""

    archive: Archive
    history: tuple[float, ...] = ()

    def merged(self, later: Found, n: int) -> Found:
        """The best of two searches over ``n`` candidates, as if one had followed the other."""
        history = itertools.accumulate(self.history + later.history, min)
        return Found(self.archive.merged(later.archive, n), tuple(history))


def nothing_found(objective: Objective) -> Found:
    """The start of a search that has no seeds."""
    space = objective.space
    structures = torch.full((1, 1), space.n, device=space.cost.device)
    return Found(Archive.of(structures, space.cost.new_full((1,), torch.inf), space.n))


@dataclass
class Runner:
    """Runs the searches of one fit, in order, each restart with a seed of its own."""

    settings: SwarmSettings
    seed: int
    workers: Workers
    stop: Stop
    progress: Progress
    checkpoint: Checkpoint | None = None
    searches: int = 0
    lane: tuple[int, int] = (0, 0)  # the setting, and the fold or 0
    _first: int = 0  # the number of the lane's first search

    def begin(self, setting: int, fold: int) -> None:
        """Start on one setting in one fold. Its random numbers owe nothing to the others."""
        self.lane, self._first = (setting, fold), self.searches

    def pause(self) -> bool:
        """Count a step of work outside a search, and say whether the fit should end now."""
        self.progress.advance()
        return self.stop()

    def polish(self, objective: EnhancedObjective, start: Found) -> Found:
        """Descend from the best structures so far, and any carried over. Nothing is random."""
        space = objective.space
        # What was carried over has seen all the data, so it stays out of the folds.
        if self.checkpoint and space.n in self.checkpoint.carried and not self.lane[1]:
            carried = self.checkpoint.carried[space.n].to(space.cost.device)
            start = start.merged(Found(objective.archive(carried)), space.n)
        return self._search(objective, start, [State.start(0, start.archive, swarming=False)])

    def swarm(self, objective: Objective, start: Found) -> Found:
        """Run every restart's swarm, polish if the objective does, and merge what they found."""
        # Every second restart knows nothing of the seeds, which would draw all to one basin.
        archives = start.archive, nothing_found(objective).archive
        path = self.seed, *(self.lane if any(self.lane) else ()), self.searches - self._first
        states = [
            State.start(derived_seed(*path, i), archives[i % 2], swarming=True)
            for i in range(self.workers.n_restarts)
        ]
        return self._search(objective, start, states)

    def _search(self, objective: Objective, start: Found, states: list[State]) -> Found:
        number, n = self.searches, objective.space.n
        self.searches += 1
        kind = f"{'swarm' if states[0].swarming else 'polish'} over {n} candidates"
        # Once a fit has been cut short, its later searches are not those of an unbroken one.
        checkpoint = None if self.stop.reason else self.checkpoint
        saved = checkpoint.restored(number, kind) if checkpoint else None
        # Replaying the searches that a checkpoint has left behind does not start the clock.
        finished = saved and all(state.done for state in saved)
        if not (checkpoint and finished and number + 1 < checkpoint.searches):
            self.stop.start()
        if saved:
            states = [moved(state, self.workers.device) for state in saved]
        while not all(state.done for state in states):
            # Even a fit that must stop needs something to return.
            if self.stop() and (states[0].history or start.archive.scores.isfinite().any()):
                break
            states = self._advanced(objective, states)
            if checkpoint:
                checkpoint.record(number, kind, states)
        archive = states[0].archive
        for state in states[1:]:
            archive = archive.merged(state.archive, n)
        steps = itertools.zip_longest(*(state.history for state in states), fillvalue=math.inf)
        history = start.history + tuple(objective.fitness(min(scores)) for scores in steps)
        history = history or (objective.fitness(float(archive.scores.min())),)
        return Found(archive, tuple(itertools.accumulate(history, min)))

    def _advanced(self, objective: Objective, states: list[State]) -> list[State]:
        """One round on the workers, or here one step of the restart that is furthest behind."""
        before = sum(len(state.history) for state in states)
        waiting = [i for i, state in enumerate(states) if not state.done]
        if len(waiting) > 1 and not self.stop.reason and self.workers.count > 1:
            seconds = self.stop.deadline - time.monotonic()
            states, interrupted = self.workers.advance(objective, self.settings, states, seconds)
            self.stop.interrupted |= interrupted
        else:
            i = min(waiting, key=lambda i: len(states[i].history))
            # Each agent and candidate takes a few hundred operations, and one for each agent.
            agents = self.settings.n_agents * states[i].swarming
            with threads_for(agents * objective.space.n * (agents + 500)):
                state = step(objective, self.settings, states[i])
            states = [*states[:i], state, *states[i + 1 :]]
        best = min((state.history[-1] for state in states if state.history), default=math.inf)
        steps = sum(len(state.history) for state in states) - before
        self.progress.advance(objective.fitness(best), steps)
        return states
