"""What each of very many candidates would add to a model, without their Gram matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..devices.threads import threads_for
from ..kernels import Regressors
from ..kernels.contract import ABSENT, DEPENDENT
from .cholesky import ridged_cholesky
from .regressors import Rows, blocks

_SAMPLE, _RUN = 2048, 32  # rows in all, and in a row
_AT_ONCE = 2**26  # values of terms, after which a fit may stop


@dataclass(frozen=True, eq=False)
class Screen:
    """Scores each search's candidates against its model. A pass ends early if told to stop."""

    each: Sequence[Rows]
    device: torch.device
    stop: Callable[[], bool]

    @cached_property
    def _whole(self) -> tuple[list[Regressors], Tensor]:
        """The blocks of all the rows, and each candidate's energy in them."""
        return self._with_energy(self.each)

    @cached_property
    def _sample(self) -> tuple[list[Regressors], Tensor]:
        """The same for some of the rows, as one block."""
        if len(self._whole[0]) == 1 and self._whole[0][0].rows.shape[1] <= _SAMPLE:
            return self._whole
        return self._with_energy([*map(_sampled, self.each)], _SAMPLE)

    def _with_energy(self, each: Sequence[Rows], size: int = 0) -> tuple[list[Regressors], Tensor]:
        parts = [*blocks(each, self.device, size)]
        return parts, self._sums([part._replace(signals=part.signals.square()) for part in parts])

    def _with(self, block: Regressors, signal: Tensor, lag: Tensor) -> Iterator[Tensor]:
        """Products with other terms, in pieces of shape (searches, candidates, others)."""
        size, count = max(_AT_ONCE // block.rows.numel(), 1), lag.shape[1]
        pieces = (part[:, :-1].split(size, 1) for part in (block.signal, block.lag))
        for own in zip(*pieces, strict=True):
            if self.stop():
                yield block.signals.new_zeros(*own[0].shape[:2], count)
                continue
            both = torch.cat([own[0], signal], 1), torch.cat([own[1], lag], 1)
            products = kernels.inner_products(block._replace(signal=both[0], lag=both[1]), count)
            yield products[:, :-count]

    def _sums(self, parts: list[Regressors]) -> Tensor:
        """Each candidate's weighted sum, shape (searches, candidates)."""
        nothing = torch.zeros_like(parts[0].lag[:, :1])
        each = (torch.cat([*self._with(block, nothing - 1, nothing)], 1) for block in parts)
        return functools.reduce(Tensor.add_, each)[..., 0]

    def _room(self, model: Tensor) -> Tensor:
        """Roughly the share of each candidate that the model cannot explain; like `gains`."""
        (block,), energy = self._sample
        own, parts = _terms_of(block, model), []
        within = kernels.inner_products(own, model.shape[1])
        within.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14).add_(1e-300)
        factor = ridged_cholesky(within)
        for cross in self._with(block, own.signal, own.lag):
            with threads_for(4 * cross.numel() * model.shape[1]):
                whitened = torch.linalg.solve_triangular(factor, cross.mT, upper=False)
                parts.append(whitened.square_().sum(1))
        return 1 - (torch.cat(parts, 1) / energy).nan_to_num(0.0, 0.0)

    def gains(self, model: Tensor, coef: Tensor) -> Tensor:
        """What each candidate would take from a squared error, shape (searches, candidates).

        Each search's fitted model has candidates' numbers, padded with -1, and their ``coef``.
        """
        (parts, energy), weights = self._whole, pad(-coef, (0, 1), value=1.0)[:, None]
        terms = pad(model, (0, 1), value=energy.shape[1])
        residuals = ((weights @ kernels.columns(_terms_of(part, terms)))[:, 0] for part in parts)
        aligned = self._sums([p._replace(weights=r) for p, r in zip(parts, residuals, strict=True)])
        room = self._room(model)
        gains = (aligned.square() / (room * energy)).where((room > DEPENDENT) & (energy > 0), 0.0)
        # The last bits depend on the padding, and must not break a tie between like candidates.
        mantissa, exponent = gains.frexp()
        return mantissa.float().double().ldexp(exponent.double())


def _terms_of(block: Regressors, numbers: Tensor) -> Regressors:
    search = torch.arange(len(numbers), device=numbers.device)[:, None]
    signal = block.signal[search, numbers].masked_fill_(numbers[..., None] < 0, ABSENT)
    return block._replace(signal=signal, lag=block.lag[search, numbers])


def _sampled(rows: Rows) -> Rows:
    if len(rows.samples) <= _SAMPLE:
        return rows
    runs = np.random.default_rng(0).permutation(len(rows.samples) // _RUN)
    places = np.sort(runs[: _SAMPLE // _RUN])[:, None] * _RUN + np.arange(_RUN)
    return rows._replace(samples=rows.samples[places.ravel()])
