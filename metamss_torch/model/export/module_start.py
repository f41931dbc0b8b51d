"""Estimating the start of states and levels in PyTorch, as `running.start` does in NumPy."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from ...terms.state import depth_of
from ..core.definition import Definition
from ..running.start import MAX_START_SAMPLES, NUDGE, Guess

# From the past, latest sample first, and the inputs: the outputs and then the states.
Step = Callable[[Tensor, Tensor], Tensor]


class Start(nn.Module):
    """Runs a model free from a guess and from starts beside it, and blends those runs."""

    means: Tensor
    gain: Tensor
    nudges: Tensor
    error: Tensor
    persistence: Tensor
    drifts: Tensor
    limits: Tensor

    def __init__(self, model: Definition) -> None:
        super().__init__()
        assert model.prior is not None
        guess, measured = Guess.of(model), len(model.prior_signals) - len(model.states)
        self._read = [model.names.index(name) for name in model.prior_signals[:measured]]
        self._max_lag, self._flat = model.max_lag, depth_of(model.states)
        self._levelled = bool(model.baseline)
        arrays = {
            "means": guess.means[:measured],
            "gain": guess.gain[:, :measured].T,
            "nudges": guess.means[guess.hidden] + guess.nudges,
            "error": model.prior.error,
            "persistence": model.prior.persistence,
            "drifts": model.baseline.gains if model.baseline else (),
            "limits": model.limits.of([state.name for state in model.states]).T,
        }
        for name, values in arrays.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64))

    def forward(
        self, step: Step, past: Tensor, X: Tensor, given: Sequence[Tensor]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the levels, (..., outputs), and states, (..., states), after each given sample."""
        runs, outputs = len(self.nudges), len(self.error)
        past = past[..., None, :].expand(*past.shape[:-1], runs, -1)
        level, products, scored = past.new_zeros(*past.shape[:-1], outputs), past.new_zeros(()), 0
        blend = past.new_zeros(*past.shape[:-2], runs - 1, 1)
        for k, (measured, inputs) in enumerate(zip(given, X.unbind(-2), strict=False)):
            y, x = measured[..., None, :], inputs[..., None, :].expand(*past.shape[:-1], -1)
            values = step(past, x)
            if k == 0 and self._max_lag:
                first = torch.cat([measured, inputs], -1)[..., None, self._read]
                values = self.nudges + (first - self.means) @ self.gain
            run = y - level if 0 < k < self._max_lag else values[..., :outputs]
            if not 0 < k < self._flat:  # a state keeps its first value until its lags are there
                states = values[..., outputs:].clamp(*self.limits)
            past = torch.cat([run, x, states, past], -1)[..., : past.shape[-1]]
            surprise = y - run - level
            if self._levelled:
                level = level + self.drifts.clamp(min=1 / (k + 1)) * surprise
            if max(self._max_lag, self._levelled) <= k < MAX_START_SAMPLES:
                rows = (surprise / self.error).mT
                rows = torch.cat([rows[..., :1], rows[..., :1] - rows[..., 1:]], -1)
                products, scored = products + rows[..., None] * rows[..., None, :], scored + 1
                blend = self._blend(products, scored)
            yield _blended(level, blend), _blended(states, blend).clamp(*self.limits)

    def _blend(self, products: Tensor, scored: int) -> Tensor:
        """The likeliest weight of each run from a nudged start, shape (..., runs - 1, 1)."""
        sums = (products / self.persistence.clamp(1, scored)[:, None, None]).sum(-3)
        normal = sums[..., 1:, 1:]
        ridge = torch.diag_embed(1e-12 * normal.diagonal(0, -2, -1) + NUDGE**2)
        return torch.linalg.solve(normal + ridge, sums[..., 1:, :1])


def _blended(runs: Tensor, blend: Tensor) -> Tensor:
    return runs[..., 0, :] + (blend * (runs[..., 1:, :] - runs[..., :1, :])).sum(-2)
