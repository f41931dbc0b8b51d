"""One search as an explicit state and a step, so that it can pause, travel and resume."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..devices.memory import moved
from ..devices.threads import threads_for
from ..engine.structures import to_masks
from ..kernels.choice import where_it_pays
from ..kernels.effort import effort_of_a_move
from . import swarm
from .archive import TIE, Archive
from .draws import Random, derived_seed
from .objective import EnhancedObjective, Objective

_MOST_POLISH_ROUNDS, _FEW_ROUNDS = 60, 3


@dataclass(frozen=True)
class SwarmSettings:
    """The size and length of a swarm, and its law of gravity."""

    n_agents: int
    max_iter: int
    patience: int  # generations without a better model before the swarm stops
    g0: float
    alpha: float


@dataclass(frozen=True)
class SearchState:
    """All that a search's next step depends on. Each generation seeds its own random numbers."""

    seed: int
    archive: Archive
    masks: Tensor  # (agents, candidates); empty before and after the swarm
    velocity: Tensor  # like the masks
    history: tuple[float, ...] = ()  # the best score after each step
    generation: int = 0
    stalled: int = 0
    polish_rounds: int = 0
    swarming: bool = True
    done: bool = False

    @classmethod
    def start(cls, seed: int, archive: Archive, swarming: bool) -> SearchState:
        """A search that begins from an archive, with a swarm or with polishing alone."""
        nothing = archive.scores.new_empty(0, 0)
        return cls(seed, archive, nothing.bool(), nothing, swarming=swarming)


def step(objective: Objective, settings: SwarmSettings, state: SearchState) -> SearchState:
    """Advance by one generation or, once the swarm is over, by one round of polishing."""
    if state.swarming:
        return _generation(objective, settings, state)
    assert isinstance(objective, EnhancedObjective)
    return _polish(objective, state)


def _gain(history: tuple[float, ...], steps: int) -> float:
    """How far the best score has fallen in the last few steps."""
    return max(history[-1 - steps] - history[-1], 0.0) if len(history) > steps else math.inf


def _generation(objective: Objective, settings: SwarmSettings, state: SearchState) -> SearchState:
    n, generation = objective.space.n, state.generation + 1
    random = Random(derived_seed(state.seed, generation), state.masks.device)
    masks, velocity = state.masks, state.velocity
    if generation == 1:
        masks = objective.initial(settings.n_agents, random)
        velocity = torch.zeros_like(masks, dtype=torch.float64)
    structures, scores = objective.evaluate(masks, state.archive, random)
    archive = state.archive.offered(structures, scores, n)
    best, before = min(archive.scores.tolist()), min(state.archive.scores.tolist())
    stalled = 0 if best < before - TIE else state.stalled + 1
    history = (*state.history, best)
    settled = (
        stalled >= settings.patience or _gain(history, settings.patience) < objective.negligible
    )
    swarming = generation < settings.max_iter and not settled
    if swarming:
        progress = generation / settings.max_iter
        gravity = settings.g0 * math.exp(-settings.alpha * progress)
        agents = to_masks(structures, n), velocity, scores, to_masks(archive.leader, n)
        masks, velocity = _moved_swarm(agents, progress, gravity, random)
    else:
        masks, velocity = masks[:0].clone(), velocity[:0].clone()
    return replace(
        state,
        archive=archive,
        masks=masks,
        velocity=velocity,
        history=history,
        generation=generation,
        stalled=stalled,
        swarming=swarming,
        done=not swarming and not objective.polishes,
    )


def _moved_swarm(
    agents: tuple[Tensor, ...], progress: float, gravity: float, random: Random
) -> tuple[Tensor, Tensor]:
    """`swarm.move`, on a borrowed GPU if the swarm is large enough."""
    (count, candidates), home = agents[0].shape, agents[0].device

    def work(device: torch.device) -> tuple[Tensor, Tensor]:
        masks, velocity, scores, leader = moved(agents, device)
        # Each agent and candidate takes some tens of operations, and two for each agent.
        with threads_for(masks.numel() * (2 * count + 100)):
            draws = swarm.draw(random.on(device), count, candidates)
            return moved(
                swarm.move(masks, velocity, scores, leader, progress, gravity, draws), home
            )

    return where_it_pays(work, home, [effort_of_a_move(count, candidates)])


def _polish(objective: EnhancedObjective, state: SearchState) -> SearchState:
    """Try the neighbours of the best few structures, unless that has been done."""
    archive, rounds = state.archive, state.polish_rounds
    scores, polished = archive.scores.tolist(), archive.polished.tolist()
    best = sorted(range(len(scores)), key=scores.__getitem__)[: objective.breadth]
    unpolished = [size for size in best if not polished[size] and math.isfinite(scores[size])]
    gain = _gain(state.history, _FEW_ROUNDS) if rounds > _FEW_ROUNDS else math.inf
    if not unpolished or rounds == _MOST_POLISH_ROUNDS or gain < objective.negligible:
        return replace(state, done=True)
    sizes = torch.as_tensor(unpolished, device=archive.scores.device)
    # The archive is as wide as its largest structure; the work need not be.
    origins = archive.structures[sizes, : max(1, *unpolished)]
    archive = archive._replace(polished=archive.polished.index_fill(0, sizes, True))
    archive = objective.archive(objective.neighbours(origins), archive)
    history = (*state.history, min(archive.scores.tolist()))
    return replace(state, archive=archive, history=history, polish_rounds=state.polish_rounds + 1)
