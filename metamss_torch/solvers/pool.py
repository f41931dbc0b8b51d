"""The terms that each search's refined models are made of, and those models as tensors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..terms import Equation, Term
from .hashing import hashed
from .population import Model, TermTable
from .ragged import stacked, total

# A nonlinear term is charged so many times its cost, as it extrapolates worse.
NONLINEAR = 4.0


class Proposals(NamedTuple):
    """The models that many searches are considering, end to end."""

    search: Tensor  # (agents,)
    terms: Tensor  # (agents, outputs, terms): numbers in the search's pool, or 0 for padding
    coef: Tensor  # likewise
    starts: Tensor  # (agents, pieces, outputs, lags)
    price: Tensor  # (agents, outputs): what each equation is charged for its terms
    error: Tensor  # (agents, outputs): the latest mean square, over the variance

    @property
    def sizes(self) -> Tensor:
        """Each one's number of terms, shape (agents,)."""
        return (self.terms > 0).sum((1, 2))

    @property
    def keys(self) -> Tensor:
        """A hash that is equal for those of one search with the same terms, shape (agents,)."""
        outputs = torch.arange(self.terms.shape[1], device=self.terms.device)
        return (hashed(outputs[:, None], self.terms) * (self.terms > 0)).sum((1, 2)) + self.search


class Offer(NamedTuple):
    """What one search's equations may hold."""

    names: tuple[str, ...]  # of its signals
    offered: Sequence[Mapping[Term, float]]  # to each equation, with their costs; 0 must stay
    cost_of: Callable[[Term], float] = lambda _: 0.0  # any other term that a model has
    cap: int = 0  # on the terms of the last equation
    most: int = 0  # in all the equations


@dataclass(frozen=True, eq=False)
class Pool:
    """Each search's terms, numbered from 1: those on offer, and any others that its models have."""

    offers: Sequence[Offer]
    numbers: list[dict[Term, int]]
    table: TermTable
    cost: Tensor  # (searches, outputs, terms + 1)
    offered: Tensor  # likewise, bool
    linear: Tensor  # (searches, 1, terms + 1), bool
    caps: Tensor  # (searches, 2): each offer's cap, and its most
    nonlinear: float = NONLINEAR

    @classmethod
    def of(
        cls, offers: Sequence[Offer], held: Iterable[Iterable[Term]], device: torch.device
    ) -> Pool:
        """The pool of what is on offer to each search, and of the terms that it has ``held``."""
        numbers, signed = [], []
        for offer, own in zip(offers, held, strict=True):
            terms = dict.fromkeys(t for group in (*offer.offered, own) for t in group)
            numbers.append(dict(zip(terms, range(1, len(terms) + 1), strict=True)))
            # Those that are not on offer are marked by their sign, which a zero has too.
            rows = [[e[t] if t in e else -offer.cost_of(t) for t in terms] for e in offer.offered]
            signed.append(np.array([[-0.0, *row] for row in rows]))
        lists, cost = [[Term(), *terms] for terms in numbers], stacked(signed, -1.0)
        linear = stacked([np.array([[term.linear for term in terms]]) for terms in lists])
        table = TermTable.of(lists, [offer.names for offer in offers], device)
        parts = np.abs(cost), ~np.signbit(cost), linear, np.array([offer[-2:] for offer in offers])
        costs, offered, straight, caps = (torch.as_tensor(part, device=device) for part in parts)
        return cls(offers, numbers, table, costs, offered, straight, caps)

    def holding(self, models: Iterable[Model], search: Iterable[int]) -> Pool:
        """The pool with any new terms of these searches' models. All others keep their numbers."""
        new = [[*numbers] for numbers in self.numbers]
        for model, row in zip(models, search, strict=True):
            new[row] += [t for e in model for t in e.terms if t not in self.numbers[row]]
        if sum(map(len, new)) == sum(map(len, self.numbers)):
            return self
        return replace(Pool.of(self.offers, new, self.cost.device), nonlinear=self.nonlinear)

    def of_terms(self, values: Tensor, terms: Tensor, search: Tensor) -> Tensor:
        """Values like `cost` at agents' terms, shape (agents, outputs, terms)."""
        outputs = torch.arange(values.shape[1], device=terms.device)[:, None]
        return values[search[:, None, None], outputs, terms]

    def prices(self, terms: Tensor, search: Tensor) -> Tensor:
        """What each of some agents' terms is charged, shape (agents, outputs, terms)."""
        cost = self.of_terms(self.cost, terms, search)
        return cost.where(self.of_terms(self.linear, terms, search), self.nonlinear * cost)

    def repriced(self, proposals: Proposals) -> Proposals:
        """The proposals with the summed price of each equation's terms."""
        return proposals._replace(price=total(self.prices(proposals.terms, proposals.search)))

    def numbered(self, models: Sequence[Model], search: Sequence[int]) -> tuple[Tensor, Tensor]:
        """These searches' models as terms and coefficients, both (models, outputs, terms)."""
        pairs = [
            (e, self.numbers[s]) for model, s in zip(models, search, strict=True) for e in model
        ]
        terms = [np.array([*map(numbers.__getitem__, e.terms), 0]) for e, numbers in pairs]
        parts = stacked(terms), stacked([np.append(e.coef, 0.0) for e, _ in pairs])
        shape = len(models), len(models[0]), -1
        first, second = (
            torch.as_tensor(
                part[:, : max(part.shape[1] - 1, 1)].reshape(shape), device=self.cost.device
            )
            for part in parts
        )
        return first, second

    def models(self, proposals: Proposals) -> list[Model]:
        """Each proposal's equations, with their terms in the order that it has them."""
        lists, models = [[Term(), *numbers] for numbers in self.numbers], list[Model]()
        each = (
            proposals.search.tolist(),
            proposals.terms.cpu().numpy(),
            proposals.coef.cpu().numpy(),
        )
        for search, terms, coef in zip(*each, strict=True):
            named = (tuple(map(lists[search].__getitem__, own[own > 0].tolist())) for own in terms)
            models.append(tuple(map(Equation, named, map(np.compress, terms > 0, coef))))
        return models
