"""What drives the sensitivities of a run that is already known, for many steps at once.

A coefficient's sensitivity is its term plus, for each *link*, the equation's slope times an earlier
sensitivity. A link is a distinct past output that an equation reads. Neither terms nor slopes
depend on other steps, so they are plain tensor operations.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from ...terms.functions import FUNCTIONS
from ..condensing import free_terms
from ..contract import Unknowns

LINKS_AT_ONCE = 8  # links are padded to a multiple of this


def extents_of(population: tuple[Tensor, ...], active: Tensor, depth: int) -> Tensor:
    """Each agent's sizes, on the host, if only its ``active`` terms may be other than zero.

    These are the rows that its links reach back, an output's most links, and the factors that apply
    each function; shape (agents, 2 + functions).
    """
    read, kinds = _links(population, active, depth * active.shape[1])[2], population[6][..., 0]
    numbers = torch.arange(1, len(FUNCTIONS) + 1, device=read.device)
    farthest = (read * torch.arange(1, read.shape[2] + 1, device=read.device)).amax((1, 2))
    applying = (kinds.flatten(1)[..., None] == numbers).sum(1)
    return torch.column_stack([farthest, read.sum(2).amax(1), applying]).cpu()


def _links(population: tuple[Tensor, ...], active: Tensor, most: int) -> tuple[Tensor, ...]:
    """The rows back that each factor reads, or 0; the same for a difference; and a mask of all."""
    _, signal, lag, *_, functions, _ = population
    outputs = active.shape[1]
    fed = (signal >= 0) & (signal < outputs) & active[..., None]
    back = (lag * outputs - signal) * fed
    older = (back + outputs) * (fed & (functions[..., 3] > 0)) if functions.numel() else 0 * back
    both = torch.cat([back, older], 3).flatten(2)
    return (
        back,
        older,
        both.new_zeros(*both.shape[:2], max(most, 1) + 1).scatter_(2, both, 1)[..., 1:],
    )


class Wiring(NamedTuple):
    """How some agents' terms read the signals. A row is one output at one step."""

    signal: Tensor  # (agents, outputs, terms, degree)
    lag: Tensor  # likewise
    fed: Tensor  # likewise, bool: the factors through which an output moves later ones
    functions: Tensor  # as in a `Population`
    applying: tuple[
        tuple[int, Tensor], ...
    ]  # each function in use, and flat places that may be its
    chosen: Tensor  # (agents, columns): each free term's place among the outputs and terms, or -1
    links: Tensor  # (agents, outputs, links): how many rows each lies before its step's first
    shares: Tensor  # (agents, outputs, terms, degree, links): of a factor's slope in each link's
    lags: int  # no link reaches further back

    @classmethod
    def of(cls, population: tuple[Tensor, ...], unknowns: Unknowns, extents: Tensor) -> Wiring:
        """The wiring of a `with_defaults` population, given its `extents_of`."""
        coef, signal, lag, *_, functions, _ = population
        (farthest, count, *most), kinds = extents.amax(0).tolist(), functions[..., 0].flatten(1)
        farthest, count = max(farthest, 1), -(-count // LINKS_AT_ONCE) * LINKS_AT_ONCE
        back, older, read = _links(population, coef != 0, farthest)
        # The padding is rows that nothing reads, and then the nearest again, with no share.
        links = read.argsort(dim=2, descending=True, stable=True)[..., :count] + 1
        links = torch.nn.functional.pad(links, (0, count - links.shape[2]), value=-1)
        plus, minus = (rows[..., None] == links[:, :, None, None] for rows in (back, older))
        shares = coef[..., None, None] * (plus.double() - minus.double())
        first = torch.arange(len(kinds), device=kinds.device)[:, None] * kinds.shape[1]
        applying = tuple(
            (number, (first + (kinds != number).byte().argsort(dim=1)[:, :size]).flatten())
            for number, size in enumerate(most, 1)
            if size
        )
        reach = -(-farthest // coef.shape[1])
        parts = functions, applying, free_terms(unknowns), links.abs(), shares, reach
        return cls(signal, lag, back > 0, *parts)


def partials(wiring: Wiring, history: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The free terms and the links' slopes, in the last ``steps`` of a history.

    ``history`` has shape (agents, segments, signals + 1, time), and its last signal is all ones.
    The results have shape (agents, segments, steps, columns) and (..., steps, outputs, links).
    """
    windows, now = history.unfold(3, steps, 1), history.shape[3] - steps
    agent = torch.arange(len(history), device=history.device)
    whose, signal, lag = agent.view(-1, 1, 1, 1), wiring.signal, wiring.lag
    values = windows[whose, :, signal, now - lag]  # (..., degree, segments, steps)
    slopes = torch.ones_like(values if wiring.applying else values[..., :1, :1])
    for number, places in wiring.applying:
        place = torch.unravel_index(places, lag.shape)
        kind, scale, shift, difference = wiring.functions[place].T[..., None, None]
        argument, back = values[place], lag[place] + difference.flatten().long()
        before = windows[place[0], :, signal[place], now - back]
        argument = (torch.where(difference > 0, argument - before, argument) - shift) * scale
        value, slope = [*FUNCTIONS.values()][number - 1].value_and_slope(torch, argument)
        own = kind == number
        values[place] = value.where(own, values[place])
        slopes[place] = (slope * scale).where(own, slopes[place])
    factors = values.unbind(3)

    def through(place: int) -> Tensor:
        others = *factors[:place], *factors[place + 1 :]
        slope = functools.reduce(operator.mul, others, slopes[:, :, :, place])
        # A term that is only on trial may be NaN, and must not spoil the others.
        slope = slope.where(wiring.fed[..., place, None, None], 0.0).expand_as(factors[0])
        return torch.einsum("aotsw,aotl->aswol", slope, wiring.shares[:, :, :, place])

    terms = functools.reduce(operator.mul, factors).flatten(1, 2)[agent[:, None], wiring.chosen]
    return terms.permute(0, 2, 3, 1), functools.reduce(
        Tensor.add_, map(through, range(len(factors)))
    )
