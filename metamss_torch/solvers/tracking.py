"""A free run's error against a baseline level that tracks it, as more equations for the kernels.

Each output ``x`` gets a level ``b``, and their sum ``p``, which is compared with the measurement
``y``. Simulated signals can only be read at a lag, so those two run one sample late::

    b(k) = b(k-1) + gain(k) * (y(k-1) - x(k-1) - b(k-1))
    p(k) = x(k-1) + b(k-1)

The kernels then give exact derivatives of that error, as they do of any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..kernels.contract import with_defaults
from .ragged import joined, padded


class Tracker(NamedTuple):
    """Equations that track each output's baseline level, and the data that they run over."""

    run_data: kernels.RunData  # the outputs, the sums, the levels, two for each level, the inputs
    equations: kernels.Population  # of one agent, with the sums and the levels as its outputs

    @classmethod
    def of(
        cls, run_data: kernels.RunData, level: np.ndarray, gains: np.ndarray, inside: np.ndarray
    ) -> Tracker:
        """Build the tracker for outputs that are less a ``level``, (searches, outputs, samples).

        ``gains`` has shape (searches, outputs). ``inside``, (searches, samples), marks the rows.
        """
        signals, outputs, inside = run_data.signals.cpu().numpy(), level.shape[1], inside[:, None]
        measured = signals[:, :outputs] + level
        weight = 1.0 if run_data.weights is None else run_data.weights.cpu().numpy()
        weight = weight * (inside & ~np.isnan(measured))
        # A piece's level begins at its first measurement, and early errors are those of few.
        count = (weight > 0).cumsum(axis=2)
        count = (count - np.maximum.accumulate(count * ~inside, axis=2)).clip(min=1)
        gain = np.maximum(gains[..., None], 1 / count) * (weight > 0)
        late, gain, weight = (
            np.roll(series, 1, axis=2) * inside
            for series in (np.nan_to_num(measured), gain, weight * (1 - 1 / count))
        )
        zeros = np.zeros_like(level)
        parts = signals[:, :outputs], late, zeros, gain, gain * late, signals[:, outputs:]
        data = run_data._replace(
            signals=run_data.signals.new_tensor(np.hstack(parts)),
            bound=pad(run_data.bound, (0, 2 * outputs), value=torch.inf),
            weights=run_data.signals.new_tensor(np.hstack([zeros, weight, zeros])),
        )
        return cls(data, _equations(outputs, run_data.signals.device))

    def population(self, given: kernels.Population) -> kernels.Population:
        """The given population, with the tracking equations added to each agent."""
        coef, signal, lag, limits, starts, held_out, functions, search = with_defaults(given)
        (agents, outputs, _), added = coef.shape, self.equations

        def both(original: Tensor, more: Tensor, fill: float) -> Tensor:
            parts = original, more.expand(agents, *more.shape[1:])
            return joined([part.transpose(0, 1) for part in parts], fill).transpose(0, 1)

        signal = both(signal + 4 * outputs * (signal >= outputs), added.signal, -1)
        unlimited = limits.new_tensor([-np.inf, np.inf]).expand(1, 2 * outputs, 2)
        applied = (*signal.shape[1:3], signal.shape[3] * (functions.shape[3] > 0), 4)
        return kernels.Population(
            both(coef, added.coef, 0),
            signal,
            both(lag, added.lag, 0),
            both(limits, unlimited, 0),
            padded(starts, (3 * outputs, starts.shape[3])),
            held_out,
            padded(functions, applied),
            search,
        )

    def run(self, population: kernels.Population, trace: bool) -> kernels.Run:
        """Simulate: each output's errors against its level, and the trace of all the equations."""
        run = kernels.simulate(self.population(population), self.run_data, trace=trace)
        sums = slice(population.coef.shape[1], 2 * population.coef.shape[1])
        return run._replace(sse=run.sse[:, sums].clone(), held_out=run.held_out[:, sums])

    def linearised(
        self, population: kernels.Population, trace: Tensor, unknowns: kernels.Unknowns
    ) -> kernels.NormalEquations:
        """The normal equations of the tracked errors, in the outputs' coefficients and starts."""
        wider, (free, columns, on_output, on_start, notes) = self.population(population), unknowns
        free = pad(free, (0, wider.coef.shape[2] - free.shape[2], 0, 2 * free.shape[1]))
        on_start = None if on_start is None else on_start.repeat(1, 3)
        unknowns = kernels.Unknowns(free, columns, on_output.repeat(1, 3), on_start, notes)
        products, starts = kernels.normal_equations(wider, self.run_data, trace, unknowns)
        return kernels.NormalEquations(products, starts[:, :, : starts.shape[2] // 3])


def _equations(outputs: int, device: torch.device) -> kernels.Population:
    x = np.arange(outputs)
    b, gain, none = x + 2 * outputs, x + 3 * outputs, np.full(outputs, -1)
    sums = [[x, none], [b, none], [none, none], [none, none]]
    levels = [[b, none], [gain + outputs, none], [x, gain], [b, gain]]
    signal = np.array([sums, levels]).transpose(0, 3, 1, 2).reshape(2 * outputs, 4, 2)
    coef = np.repeat([[1.0, 1, 0, 0], [1, 1, -1, -1]], outputs, axis=0)
    lag = ((signal >= 0) & (signal < 3 * outputs)).astype(np.int64)
    return kernels.Population(
        *(torch.as_tensor(a[None], device=device) for a in (coef, signal, lag))
    )
