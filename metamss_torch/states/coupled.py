"""Outputs and states as one system of equations, in which the states have no measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fitting.free_run import readable_segments
from ..records import Records
from ..records.limits import Limits
from ..records.runs import thinned
from ..solvers.pool import NONLINEAR
from ..solvers.population import Model, limits_of
from ..solvers.problem import MOST_ROWS, Problem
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


def coupled_problem(
    seen: Records, names: Sequence[str], equations: Model, limits: Limits, rows: int = MOST_ROWS
) -> Problem:
    """A problem whose first outputs are states, on at most ``rows`` that all the equations can run.

    The states, by their ``names``, are among the records' inputs. They get no limits, as a fit
    moves them.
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
    return Problem(records, pieces, max(equation.max_lag for equation in equations), limits)
