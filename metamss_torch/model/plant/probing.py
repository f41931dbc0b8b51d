"""Runs that begin at rest, on inputs that are made up to probe a model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...records import Records
from ..core.definition import Definition
from ..running.gaps import Tail
from ..running.hidden import with_states_continued
from ..running.population import consensus_run
from .rest import SteadyStates, default_signals, rest_of

MAX_PROBE_SAMPLES = 2**21  # that are run at once, times an ensemble's members


class Rest(NamedTuple):
    """Each member at its rest for some inputs, or else in the default state."""

    model: Definition
    inputs: np.ndarray  # (inputs,)
    found: list[SteadyStates]  # each member's: for those inputs, and then for any others

    @classmethod
    def of(cls, model: Definition, inputs: np.ndarray, *others: np.ndarray) -> Rest:
        """The rests for some inputs, and for ``others`` that a probe will lead to."""
        points = np.array([inputs, *others])
        return cls(model, inputs, [rest_of(member, points) for member in model.members or (model,)])

    @property
    def time_constant(self) -> float:
        """The longest at any of the rests, in samples."""
        radius = max(0.5, *(rest.radius.max() for rest in self.found))
        slow = (s.time_constant for m in self.model.members or (self.model,) for s in m.states)
        return max(time for time in (-1 / np.log(radius), *slow) if time < np.inf)

    def run(self, inputs: np.ndarray, lengths: np.ndarray) -> tuple[Records, np.ndarray]:
        """Stacked records of inputs, (inputs, samples), as `Definition.driven` reads them.

        With them comes their run, shape (outputs, samples), in which each begins from this rest.
        """
        model = self.model
        starts = [
            np.where(np.isnan(own.signals[0]), default_signals(member, self.inputs), own.signals[0])
            for member, own in zip(model.members or (model,), self.found, strict=True)
        ]
        outputs, depth = len(model.outputs), max(model.max_lag, 1)
        noise, states = np.zeros(len(model.noise)), (s[outputs + len(inputs) :] for s in starts)
        past = np.concatenate([starts[0][:outputs], self.inputs, *states, noise])[:, None]
        signals = np.pad(inputs, ((outputs, len(noise)), (0, 0)))
        future = Records(signals, lengths, model.outputs, model.inputs, model.noise)
        future = with_states_continued(model, future, Tail(past.repeat(depth, 1)))
        both = replace(future, lengths=lengths + depth)
        both = replace(both, signals=past.repeat(both.lengths.sum(), 1))
        both.signals[:, real := both.age >= depth] = future.signals
        segments = np.cumsum(both.lengths)[:, None] - np.outer(lengths, [1, 0])
        first = np.array([start[:outputs, None].repeat(model.max_lag, 1) for start in starts])
        return future, consensus_run(model.driven, both, segments, first)[:, real]
