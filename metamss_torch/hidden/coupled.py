"""Outputs and states as one system of equations, in which the states have no measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ..engine.population import Model, limits_of
from ..engine.refinement import EXACT
from ..engine.shooting import Batch, Shooting
from ..fitting.free_run import readable_segments
from ..records import Records, rows_of
from ..records.limits import Limits
from ..records.runs import thinned
from ..records.sparse import as_measured
from ..regression.ranking import NONLINEAR, evidence_in
from ..regression.simulator import MOST_ROWS
from ..terms.state import States


class StateModel(NamedTuple):
    """Equations, and the states that they read."""

    model: Model
    states: States
    loss: float = np.inf  # twice the negative log of the likelihood

    @property
    def size(self) -> float:
        """The count of terms, the states' included, with nonlinear ones weighed as in a search."""
        equations = *self.model, *(state.equation for state in self.states)
        return sum(1 if term.linear else NONLINEAR for e in equations for term in e.terms)


@dataclass(frozen=True, eq=False)
class CoupledSystem:
    """Free runs in which the first outputs are states."""

    shooting: Shooting
    states: int
    known: np.ndarray  # (measured outputs, rows)

    @classmethod
    def of(
        cls,
        seen: Records,
        names: Sequence[str],
        equations: Model,
        limits: Limits,
        device: torch.device,
        rows: int = MOST_ROWS,
    ) -> CoupledSystem:
        """Build the system on at most ``rows`` of the rows that all the equations can run over.

        The states, by their ``names``, are among the records' inputs. They get no limits, as a
        fit moves them.
        """
        inputs = tuple(name for name in seen.inputs if name not in names)
        order = [seen.names.index(name) for name in (*names, *seen.outputs, *inputs, *seen.noise)]
        above = (len(names), 0), (0, 0)
        bridged = np.zeros(seen.measured.shape, bool) if seen.bridged is None else seen.bridged
        records = replace(
            seen,
            signals=seen.signals[order],
            outputs=(*names, *seen.outputs),
            inputs=inputs,
            bridged=np.pad(bridged, above, constant_values=True),  # so they serve only as starts
            level=None if seen.level is None else np.pad(seen.level, above),
            level_gains=(0.0,) * len(names) + seen.level_gains,
        )
        ranges = limits_of(equations, seen, limits).ranges
        limits = Limits({name: pair for name, pair in ranges.items() if name not in names})
        pieces = thinned(readable_segments(equations, records), rows)
        shooting = Shooting.of(records, pieces, max(e.max_lag for e in equations), limits, device)
        return cls(shooting, len(names), ~np.isnan(as_measured(seen)[:, rows_of(pieces)]))

    @property
    def trust(self) -> torch.Tensor:
        """The weight of each start's first value, which counts as one measurement."""
        return torch.ones_like(self.shooting.spread)

    def evidence(self, batch: Batch) -> np.ndarray:
        """The independent samples behind the first agent's errors, shape (measured outputs,)."""
        return evidence_in(self.shooting.residuals(batch)[0, self.states :], self.known)

    def logs(self, errors: torch.Tensor) -> np.ndarray:
        """The logs of the measured outputs' errors, shape (agents, measured outputs)."""
        return np.log(np.fmin(errors[:, self.states :].cpu().numpy(), np.inf) + EXACT)
