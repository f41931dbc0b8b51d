"""The format's version, and the parts of a model that its file holds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...files import FileFormat
from ...fitting.recursive import Memory
from ..core.definition import Definition
from ..core.intervals import Bands
from ..reports.statistics import Statistics, Validation
from ..running.gaps import Tail

FORMAT = FileFormat("model", 4, most_bytes=256 * 2**20)
ADDED_IN_2 = ("limits", "validation", "tail", "intervals", "categories", "error_rises")
ADDED_IN_3 = {"input_ranges", "memory", "knowledge"}


class Parts(NamedTuple):
    """All that a model holds."""

    definition: Definition
    error: Any
    statistics: list[Statistics] | None
    validation: Validation | None
    tail: Tail | None
    bands: Bands | None
    rises: np.ndarray | None  # (all terms,): in the free-run error, without each
    memory: Memory | None


class EnsembleParts(NamedTuple):
    """All that an ensemble holds."""

    members: list[Parts]
    weights: np.ndarray | None
    tail: Tail | None
    bands: Bands | None
