"""Ending a fit early, between two steps, on a deadline or on Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stop:
    """A callable that says whether work should end. ``reason`` is set once it has said yes."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.deadline = seconds, math.inf
        self.interrupted = False
        self.reason: str | None = None

    def start(self, left: float = math.inf) -> None:
        """Start the clock, unless it is running. One that ran elsewhere has only some time left."""
        self.deadline = min(self.deadline, time.monotonic() + min(self.seconds, left))

    @property
    def left(self) -> float:
        """The seconds that are left, which are all of them until the clock starts."""
        return min(self.seconds, self.deadline - time.monotonic())

    def allow(self, seconds: float) -> None:
        """Restart the clock with a new time limit."""
        self.seconds, self.deadline, self.reason = seconds, time.monotonic() + seconds, None

    def __call__(self) -> bool:
        if self.interrupted:
            self.reason = "it was interrupted"
        elif time.monotonic() >= self.deadline:
            self.reason = "max_time ran out"
        return self.reason is not None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take a first Ctrl-C as a request to stop. A second one interrupts as usual."""
        ordinary = signal.default_int_handler
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not ordinary:
            yield
            return

        def request(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, ordinary)

        signal.signal(signal.SIGINT, request)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, ordinary)
