"""What all the searches of one fit share, and what tells them apart."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, TypeVar

import torch

from ..devices.choice import borrowed, may_borrow
from ..devices.memory import block_budget
from .checkpoint import Checkpoint
from .progress import Progress
from .stopping import Stop
from .workers import Workers

T = TypeVar("T")
R = TypeVar("R")
Refine = bool | Literal["auto"]
_BLOCKS = 4  # that the searches which advance together may hold


class TooLittleData(ValueError):
    """The records cannot support a search."""


@dataclass(eq=False)
class Place:
    """Which search this is. Its random numbers and its entries in a checkpoint go by this alone."""

    setting: int = 0
    fold: int = 0
    number: int = 0  # of its next swarm or polish
    stride: int = 1  # the numbers in between are those of its other outputs
    failures: list[TooLittleData] = field(default_factory=list)  # shared with those

    def next(self) -> tuple[int, int, int]:
        """The setting, the fold and the number of the swarm or polish that begins now."""
        self.number += self.stride
        return self.setting, self.fold, self.number - self.stride

    def reserved(self, count: int) -> Place:
        """A place that has the next so many numbers to itself."""
        self.number += count * self.stride
        return replace(self, number=self.number - count * self.stride)

    def branches(self, count: int) -> list[Place]:
        """A place for each of some outputs."""
        numbers = (self.number + i * self.stride for i in range(count))
        return [replace(self, number=n, stride=self.stride * count) for n in numbers]

    def rejoin(self, branches: Iterable[Place]) -> None:
        """Go on from where its outputs' searches have ended."""
        self.number = max(branch.number for branch in branches)


def attempted(work: Callable[[T], R], searches: dict[Place, T]) -> dict[Place, R]:
    """The work's result for each search. One with too little data notes that, and drops out."""
    results = {}
    for place, search in searches.items():
        try:
            results[place] = work(search)
        except TooLittleData as error:
            place.failures.append(error)
    return results


@dataclass(frozen=True)
class SwarmSettings:
    """The size and length of a swarm, and its law of gravity."""

    n_agents: int
    max_iter: int
    patience: int  # generations without a better model before the swarm stops
    g0: float
    alpha: float


@dataclass(frozen=True)
class Context:
    """The swarm's settings, and the device, clock, bar and checkpoint of one fit."""

    settings: SwarmSettings
    seed: int
    workers: Workers
    stop: Stop
    progress: Progress
    checkpoint: Checkpoint | None = None
    refine: Refine = False
    # Whether an agent may hold every candidate, and nothing is refined unasked.
    as_published: ClassVar[bool] = False

    @property
    def device(self) -> torch.device:
        """Where the population lives."""
        return self.workers.device

    @property
    def refines(self) -> bool:
        """Whether coefficients may be fitted to the simulation error."""
        return self.refine is True or (self.refine is not False and not self.as_published)

    def pause(self) -> bool:
        """Show that work goes on outside a swarm, and say whether the fit should end now."""
        self.progress.advance()
        return self.stop()

    def until(self, share: float, stage: str = "searching") -> Context:
        """The context of a stage with stages of its own, which ends at this share of the bar."""
        self.progress.enter(stage, share)
        return replace(self, progress=self.progress.rest())

    def fitting_memory(self, sizes: dict[T, int]) -> list[list[T]]:
        """Searches in groups that fit in memory, when all are padded to the largest one's size."""
        room = _BLOCKS * block_budget(self.device)
        groups: list[list[T]] = []
        for search in sorted(sizes, key=sizes.__getitem__):
            if not groups or (len(groups[-1]) + 1) * sizes[search] > room:
                groups.append([])
            groups[-1].append(search)
        return groups

    def groups(
        self, sizes: dict[Place, int], share: float = 1.0
    ) -> Iterator[tuple[list[Place], Context]]:
        """The groups of `fitting_memory`, with parts of the bar that end at this ``share``."""
        return self.in_turn(self.fitting_memory(sizes), share)

    def in_turn(
        self, groups: Sequence[list[T]], share: float = 1.0
    ) -> Iterator[tuple[list[T], Context]]:
        """Each group with an even part of the bar, of which the last ends at this ``share``."""
        first = self.progress.span[1]
        for done, group in enumerate(groups, 1):
            yield group, self.until(first + (share - first) * done / len(groups))

    def wholly_borrowing(self) -> Context:
        """A copy that runs the whole search on any GPU it may borrow, for all-wide steps."""
        device = borrowed() if may_borrow() else self.device
        return replace(self, workers=replace(self.workers, device=device, wholly=True))
