"""Generalised frequency responses, by harmonic probing.

The input is a sum of complex tones. A signal is then held as its amplitude at each subset of the
tones, shape (subsets, points), where a subset is numbered by its bits and 0 is the rest.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import torch

from ...terms import Applied
from ...terms.factor import Factor, factor_text
from ...terms.functions import FUNCTIONS
from ..core.definition import Definition
from .responses import complex_consensus
from .transfer import Transfer, transfers_of

MAX_GFRF_ORDER = 3
_STEP = 1e-9  # to either side of a rest, where a function's slope must not jump


def gfrf_of(model: Definition, inputs: np.ndarray, tones: np.ndarray, source: int) -> np.ndarray:
    """The symmetric response to one input's tones, (order, points); shape (outputs, points)."""
    transfers, weights = transfers_of(model, inputs)
    each = [_probed(own, tones, source, inputs[source]) for own in transfers]
    return complex_consensus(np.array(each), weights) / math.factorial(len(tones))


def _probed(transfer: Transfer, tones: np.ndarray, source: int, level: float) -> np.ndarray:
    """The outputs' amplitude at the sum of all the tones, shape (outputs, points)."""
    model, subsets = transfer.model, np.arange(2 ** len(tones))
    frequencies = (subsets[:, None] >> np.arange(len(tones)) & 1) @ tones
    signals = np.zeros((len(transfer.point), *frequencies.shape), complex)
    signals[:, 0], names = transfer.point[:, None], model.outputs + model.drives
    solved, driven = ~np.isin(names, model.inputs), len(model.outputs) + source
    equations = [e.without(model.noise) for e in model.equations]
    equations += [state.equation for state in model.states]

    def value(factor: Factor) -> np.ndarray:
        signal = signals[names.index(factor[0])]

        def at(lag: int) -> np.ndarray:
            return signal * np.exp(-2j * np.pi * lag * frequencies)

        return _applied(factor, at) if isinstance(factor, Applied) else at(factor[1])

    for subset in subsets[1:].tolist():
        if subset.bit_count() == 1:
            signals[driven, subset] = level == transfer.point[driven]  # unless a limit holds it
            signals[solved, subset] = transfer.answer(frequencies[subset])[..., source].T
            continue
        # With the signals still zero at this subset, the terms give what the smaller ones force.
        forcing = np.zeros((tones.shape[1], len(equations), 1), complex)
        for row, equation in enumerate(equations):
            for term, coef in ((t, c) for t, c in equation.as_dict().items() if not t.linear):
                forcing[:, row, 0] += (
                    coef * functools.reduce(_times, map(value, term.factors))[subset]
                )
        # An equation that a limit holds has no slopes, and answers nothing.
        low, high = model.limits.of([name for name in names if name not in model.inputs]).T
        forcing[:, (transfer.point[solved] <= low) | (transfer.point[solved] >= high)] = 0
        signals[solved, subset] = transfer.answer(frequencies[subset], forcing)[..., 0].T
    return signals[: len(model.outputs), -1]


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two signals, without the parts that hold a tone twice."""
    product = np.zeros_like(left)
    for subset in range(len(left)):
        others = np.flatnonzero(np.arange(len(left)) & subset == 0)
        product[others | subset] += left[subset] * right[others]
    return product


def _applied(factor: Applied, at: Callable[[int], np.ndarray]) -> np.ndarray:
    """A function of a signal, by its Taylor series about the rest."""
    change = factor._replace(shift=0.0).argument(at)
    centre = float(change[0, 0].real) - factor.shift * factor.scale
    change[0], result = 0, np.zeros_like(change)
    derivatives = _derivatives(factor, centre)
    for order in range(MAX_GFRF_ORDER, -1, -1):
        result = _times(result, change)
        result[0] += derivatives[order] / math.factorial(order)
    return result


@functools.lru_cache(maxsize=4096)
@torch.inference_mode(False)
@torch.enable_grad()
def _derivatives(factor: Applied, centre: float) -> list[float]:
    """A factor's function and its first three derivatives, where its argument is ``centre``."""
    around = torch.tensor(
        [centre, centre - _STEP, centre + _STEP], dtype=torch.float64, device="cpu"
    )
    value, slope = FUNCTIONS[factor.function].value_and_slope(torch, around.requires_grad_())
    if not all(torch.allclose(part[1], part[2], 1e-3, 1e-3) for part in (value, slope)):
        raise ValueError(
            f"{factor_text(factor)} has a kink at this rest, so the model has no generalised "
            "frequency response above order 1. Use frequency_response with an amplitude."
        )
    found = [value, slope]
    while len(found) <= MAX_GFRF_ORDER:
        # The square keeps a derivative that is constant in the graph.
        (higher,) = torch.autograd.grad(
            (found[-1] + 0 * around**2).sum(), around, create_graph=True
        )
        found.append(higher)
    return [float(part[0].detach()) for part in found]
