"""Plain sequential code, run as strands whose kernel calls share launches.

A strand runs until it needs a kernel, and waits there. Once all are waiting, the launch that serves
most of them for its time is made. Strands are coroutines on the caller's thread, so nothing needs
a lock. But a setting of the thread, such as PyTorch's count, must not be held over a call.
"""

from __future__ import annotations

import contextvars
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

T = TypeVar("T")

_OVERHEAD = 500  # steps that take as long as starting a launch


class _Strand(greenlet):
    """A greenlet started by `run_as_strands`. The greenlets of other libraries are left alone."""


@dataclass(eq=False)
class _Call:
    launch: Callable[[list[Any]], Sequence[Any]]
    job: Any
    steps: int
    result: Any = None
    done: bool = False


def run_as_strands(works: Sequence[Callable[[], T]], at_once: int) -> list[T]:
    """Run ``works`` as strands, ``at_once`` at a time, and return their results.

    They begin in order, and may call this function themselves.
    """
    if min(at_once, len(works)) <= 1:
        return [work() for work in works]
    queue, results = deque(enumerate(works)), dict[int, T]()

    def take_works() -> None:
        while queue:
            place, work = queue.popleft()
            results[place] = work()

    strands: dict[_Strand, list[_Call]] = {_Strand(take_works): [] for _ in works[:at_once]}
    for strand in strands:
        strand.gr_context = contextvars.copy_context()
    try:
        while strands:
            for strand, calls in list(strands.items()):
                if not calls or any(call.done for call in calls):
                    strands[strand] = strand.switch()
                    if strand.dead:
                        del strands[strand]
            if strands:
                _wait([call for calls in strands.values() for call in calls])
    finally:
        for strand in strands:  # an error in one ends the others
            strand.throw()
    return [results[place] for place in range(len(works))]


def in_shared_launch(launch: Callable[[list[Any]], Sequence[T]], job: Any, steps: int) -> T:
    """One job's result, from a ``launch`` that takes other strands' jobs along with it."""
    _wait([call := _Call(launch, job, steps)])
    return call.result


def _wait(calls: list[_Call]) -> None:
    """Return once some of the calls are done. The rest wait for a later launch."""
    if isinstance(strand := getcurrent(), _Strand):
        strand.parent.switch(calls)
        return
    kinds: dict[Any, list[_Call]] = {}
    for call in sorted(calls, key=lambda call: call.steps):
        kinds.setdefault(call.launch, []).append(call)
    # A launch lasts as long as its longest call, and takes the shorter ones along for nothing.
    options = ((alike, n) for alike in kinds.values() for n in range(1, len(alike) + 1))
    alike, count = max(options, key=lambda o: o[1] / (_OVERHEAD + o[0][o[1] - 1].steps))
    results = alike[0].launch([call.job for call in alike[:count]])
    for call, result in zip(alike[:count], results, strict=True):
        call.result, call.done = result, True
