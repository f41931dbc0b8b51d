"""Searching a population of settings and folds: among workers, and within time and memory."""

from __future__ import annotations

import functools
import itertools
import math
import time
from dataclasses import replace

import torch

from ..search.context import Context, Place, TooLittleData
from ..search.outcome import Outcome, Search
from ..search.progress import Bar, Progress
from ..search.stopping import Stop
from ..states.passes import Searches, search_settings
from .tasks import Task

_COPIES = 8  # of its signals that a search holds between its passes


def search_one(task: Task, search: Search, context: Context, setting: int = 0) -> Outcome:
    """The outcome of a population of one, which raises an error if the data cannot support it."""
    found = search_all(task, {(place := Place(setting)): search}, context)
    if place.failures:
        raise place.failures[0]
    return found[place]


def search_all(task: Task, searches: Searches, context: Context) -> dict[Place, Outcome]:
    """Each search's outcome. One that the data cannot support has none, and its place says why.

    A fit that must stop ends with the settings that it has begun.
    """
    workers, stop, found = context.workers, context.stop, dict[Place, Outcome]()
    # Only the caller writes a checkpoint, so then only restarts go to the workers.
    if (count := min(workers.count, len(searches))) > 1 and not context.checkpoint:
        shares = [dict([*searches.items()][first::count]) for first in range(count)]
        quiet = replace(context, workers=replace(workers, n_jobs=1), progress=Progress(Bar(False)))
        work = functools.partial(_in_a_worker, task, quiet)
        seconds = stop.deadline - time.monotonic()
        for share, results in zip(shares, workers.run(work, shares, stop, seconds), strict=True):
            for place, (outcome, failures) in zip(share, results, strict=True):
                place.failures[:] = failures
                found |= {place: outcome} if outcome else {}
        return {place: found[place] for place in searches if place in found}
    # With a time limit, a few finished settings beat many unfinished ones.
    turns = itertools.groupby(searches, lambda place: place.setting * (stop.seconds < math.inf))
    begun = {place.setting for place in itertools.islice(searches, 1)}
    for turn, part in context.in_turn([[*places] for _, places in turns]):
        for group, own in part.groups(
            {p: _COPIES * searches[p].records.signals.size for p in turn}
        ):
            if group := [place for place in group if place.setting in begun or not stop()]:
                begun |= {place.setting for place in group}
                found |= search_settings(task, {place: searches[place] for place in group}, own)
    return found


def _in_a_worker(
    task: Task, context: Context, searches: Searches, device: torch.device, stop: Stop
) -> list[tuple[Outcome | None, list[TooLittleData]]]:
    context = replace(context, workers=replace(context.workers, device=device), stop=stop)
    found = search_all(task, searches, context)
    return [(found.get(place), place.failures) for place in searches]
