"""The progress bar."""

import time
import warnings
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """A count of steps that appears once a fit has lasted a while, or at once if ``verbose``.

    It has no total, because a search stops when it has settled.
    """

    def __init__(self, verbose: bool | str) -> None:
        self._wait = _QUIET_SECONDS if verbose == "auto" else 0.0 if verbose else float("inf")
        self._began, self._steps = time.monotonic(), 0
        self._bar: Any = None
        self.shown = bool(verbose)
        self.stage = "searching"

    def advance(self, fitness: float | None = None, steps: int = 1) -> None:
        """Count steps of the current stage."""
        self._steps += steps
        if self._bar is None:
            if time.monotonic() - self._began < self._wait:
                return
            self._bar = self._open()
        self._bar.set_description_str(f"Meta-MSS, {self.stage}", refresh=False)
        self._bar.set_postfix_str(
            "" if fitness is None else f"fitness {fitness:.4g}", refresh=False
        )
        self._bar.update(self._steps - self._bar.n)

    def _open(self) -> Any:
        with warnings.catch_warnings():
            # Without ipywidgets, tqdm warns and draws the text bar, which notebooks show well.
            warnings.filterwarnings("ignore", message="IProgress not found")
            from tqdm.auto import tqdm

        bar = tqdm(desc="Meta-MSS", bar_format="{desc}: step {n} [{elapsed}{postfix}]", miniters=0)
        bar.start_t -= time.monotonic() - self._began
        return bar

    def close(self) -> None:
        """Leave the bar in its last state."""
        if self._bar is not None:
            self._bar.close()
