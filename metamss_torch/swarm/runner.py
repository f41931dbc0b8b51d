"""Running the swarms or the polish of many searches to their end."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from ..devices.memory import CPU, moved
from ..search.context import Context, Place, SwarmSettings
from ..search.stopping import Stop
from ..solvers.ragged import joined, replaced, taken
from ..solvers.structures import Structures
from .archive import Archive
from .draws import derived_seed
from .objective import EnhancedObjective, Objective
from .saved import decoded, encoded
from .steps import Swarms, step

SLICE = 10.0  # seconds that a worker advances its restarts for


class Findings(NamedTuple):
    """What each search of a space has found, and its best fitness after each step."""

    archive: Archive
    histories: Mapping[int, tuple[float, ...]]  # by the search's row

    def merged(self, later: Findings, n: int) -> Findings:
        """The best of two, as if one had followed the other."""
        histories = {
            row: tuple(np.minimum.accumulate(self.histories.get(row, ()) + history).tolist())
            for row, history in later.histories.items()
        }
        return Findings(self.archive.offered(*later.archive.entries(), n), histories)


def nothing_found(objective: Objective) -> Findings:
    """An empty result, from which a search without seeds starts."""
    space = objective.space
    return Findings(Archive.empty(len(space.cap), space.n, space.device), {})


def polish(
    objective: EnhancedObjective, start: Archive, searches: Mapping[int, Place], context: Context
) -> Findings:
    """Descend from the best structures of the searches at these rows. Nothing is random."""
    space = objective.space
    if context.checkpoint and (carried := context.checkpoint.carried):
        sizes = space.gram.sizes.tolist()
        for row, place in searches.items():
            # What was carried over has seen all the data, so it stays out of the folds.
            if sizes[row] in carried and not place.fold:
                terms = carried[sizes[row]].to(space.device)
                terms = terms.where(terms < sizes[row], space.n)
                start = objective.archive(Structures(terms, 0 * terms[:, 0] + row), start)
    search, keys = space.sent([*searches]), [place.next() for place in searches.values()]
    state = Swarms.start(search, 0 * search, taken(start, search), swarming=False)
    return _finished(
        objective, Findings(start, {}), state, dict(zip(searches, keys, strict=True)), context
    )


def swarm(
    objective: Objective, start: Findings, searches: Mapping[int, Place], context: Context
) -> Findings:
    """Run every restart of the searches at these rows, polish if the objective does, and merge."""
    space, restarts = objective.space, range(context.workers.n_restarts)
    keys = {row: place.next() for row, place in searches.items()}
    paths = [key if any(key[:2]) else key[2:] for key in keys.values()]
    seeds = space.sent([derived_seed(context.seed, *path, i) for path in paths for i in restarts])
    search = space.sent([row for row in keys for _ in restarts])
    # Every second restart knows nothing of the seeds, which would draw all to one basin.
    archive = taken(start.archive, search)
    blind = space.sent([i % 2 for _ in keys for i in restarts])
    archive = archive._replace(scores=archive.scores.masked_fill(blind[:, None] > 0, torch.inf))
    return _finished(objective, start, Swarms.start(search, seeds, archive, True), keys, context)


def _finished(
    objective: Objective, start: Findings, state: Swarms, keys: dict[int, tuple], context: Context
) -> Findings:
    """Step until all are done or the fit must stop, from any states that a checkpoint holds."""
    space, stop = objective.space, context.stop
    # Once a fit has been cut short, its later searches are not those of an unbroken one.
    checkpoint, kinds = None if stop.reason else context.checkpoint, {}
    if checkpoint:
        sizes, kind = space.gram.sizes.tolist(), "swarm" if state.swarming.any() else "polish"
        kinds = {row: f"{kind} over {sizes[row]} candidates" for row in keys}
        saved = {row: checkpoint.restored(keys[row], kinds[row]) for row in keys}
        state = decoded(state, saved, objective, context.settings)
    # Replaying the searches that a checkpoint has left behind does not start the clock.
    if not (checkpoint and checkpoint.unvisited and state.done.all()):
        stop.start()

    def entries(state: Swarms) -> dict[tuple, tuple[str, list[dict]]]:
        return {keys[row]: (kinds[row], own) for row, own in encoded(state, space).items()}

    seeded = start.archive.scores[state.search].isfinite().any(1)
    while not state.done.all():
        # Even a fit that must stop needs something to return.
        if stop() and (seeded | state.done | (state.steps > 0)).all():
            break
        state = _advanced(objective, state, context)
        if checkpoint:
            checkpoint.record(functools.partial(entries, state))
    if len(state.search) == len(keys):
        archive = replaced(start.archive, state.search, state.archive, Archive.fills(space.n))
    else:  # the restarts are merged
        (terms, swarms), scores = state.archive.entries()
        archive = start.archive.offered(Structures(terms, state.search[swarms]), scores, space.n)
    history = objective.fitness(state.history.unflatten(0, (len(keys), -1)).amin(1).cpu().numpy())
    steps = state.steps.view(len(keys), -1).amax(1).tolist()
    best, histories = objective.fitness(archive.scores.amin(1).cpu().numpy()), {}
    for row, own, count in zip(keys, history.tolist(), steps, strict=True):
        own = [*start.histories.get(row, ()), *own[:count]] or [best[row]]
        histories[row] = tuple(np.minimum.accumulate(own).tolist())
    return Findings(archive, histories)


def _advanced(objective: Objective, state: Swarms, context: Context) -> Swarms:
    """The state after a slice of time on the workers, or after one step here."""
    workers, stop = context.workers, context.stop
    divided = workers.n_restarts > 1 and workers.count > 1 and not stop.reason
    if not (divided and state.swarming.any() and len(waiting := (~state.done).nonzero()[:, 0]) > 1):
        context.progress.advance()
        return step(objective, context.settings, state)
    shares = [waiting[first :: workers.count] for first in range(min(workers.count, len(waiting)))]
    work = functools.partial(_in_a_worker, moved(objective, CPU), context.settings)
    parts = workers.run(work, [moved(taken(state, share), CPU) for share in shares], stop, SLICE)
    fills = Swarms.fills(objective.space.n)
    return replaced(state, torch.cat(shares), moved(joined(parts, fills), context.device), fills)


def _in_a_worker(
    objective: Objective, settings: SwarmSettings, state: Swarms, device: torch.device, stop: Stop
) -> Swarms:
    objective = moved(objective, device)
    state = step(objective, settings, moved(state, device))
    while not (state.done.all() or stop()):
        state = step(objective, settings, state)
    return moved(state, CPU)
