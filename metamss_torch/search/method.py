"""How one fit searches."""

from dataclasses import dataclass
from typing import Literal

import torch

from ..engine.shortlist import FULL_GRAM_LIMIT
from ..records import Records
from .candidates import Candidates, gather_candidates
from .request import Request
from .runner import Runner

Refine = bool | Literal["auto"]


@dataclass(frozen=True)
class Method:
    """The algorithm, where it runs, and whether it ends by fitting the simulation error."""

    runner: Runner
    device: torch.device
    published: bool
    refine: Refine = False

    def candidates(self, records: Records, request: Request) -> Candidates:
        """The candidates for the records' first output."""
        if not self.published:
            return gather_candidates(records, request, self.device, self.runner.pause)
        count = request.count
        if count > FULL_GRAM_LIMIT:
            raise ValueError(
                f"algorithm='published' starts each agent with half of the {count:,} candidate "
                f"terms, and takes at most {FULL_GRAM_LIMIT:,}. Lower the degree or the lags, or "
                "use algorithm='enhanced'."
            )
        return gather_candidates(records, request, self.device, self.runner.pause, whole=True)
