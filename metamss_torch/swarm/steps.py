"""Many swarms as one explicit state and a step, so that they can pause, travel and resume."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices.memory import moved
from ..devices.threads import threads_for
from ..kernels.choice import where_it_pays
from ..kernels.effort import effort_of_a_move
from ..search.context import SwarmSettings
from ..solvers.ragged import replaced, taken
from ..solvers.structures import Structures, to_masks, to_structures
from . import move
from .archive import TIE, Archive
from .draws import Random
from .objective import EnhancedObjective, Objective, flattened

_MOST_POLISH_ROUNDS, _FEW_ROUNDS = 60, 3


class Swarms(NamedTuple):
    """All that the next step depends on, with a row for each restart of each search."""

    search: Tensor  # (swarms,), like the counters that follow
    seed: Tensor
    generation: Tensor
    stalled: Tensor
    polish_rounds: Tensor
    swarming: Tensor
    done: Tensor
    history: Tensor  # (swarms, steps): the best score after each, and then infinity
    archive: Archive
    agents: Tensor  # (swarms, agents, terms): structures
    # (swarms, held): the candidates that any agent has had. No other feels a force.
    held: Tensor
    velocity: Tensor  # (swarms, agents, held)

    @classmethod
    def start(cls, search: Tensor, seed: Tensor, archive: Archive, swarming: bool) -> Swarms:
        """Swarms that begin from their archives, or else only polish those."""
        zero, nothing = 0 * search, archive.scores[:, :0]
        counters = zero, zero, zero, (zero == 0) & swarming, zero > 0
        none = nothing[..., None].long()[..., :0], nothing.long(), nothing[..., None][..., :0]
        return cls(search, seed, *counters, nothing, archive, *none)

    @staticmethod
    def fills(n: int) -> tuple:
        """What each part is padded with."""
        return *(0,) * 7, torch.inf, Archive.fills(n), n, n, 0.0

    @property
    def steps(self) -> Tensor:
        """How many steps each has taken."""
        return self.generation + self.polish_rounds

    def noted(self) -> Swarms:
        """The state with the best score of its latest step in its history."""
        history = pad(self.history, (0, 1), value=torch.inf)
        best = self.archive.scores.amin(1, keepdim=True)
        return self._replace(history=history.scatter_(1, self.steps[:, None] - 1, best))

    def stagnant(self, steps: int, negligible: float) -> Tensor:
        """Whether each best score has fallen by less than a ``negligible`` amount in some steps."""
        if not negligible:
            return self.steps < 0
        last, history = self.steps[:, None] - 1, pad(self.history, (0, 1))
        before, now = (history.gather(1, at.clamp(min=0)) for at in (last - steps, last))
        return ((before - now < negligible) & (last >= steps))[:, 0]


def step(objective: Objective, settings: SwarmSettings, state: Swarms) -> Swarms:
    """Advance the swarms by one generation or, once all are over, by one round of polishing."""
    swarming = len(rows := state.swarming.nonzero()[:, 0]) > 0
    rows = rows if swarming else (~state.done).nonzero()[:, 0]
    every = len(rows) == len(state.done)
    some = state if every else taken(state, rows)
    some = _generation(objective, settings, some) if swarming else _polish(objective, some)
    return some if every else replaced(state, rows, some, Swarms.fills(objective.space.n))


def _generation(objective: Objective, settings: SwarmSettings, state: Swarms) -> Swarms:
    n, generation = objective.space.n, state.generation + 1
    random = Random.of(state.seed, generation, settings.n_agents)
    if state.agents.numel() == 0:
        velocity = state.velocity.new_zeros(len(generation), settings.n_agents, 0)
        state = state._replace(agents=objective.initial(state.search, random), velocity=velocity)
    agents, scores = objective.evaluate(state.agents, state.search, state.archive, random)
    rows = torch.arange(len(generation), device=generation.device)
    archive = state.archive.offered(flattened(agents, rows), scores.flatten(), n)
    stalled = (state.stalled + 1) * ~(archive.scores.amin(1) < state.archive.scores.amin(1) - TIE)
    state = state._replace(archive=archive, generation=generation, stalled=stalled).noted()
    settled = (stalled >= settings.patience) | state.stagnant(
        settings.patience, objective.negligible
    )
    swarming = (generation < settings.max_iter) & ~settled
    state = state._replace(
        agents=agents, swarming=swarming, done=~swarming & (not objective.polishes)
    )
    if not swarming.any():
        return state._replace(
            agents=agents[:, :0], held=state.held[:, :0], velocity=state.velocity[:, :0, :0]
        )
    return _moved_swarms(state, scores, settings, random, n)


def _moved_swarms(
    state: Swarms, scores: Tensor, settings: SwarmSettings, random: Random, n: int
) -> Swarms:
    """The state after `move.move`, which runs on a borrowed GPU if the swarms are large enough."""
    leader, (swarms, count) = state.archive.leaders[:, None], scores.shape
    every = torch.cat([state.held, leader[:, 0], state.agents.flatten(1)], 1)
    held = to_structures(to_masks(every, n))
    size, places = held.shape[1], pad(held, (0, 1), value=n)

    def spread(terms: Tensor, values: Tensor) -> Tensor:
        """Values of some terms, in the columns of the held candidates."""
        columns = torch.searchsorted(places, terms.flatten(1).contiguous()).view(terms.shape)
        table = values.new_zeros(*values.shape[:2], size + 1)
        return table.scatter_(2, columns.expand_as(values), values)[..., :size]

    progress = (state.generation.double() / settings.max_iter)[:, None, None]
    masks, best = (spread(terms, terms < n) for terms in (state.agents, leader))
    gravity = settings.g0 * (-settings.alpha * progress).exp()
    given = masks, spread(state.held[:, None], state.velocity), scores, best, progress, gravity

    def work(device: torch.device) -> tuple[Tensor, Tensor]:
        # Each agent and candidate takes some tens of operations, and two for each agent.
        with threads_for(masks.numel() * (2 * count + 100)):
            draws = move.draw(*moved((random, held), device))
            return moved(move.move(*moved(given, device), draws=draws), held.device)

    masks, velocity = where_it_pays(
        work, held.device, lambda: effort_of_a_move(swarms, count, size)
    )
    columns = to_structures(masks)
    agents = places.gather(1, columns.flatten(1)).view(columns.shape)
    return state._replace(agents=agents, held=held, velocity=velocity)


def _polish(objective: Objective, state: Swarms) -> Swarms:
    """Try the neighbours of each one's best few structures, unless that has been done."""
    assert isinstance(objective, EnhancedObjective)
    archive, rounds = state.archive, state.polish_rounds
    rank = archive.scores.argsort(dim=1, stable=True).argsort(dim=1)
    slow = (rounds > _FEW_ROUNDS) & state.stagnant(_FEW_ROUNDS, objective.negligible)
    chosen = (rank < objective.breadth) & ~archive.polished & archive.scores.isfinite()
    chosen &= ~(slow | (rounds == _MOST_POLISH_ROUNDS))[:, None]
    going, (rows, sizes) = chosen.any(1), chosen.nonzero().T
    if len(rows) == 0:
        return state._replace(done=~going)
    # The archive is as wide as its largest structure; the work need not be.
    origins = archive.structures[rows, sizes, : max(int(sizes.max()), 1)]
    terms, origin = objective.neighbours(Structures(origins, state.search[rows]))
    archive, rows = archive._replace(polished=archive.polished | chosen), rows[origin]
    archive = objective.archive(Structures(terms, state.search[rows]), archive, rows)
    noted = state._replace(archive=archive, polish_rounds=rounds + 1).noted()
    history = noted.history.where(going[:, None], pad(state.history, (0, 1), value=torch.inf))
    return noted._replace(history=history, polish_rounds=rounds + going, done=~going)
