"""The progress bar."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from typing import Any

_QUIET_SECONDS = 2.0
_CREEP = 0.02  # of what is left of a stage, at each step
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}]"


class Bar:
    """The progress bar of a fit. It shows once the fit has lasted a while, or if ``verbose``.

    It foretells no time, because a search stops when it has settled.
    """

    def __init__(self, verbose: bool | str) -> None:
        self._wait = _QUIET_SECONDS if verbose == "auto" else 0.0 if verbose else float("inf")
        self._began, self._done = time.monotonic(), 0.0
        self._tqdm: Any = None
        self.shown = bool(verbose)

    def add(self, share: float, stage: str) -> None:
        """Advance the bar by a share of the fit, and show the current stage."""
        self._done = min(self._done + share, 1.0)
        if self._tqdm is None:
            if time.monotonic() - self._began < self._wait:
                return
            self._tqdm = self._open(stage)
        self._tqdm.set_description_str(f"Meta-MSS, {stage}", refresh=False)
        self._tqdm.n = self._done
        self._tqdm.update(0)

    def _open(self, stage: str) -> Any:
        with warnings.catch_warnings():
            # Without ipywidgets, tqdm warns and draws the text bar, which notebooks show well.
            warnings.filterwarnings("ignore", message="IProgress not found")
            from tqdm.auto import tqdm

        bar = tqdm(total=1, desc=f"Meta-MSS, {stage}", bar_format=_FORMAT, miniters=0)
        bar.start_t -= time.monotonic() - self._began
        return bar

    def close(self, complete: bool) -> None:
        """Leave the bar full, or else where it stopped."""
        if self._tqdm is not None:
            self.add(float(complete), "done" if complete else "stopped")
            self._tqdm.close()


@dataclass
class Progress:
    """A part of the bar. Its way through its stages goes from 0 to 1."""

    bar: Bar
    size: float = 1.0
    title: str = ""  # goes before the stage
    stage: str = "starting"
    span: tuple[float, float] = (0.0, 0.0)  # where the stage begins and ends
    done: float = 0.0

    def enter(self, stage: str, until: float) -> None:
        """End the current stage, and begin one that will end at this point."""
        self.stage, self.span = stage, (self.span[1], max(until, self.span[1]))
        self._reach(self.span[0])

    def advance(self) -> None:
        """Show that work goes on. A stage has no known length, so this nears its end slowly."""
        self._reach(self.done + _CREEP * (self.span[1] - self.done))

    def _reach(self, done: float) -> None:
        self.bar.add(self.size * max(done - self.done, 0), self.title + self.stage)
        self.done = max(done, self.done)

    def rest(self) -> Progress:
        """What is left of the stage, as a part with stages of its own."""
        size, self.done = self.size * (self.span[1] - self.done), self.span[1]
        return Progress(self.bar, size, self.title, self.stage)
