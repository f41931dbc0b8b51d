"""One move of the binary PSO and gravitational search hybrid, BPSOGSA."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices.memory import in_batches
from .draws import Random

_TINY = 2.0**-52


class Draws(NamedTuple):
    """The uniform random numbers of one move."""

    pull: Tensor  # (agents, agents): on each force
    inertia: Tensor  # (agents, candidates), like the rest
    gravity: Tensor
    social: Tensor
    flip: Tensor


def draw(random: Random, agents: int, candidates: int) -> Draws:
    """Draw the numbers for one move."""
    return Draws(random.uniform(agents, agents), *random.uniform(4, agents, candidates))


def masses(scores: Tensor) -> Tensor:
    """Weigh agents from 0 for the worst to most for the best. A failed agent weighs nothing."""
    finite = scores.isfinite()
    worst = scores.masked_fill(~finite, -torch.inf).max()
    mass = torch.where(finite, worst - scores, 0.0)
    mass = torch.where(mass.sum() > 0, mass, finite.double())
    return mass / mass.sum().clamp(min=1e-300)


def move(
    masks: Tensor,
    velocity: Tensor,
    scores: Tensor,
    leader: Tensor,
    progress: float,
    gravity: float,
    draws: Draws,
) -> tuple[Tensor, Tensor]:
    """Return new masks and velocities, both of shape (agents, candidates).

    ``leader`` is the best mask so far, ``progress`` runs from 0 to 1 over the search, and
    ``gravity`` is the gravitational constant at this time.
    """
    position = masks.double()
    # Only the heaviest agents attract: all of them at first, and one at the end.
    heaviest = scores.argsort(stable=True)[: round(len(masks) - (len(masks) - 1) * progress)]
    mass, attracting = masses(scores)[heaviest], position[heaviest]

    def pulled(own: Tensor, chance: Tensor) -> Tensor:
        distance = torch.cdist(own, attracting)
        pull = chance.gather(1, heaviest.expand_as(distance)).mul_(mass).div_(distance + _TINY)
        pull.masked_fill_(distance == 0, 0.0)
        return pull @ attracting - pull.sum(1, keepdim=True) * own

    acceleration = gravity * in_batches(pulled, 8 * len(heaviest), position, draws.pull)
    velocity = (
        draws.inertia * velocity
        + (2 - 2 * progress**3) * draws.gravity * acceleration
        + (2 + 2 * progress**3) * draws.social * (leader.double() - position)
    )
    chance = (2 / math.pi * torch.atan(math.pi / 2 * velocity)).abs()
    return masks ^ (draws.flip < chance), velocity
