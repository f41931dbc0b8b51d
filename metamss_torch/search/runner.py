"""Running searches to their end, for one call of ``fit``."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch

from ..devices.choice import may_borrow
from ..devices.lockstep import run_as_strands
from ..devices.memory import moved
from ..devices.threads import thread_count
from .archive import Archive
from .checkpoint import Checkpoint
from .draws import derived_seed
from .objective import EnhancedObjective, Objective
from .progress import Progress
from .steps import SearchState, SwarmSettings, step
from .stopping import Stop
from .workers import Workers

T = TypeVar("T")

_FOR_A_THREAD = 4  # strands; more would only crowd each other out of a CPU's cache


class SearchResult(NamedTuple):
    """What a search found, and its best fitness after each step."""

    archive: Archive
    history: tuple[float, ...] = ()

    def merged(self, later: SearchResult, n: int) -> SearchResult:
        """The best of two searches over ``n`` candidates, as if one had followed the other."""
        history = itertools.accumulate(self.history + later.history, min)
        return SearchResult(self.archive.merged(later.archive, n), tuple(history))


def nothing_found(objective: Objective) -> SearchResult:
    """An empty result, from which a search without seeds starts."""
    space = objective.space
    structures = torch.full((1, 1), space.n, device=space.cost.device)
    return SearchResult(Archive.of(structures, space.cost.new_full((1,), torch.inf), space.n))


@dataclass
class Runner:
    """Runs the searches of one strand of a fit, in order, each restart with a seed of its own."""

    settings: SwarmSettings
    seed: int
    workers: Workers
    stop: Stop
    progress: Progress
    checkpoint: Checkpoint | None = None
    setting: int = 0
    fold: int = 0
    number: int = 0  # of the next search at that setting in that fold
    stride: int = 1  # the numbers in between are those of other strands
    held: int = 2**28  # values that its strands may hold between them: 2 GB for a whole fit

    def begin(self, setting: int, fold: int) -> None:
        """Start on one setting in one fold, with random numbers independent of all others."""
        self.setting, self.fold, self.number, self.stride = setting, fold, 0, 1

    def at_once(self, values: int) -> int:
        """How many strands should advance together, if each holds ``values`` numbers."""
        most = max(self.held // values, 1)
        if self.workers.device.type != "cpu" or may_borrow():
            return most
        return min(most, _FOR_A_THREAD * thread_count()) if thread_count() > 1 else 1

    def together(self, works: Sequence[Callable[[Runner], T]], at_once: int) -> list[T]:
        """Run each work as a strand with a runner and a share of the stage; return results."""
        # A resumed fit redoes the stages that are not saved. All at once might use up its time.
        at_once = 1 if self.checkpoint and self.stop.seconds < math.inf else at_once
        stride, held = self.stride * len(works), self.held // max(min(at_once, len(works)), 1)
        common = replace(self, stride=stride, held=held)
        runners = [
            replace(common, progress=share, number=self.number + i * self.stride)
            for i, share in enumerate(self.progress.divided(len(works)))
        ]

        def strand(i: int) -> T:
            result = works[i](runners[i])
            if not self.stop.reason:
                runners[i].progress.finish()
            return result

        results = run_as_strands([functools.partial(strand, i) for i in range(len(works))], at_once)
        self.number = max([self.number, *(runner.number for runner in runners)])
        return results

    def pause(self) -> bool:
        """Show that work goes on outside a search, and say whether the fit should end now."""
        self.progress.advance()
        return self.stop()

    def polish(self, objective: EnhancedObjective, start: SearchResult) -> SearchResult:
        """Descend from the best structures so far, and any carried over. Nothing is random."""
        space = objective.space
        # What was carried over has seen all the data, so it stays out of the folds.
        if self.checkpoint and space.n in self.checkpoint.carried and not self.fold:
            carried = self.checkpoint.carried[space.n].to(space.cost.device)
            start = start.merged(SearchResult(objective.archive(carried)), space.n)
        return self._search(objective, start, [SearchState.start(0, start.archive, swarming=False)])

    def swarm(self, objective: Objective, start: SearchResult) -> SearchResult:
        """Run every restart's swarm, polish if the objective does, and merge what they found."""
        # Every second restart knows nothing of the seeds, which would draw all to one basin.
        archives = start.archive, nothing_found(objective).archive
        path = (
            self.seed,
            *((self.setting, self.fold) if self.setting or self.fold else ()),
            self.number,
        )
        states = [
            SearchState.start(derived_seed(*path, i), archives[i % 2], swarming=True)
            for i in range(self.workers.n_restarts)
        ]
        return self._search(objective, start, states)

    def _search(
        self, objective: Objective, start: SearchResult, states: list[SearchState]
    ) -> SearchResult:
        place, n = (self.setting, self.fold, self.number), objective.space.n
        self.number += self.stride
        kind = f"{'swarm' if states[0].swarming else 'polish'} over {n} candidates"
        # Once a fit has been cut short, its later searches are not those of an unbroken one.
        checkpoint = None if self.stop.reason else self.checkpoint
        saved = checkpoint.restored(place, kind) if checkpoint else None
        # Replaying the searches that a checkpoint has left behind does not start the clock.
        finished = saved and all(state.done for state in saved)
        if not (checkpoint and finished and checkpoint.unvisited):
            self.stop.start()
        if saved:
            states = [moved(state, self.workers.device) for state in saved]
        while not all(state.done for state in states):
            # Even a fit that must stop needs something to return.
            if self.stop() and (states[0].history or start.archive.scores.isfinite().any()):
                break
            states = self._advanced(objective, states)
            if checkpoint:
                checkpoint.record(place, kind, states)
        archive = states[0].archive
        for state in states[1:]:
            archive = archive.merged(state.archive, n)
        steps = itertools.zip_longest(*(state.history for state in states), fillvalue=math.inf)
        history = start.history + tuple(objective.fitness(min(scores)) for scores in steps)
        history = history or (objective.fitness(float(archive.scores.min())),)
        return SearchResult(archive, tuple(itertools.accumulate(history, min)))

    def _advanced(self, objective: Objective, states: list[SearchState]) -> list[SearchState]:
        """The states after a round on the workers, or a local step of those furthest behind."""
        waiting = [i for i, state in enumerate(states) if not state.done]
        if len(waiting) > 1 and not self.stop.reason and self.workers.count > 1:
            seconds = self.stop.deadline - time.monotonic()
            states, interrupted = self.workers.advance(objective, self.settings, states, seconds)
            self.stop.interrupted |= interrupted
        else:
            states, least = list(states), min(len(states[i].history) for i in waiting)

            def stepped(i: int) -> None:
                if i == behind[0] or not self.stop():
                    states[i] = step(objective, self.settings, states[i])

            behind = [i for i in waiting if len(states[i].history) == least]
            values = self.settings.n_agents * (8 * objective.space.n + objective.space.width**2)
            run_as_strands([functools.partial(stepped, i) for i in behind], self.at_once(values))
        self.progress.advance(min(state.generation for state in states) / self.settings.max_iter)
        return states
