"""The means of one fit's searches: their runner, their device, and whether they refine."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import torch

from ..devices.choice import borrowed, may_borrow
from ..engine.shortlist import FULL_GRAM_LIMIT
from ..records import Records
from .candidates import Candidates, gather_candidates
from .request import Request
from .runner import Runner

T = TypeVar("T")
Refine = bool | Literal["auto"]

_COPIES = 16  # of its signals that a search holds
_TRACES, _TRACED = 128, 8192  # and about so many runs, of at most so many samples


@dataclass(frozen=True)
class Method:
    """Where a search runs, and whether it ends by fitting the simulation error."""

    runner: Runner
    device: torch.device
    refine: Refine = False

    @property
    def refines(self) -> bool:
        """Whether coefficients may be fitted to the simulation error."""
        return self.refine is not False

    def at_once(self, records: Records, requests: Sequence[Request]) -> int:
        """How many searches of this size should advance together."""
        grams = sum(3 * min(request.count, FULL_GRAM_LIMIT) ** 2 for request in requests)
        runs = _COPIES * records.signals.size + _TRACES * min(records.signals.shape[1], _TRACED)
        return self.runner.at_once(grams + len(requests) * runs)

    def together(self, works: Sequence[Callable[[Method], T]], at_once: int) -> list[T]:
        """Run the works, ``at_once`` at a time sharing kernel launches; return their results."""

        def strand(work: Callable[[Method], T], runner: Runner) -> T:
            return work(replace(self, runner=runner))

        return self.runner.together([functools.partial(strand, work) for work in works], at_once)

    def wholly_borrowing(self) -> Method:
        """A copy that runs the whole search on any GPU it may borrow, for all-wide steps."""
        device = borrowed() if may_borrow() else self.device
        workers = replace(self.runner.workers, device=device, wholly=True)
        return replace(self, runner=replace(self.runner, workers=workers), device=device)

    def candidates(self, records: Records, request: Request) -> Candidates:
        """The candidates for the records' first output."""
        return gather_candidates(records, request, self.device, self.runner.pause)
