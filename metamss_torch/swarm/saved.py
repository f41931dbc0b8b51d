"""The state of swarms as a checkpoint holds it: each restart alone, over its own candidates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..devices.memory import CPU, moved
from ..search.checkpoint import packed, unpacked
from ..search.context import SwarmSettings
from ..solvers.ragged import joined, taken
from ..solvers.structures import to_masks, to_structures
from .archive import Archive
from .draws import Random
from .objective import Objective
from .space import Space
from .steps import Swarms

_COUNTERS = Swarms._fields[1:7]


def encoded(state: Swarms, space: Space) -> dict[int, list[dict[str, Any]]]:
    """The entries of each search's restarts, by the search's row."""
    state, sizes, entries = moved(state, CPU), space.gram.sizes.tolist(), dict[int, list]()
    for i, row in enumerate(state.search.tolist()):
        own, agents = sizes[row], state.agents[i, : len(state.agents[i]) * state.swarming[i]]
        velocity = state.velocity.new_zeros(len(agents), space.n + 1)
        velocity[:, state.held[i]] = state.velocity[i, : len(agents)]
        arrays = {
            "structures": state.archive.structures[i].clamp(max=own),
            "scores": state.archive.scores[i],
            "polished": state.archive.polished[i],
            "masks": to_masks(agents, space.n)[:, :own],
            "velocity": velocity[:, :own],
            "history": state.history[i, : state.steps[i]],
        }
        counters = {name: getattr(state, name)[i].item() for name in _COUNTERS}
        entries.setdefault(row, []).append(counters | {k: packed(v) for k, v in arrays.items()})
    return entries


def decoded(
    fresh: Swarms,
    saved: Mapping[int, list[dict] | None],
    objective: Objective,
    settings: SwarmSettings,
) -> Swarms:
    """The ``fresh`` state with the saved entries of each search that has any, by its row."""
    if not any(saved.values()):
        return fresh
    space, parts = objective.space, list[Swarms]()
    restarts, sizes = len(fresh.search) // len(saved), space.gram.sizes.tolist()
    if fresh.swarming.any():  # which must now have agents, like the others
        random = Random.of(fresh.seed, fresh.generation + 1, settings.n_agents)
        agents = objective.initial(fresh.search, random)
        fresh = fresh._replace(agents=agents, velocity=agents[..., :0].double())
    for row, entries in saved.items():
        for entry in entries or [{}] * restarts:
            part = taken(fresh, space.sent([len(parts)]))
            if entry and (entry["generation"] or not entry["swarming"]):
                part = moved(_swarm(row, entry, sizes[row], space.n), space.device)
            parts.append(part)
    return joined(parts, Swarms.fills(space.n))


def _swarm(row: int, entry: dict[str, Any], own: int, n: int) -> Swarms:
    """One restart of a search over its ``own`` count of candidates, padded with ``n``."""
    types = {"structures": torch.int64, "polished": torch.bool, "masks": torch.bool}
    structures, scores, polished, masks, velocity, history = (
        unpacked(entry[name], types.get(name, torch.float64))[None]
        for name in (*Archive._fields, "masks", "velocity", "history")
    )
    agents = to_structures(masks) if masks.numel() else structures[:, :0, :0]
    counters = (torch.from_numpy(np.array([v])) for v in (row, *map(entry.get, _COUNTERS)))
    archive = Archive(structures.where(structures < own, n), scores, polished)
    held = torch.from_numpy(np.arange(own * (masks.numel() > 0))[None])
    parts = history, archive, agents.where(agents < own, n), held, velocity[..., : held.shape[1]]
    return Swarms(*counters, *parts)  # type: ignore[call-arg, arg-type]
