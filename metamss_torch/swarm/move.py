"""One move of many swarms, by the binary PSO and gravitational search hybrid, BPSOGSA."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices.memory import in_batches
from ..solvers.ragged import total
from .draws import Random

_TINY = 2.0**-52


class Draws(NamedTuple):
    """The uniform random numbers of one move."""

    pull: Tensor  # (swarms, agents, agents): on each force
    inertia: Tensor  # (swarms, agents, candidates), like the rest
    gravity: Tensor
    social: Tensor
    flip: Tensor


def draw(random: Random, candidates: Tensor) -> Draws:
    """Draw the numbers for one move among each swarm's candidates, (swarms, candidates)."""
    # The pulls take labels below zero, which no candidate has.
    (swarms, agents, _), count = random.seeds.shape, candidates.shape[1]
    pulls = torch.arange(-agents // 4, 0, device=candidates.device).expand(swarms, -1)
    numbers = random.uniform(-1, torch.cat([candidates, pulls], 1)[:, None])
    return Draws(numbers[:, :, count:].flatten(2)[..., :agents], *numbers[:, :, :count].unbind(3))


def masses(scores: Tensor) -> Tensor:
    """Weigh agents from 0 for the worst to most for the best. A failed agent weighs nothing."""
    finite = scores.isfinite()
    worst = scores.masked_fill(~finite, -torch.inf).amax(1, keepdim=True)
    mass = torch.where(finite, worst - scores, 0.0)
    mass = torch.where(mass.any(1, keepdim=True), mass, finite.double())
    return mass / total(mass)[:, None].clamp(min=1e-300)


def move(
    masks: Tensor,
    velocity: Tensor,
    scores: Tensor,
    leader: Tensor,
    progress: Tensor,
    gravity: Tensor,
    *,
    draws: Draws,
) -> tuple[Tensor, Tensor]:
    """Return new masks and velocities, both of shape (swarms, agents, candidates).

    ``leader``, (swarms, 1, candidates), is the best mask so far. ``progress`` runs from 0 to 1 over
    the search, and ``gravity`` is the gravitational constant at this time; both are (swarms, 1, 1).
    """
    position, agents = masks.double(), masks.shape[1]
    # Only the heaviest agents attract: all of them at first, and one at the end.
    rank = scores.argsort(dim=1, stable=True).argsort(dim=1)[:, None]
    mass = masses(scores)[:, None] * (rank < (agents - (agents - 1) * progress).round())

    def pulled(own: Tensor, chance: Tensor) -> Tensor:  # which have the agents first
        own = own.transpose(0, 1)
        distance = torch.cdist(own, position, compute_mode="use_mm_for_euclid_dist")
        pull = (chance.transpose(0, 1) * mass).div_(distance + _TINY).masked_fill_(distance == 0, 0)
        return (pull @ position - pull.sum(2, keepdim=True) * own).transpose(0, 1)

    each = position.transpose(0, 1), draws.pull.transpose(0, 1)
    acceleration = gravity * in_batches(pulled, 8 * scores.numel(), *each).transpose(0, 1)
    velocity = (
        draws.inertia * velocity
        + (2 - 2 * progress**3) * draws.gravity * acceleration
        + (2 + 2 * progress**3) * draws.social * (leader.double() - position)
    )
    chance = (2 / math.pi * torch.atan(math.pi / 2 * velocity)).abs()
    return masks ^ (draws.flip < chance), velocity
