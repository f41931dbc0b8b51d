"""Running searches to their end, for one call of ``fit``."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .archive import Archive
from .objective import Objective
from .progress import Progress
from .steps import State, SwarmSettings, derived_seed, step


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
    """Runs the searches of one fit, in order, each with a seed of its own."""

    settings: SwarmSettings
    seed: int
    progress: Progress
    searches: int = 0

    def pause(self) -> bool:
        """Count a step of work outside a search, and say whether the fit should end now."""
        self.progress.advance()
        return False

    def polish(self, objective: Objective, start: Found) -> Found:
        """Descend from the best structures so far. Nothing in this is random."""
        return self._search(objective, start, swarming=False)

    def swarm(self, objective: Objective, start: Found) -> Found:
        """Run the swarm, and then polish if the objective does."""
        return self._search(objective, start, swarming=True)

    def _search(self, objective: Objective, start: Found, swarming: bool) -> Found:
        self.searches += 1
        state = State.start(derived_seed(self.seed, self.searches, 0), start.archive, swarming)
        while not state.done:
            state = step(objective, self.settings, state)
            if state.history:
                self.progress.advance(objective.fitness(state.history[-1]))
        return Found(state.archive, start.history + tuple(map(objective.fitness, state.history)))
