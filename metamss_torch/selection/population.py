"""Searching a population of settings and folds: among workers, and within time and memory."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch

from ..dense.pipeline import search_dense
from ..search.checkpoint import Checkpoint, Key
from ..search.context import Context, Place, TooLittleData
from ..search.outcome import Outcome, Search
from ..search.progress import Bar, Progress
from ..search.stopping import Stop
from ..states.passes import Searches, search_settings
from .tasks import RegressionTask, Task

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
    if min(context.workers.count, len(searches)) > 1:
        return _among_workers(task, searches, context)
    stop, found = context.stop, dict[Place, Outcome]()
    # With a time limit, a few finished settings beat many unfinished ones.
    turns = _turns(searches, 1 if stop.seconds < math.inf else len(searches))
    begun = {place.setting for place in itertools.islice(searches, 1)}
    for turn, part in context.in_turn(turns):
        sizes = {place: _COPIES * searches[place].records.signals.size for place in turn}
        for group, own in part.groups(sizes):
            if group := [place for place in group if place.setting in begun or not stop()]:
                begun |= {place.setting for place in group}
                found |= _search_group(task, {place: searches[place] for place in group}, own)
    return found


def _search_group(task: Task, searches: Searches, context: Context) -> dict[Place, Outcome]:
    """The outcomes of searches that advance together, in their own order."""
    dense = {place: own for place, own in searches.items() if own.requests[0].dense}
    sparse = {place: own for place, own in searches.items() if place not in dense}
    found = dict[Place, Outcome]()
    if sparse:
        found |= search_settings(task, sparse, context.until(len(sparse) / len(searches)))
    if dense:
        assert isinstance(task, RegressionTask)
        found |= search_dense(dense, task.limits, context.until(1, "fitting dense models"))
    return {place: found[place] for place in searches if place in found}


def _turns(searches: Searches, count: int) -> list[list[Place]]:
    """The searches in their order, with so many settings in each turn."""
    numbers = dict(zip(dict.fromkeys(place.setting for place in searches), itertools.count()))
    return [
        [*turn] for _, turn in itertools.groupby(searches, lambda p: numbers[p.setting] // count)
    ]


class _Share(NamedTuple):
    """What goes to one worker."""

    searches: Searches
    checkpoint: Checkpoint | None


def _keys(places: Iterable[Place]) -> set[Key]:
    return {(place.setting, place.fold) for place in places}


def _among_workers(task: Task, searches: Searches, context: Context) -> dict[Place, Outcome]:
    """Deal the searches to the workers: in rounds if there is a checkpoint, which follows each."""
    workers, checkpoint, found = context.workers, context.checkpoint, dict[Place, Outcome]()
    alone, quiet = replace(workers, n_jobs=1), Progress(Bar(False))
    bare = replace(context, workers=alone, progress=quiet, checkpoint=None)
    work, count = functools.partial(_in_a_worker, task, bare), workers.count
    for turn, _ in context.in_turn(_turns(searches, count if checkpoint else len(searches))):
        if found and context.stop():
            break
        hands = [turn[first::count] for first in range(min(count, len(turn)))]
        shares = [
            _Share({p: searches[p] for p in hand}, checkpoint and checkpoint.part(_keys(hand)))
            for hand in hands
        ]
        done = workers.run(work, shares, context.stop)
        for hand, (results, saved) in zip(hands, done, strict=True):
            for place, (outcome, failures) in zip(hand, results, strict=True):
                place.failures[:] = failures
                found |= {place: outcome} if outcome else {}
            if checkpoint and saved:
                checkpoint.merge(saved, _keys(hand))
        if checkpoint:
            checkpoint.flush()
    return {place: found[place] for place in searches if place in found}


def _in_a_worker(
    task: Task, context: Context, share: _Share, device: torch.device, stop: Stop
) -> tuple[list[tuple[Outcome | None, list[TooLittleData]]], Checkpoint | None]:
    searches, checkpoint = share
    workers = replace(context.workers, device=device)
    found = search_all(
        task, searches, replace(context, workers=workers, stop=stop, checkpoint=checkpoint)
    )
    results = [(found.get(place), place.failures) for place in searches]
    return results, checkpoint and checkpoint.part(_keys(searches))
