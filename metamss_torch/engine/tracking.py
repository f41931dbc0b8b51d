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
from ..records import rows_of


class Tracker(NamedTuple):
    """Equations that track each output's baseline level, and the data that they run over."""

    run_data: kernels.RunData  # the outputs, the sums, the levels, the others, and two a level
    equations: kernels.Population  # of one agent, with the sums and the levels as its outputs

    @classmethod
    def of(cls, run_data: kernels.RunData, level: np.ndarray, gains: tuple[float, ...]) -> Tracker:
        """Build the tracker for data whose outputs are less a ``level``, (outputs, samples)."""
        signals, outputs, segments = run_data.signals.cpu().numpy(), len(level), run_data.segments
        measured, rows = signals[:outputs] + level, rows_of(segments)
        weight = np.zeros_like(level)
        weight[:, rows] = 1 if run_data.weights is None else run_data.weights.cpu().numpy()[:, rows]
        weight[np.isnan(measured)] = 0
        # A piece's level begins at its first measurement, and early errors are those of few.
        count = (weight > 0).cumsum(axis=1)
        count[:, rows] -= np.repeat(count[:, segments[:, 0] - 1], np.diff(segments)[:, 0], axis=1)
        gain = np.maximum(np.array(gains)[:, None], 1 / count.clip(min=1)) * (weight > 0)
        late, gain, weight = (
            np.roll(series, 1, axis=1)
            for series in (np.nan_to_num(measured), gain, weight * (1 - 1 / count.clip(min=1)))
        )
        zeros = np.zeros_like(level)
        parts = signals[:outputs], late, zeros, signals[outputs:], gain, gain * late
        data = run_data._replace(
            signals=run_data.signals.new_tensor(np.vstack(parts)),
            bound=torch.cat([run_data.bound, run_data.bound.repeat(2) * torch.inf]),
            weights=run_data.signals.new_tensor(np.vstack([zeros, weight, zeros])),
        )
        return cls(data, _equations(outputs, len(signals), run_data.signals.device))

    def population(self, given: kernels.Population) -> kernels.Population:
        """The given population, with the tracking equations added to each agent."""
        coef, signal, lag, limits, starts, held_out, functions = with_defaults(given)
        (agents, outputs, terms, degree), added = signal.shape, self.equations
        terms, degree = max(terms, added.signal.shape[2]), max(degree, added.signal.shape[3])

        def both(original: Tensor, more: Tensor, value: float) -> Tensor:
            parts = original, more.expand(agents, *more.shape[1:])
            sizes = [(0, degree - p.shape[3], 0, terms - p.shape[2]) for p in parts]
            return torch.cat([pad(p, s, value=value) for p, s in zip(parts, sizes, strict=True)], 1)

        # Without functions there is an empty axis, which an older PyTorch cannot pad.
        factors, fields = functions.shape[3:]
        applied = functions.new_zeros(agents, 3 * outputs, terms, degree * (factors > 0), fields)
        applied[:, :outputs, : signal.shape[2], :factors] = functions
        return kernels.Population(
            both(coef[..., None], added.coef[..., None], 0)[..., 0],
            both(signal + 2 * outputs * (signal >= outputs), added.signal, -1),
            both(lag, added.lag, 0),
            torch.cat(
                [limits, limits.new_tensor([-np.inf, np.inf]).repeat(agents, 2 * outputs, 1)], 1
            ),
            pad(starts, (0, 0, 0, 2 * outputs)),
            held_out,
            applied,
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
        wider, (free, columns, on_output, on_start) = self.population(population), unknowns
        free = pad(free, (0, wider.coef.shape[2] - free.shape[2], 0, 2 * free.shape[1]))
        on_start = None if on_start is None else on_start.repeat(1, 3)
        unknowns = kernels.Unknowns(free, columns, on_output.repeat(1, 3), on_start)
        products, starts = kernels.normal_equations(wider, self.run_data, trace, unknowns)
        return kernels.NormalEquations(products, starts[:, :, : starts.shape[2] // 3])


def _equations(outputs: int, signals: int, device: torch.device) -> kernels.Population:
    x = np.arange(outputs)
    b, gain, none = x + 2 * outputs, x + signals + 2 * outputs, np.full(outputs, -1)
    sums = [[x, none], [b, none], [none, none], [none, none]]
    levels = [[b, none], [gain + outputs, none], [x, gain], [b, gain]]
    signal = np.array([sums, levels]).transpose(0, 3, 1, 2).reshape(2 * outputs, 4, 2)
    coef = np.repeat([[1.0, 1, 0, 0], [1, 1, -1, -1]], outputs, axis=0)
    lag = ((signal >= 0) & (signal < 3 * outputs)).astype(np.int64)
    return kernels.Population(
        *(torch.as_tensor(a[None], device=device) for a in (coef, signal, lag))
    )
