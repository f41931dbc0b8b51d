"""What is known of the plant, as constraints on a whole population's coefficients.

Each agent's problem is a few small matrices, so it is solved on the host whatever the device.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..kernels import Population
from ..kernels.contract import with_defaults
from ..kernels.cpu.equilibrium import rests
from ..kernels.cpu.projection import project
from ..records import Records
from ..records.categories import indicators_in, signals_by_column
from ..records.knowledge import Knowledge
from ..records.limits import UNLIMITED
from .population import population_of, term_table
from .ragged import taken

# Operating points: enough to search with, and to hold a finished model to.
COARSE, FINE = 32, 2048
UNMET = 1e4  # the relative squared error that an agent is charged if it cannot comply


class PopulationAtRest(NamedTuple):
    """Each agent's equilibrium, gains and slowest pole at each operating point."""

    outputs: np.ndarray  # (agents, points, outputs), NaN where no rest was found
    gains: np.ndarray  # (agents, points, outputs, signals); the outputs' columns mean nothing
    radius: np.ndarray  # (agents, points): the size of the largest pole


def _on_host(population: Population) -> tuple[np.ndarray, ...]:
    coef, signal, lag, limits, _, _, functions, _ = with_defaults(population)
    return tuple(part.cpu().numpy().copy() for part in (coef, signal, lag, functions, limits))


def _depth(agents: tuple[np.ndarray, ...]) -> int:
    """The longest lag of any output, plus one in case a factor takes a difference."""
    _, signal, lag, *_ = agents
    return int(lag[(signal >= 0) & (signal < signal.shape[1])].max(initial=0)) + 1


def _silence_others(agents: tuple[np.ndarray, ...], wanted: Any) -> np.ndarray:
    """Make constants of equations that no wanted output needs; return which, (agents, outputs)."""
    _, signal, _, functions, _ = agents
    needed = np.broadcast_to(wanted, signal.shape[:2])
    if not needed.all():
        reads = (signal[..., None] == np.arange(signal.shape[1])).any(axis=(2, 3))
        for _ in range(signal.shape[1] - 1):
            needed = needed | (needed[:, :, None] & reads).any(axis=1)
        signal[~needed], functions[~needed] = -1, 0
    return ~needed


def _rests(
    agents: tuple[np.ndarray, ...], points: np.ndarray, scale: np.ndarray, wanted: Any
) -> PopulationAtRest:
    silent = _silence_others(agents, wanted)
    table = rests(agents, np.ascontiguousarray(points), scale, _depth(agents))
    return PopulationAtRest(
        np.where(silent[:, None], np.nan, table[..., 0]), table[..., :-1], table[:, :, 0, -1]
    )


def rests_of(
    population: Population, points: np.ndarray, scale: np.ndarray, wanted: Any = True
) -> PopulationAtRest:
    """Find each agent's equilibrium at each of the ``points``, shape (points, signals).

    The points hold a guess at the outputs, whose sizes are ``scale``.
    Only the ``wanted`` outputs, shape (outputs,), and those that they depend on need to rest.
    """
    return _rests(_on_host(population), points, scale, wanted)


@functools.cache
def _design(dimensions: int, count: int) -> np.ndarray:
    """Points of the unit cube. Gains peak at its corners and faces, so many lie there."""
    if dimensions < 2:
        return np.linspace(0, 1, 1 + dimensions * count // 2)[:, None][:, :dimensions]
    spread = 1.5 * qmc.Sobol(dimensions, seed=0).random(count) - 0.25
    corners = itertools.product((0.0, 1.0), repeat=dimensions) if 2**dimensions < count else ()
    return np.unique(np.vstack([*corners, spread.clip(0, 1)]), axis=0)


def _operating_points(records: Records, knowledge: Knowledge, count: int) -> np.ndarray:
    """Operating points at the means and across the inputs' ranges, shape (points, signals)."""
    labels, means = indicators_in(records.categories), records.levels()
    columns = signals_by_column(records.inputs, records.categories).values()
    varied = [names for names in columns if names[0] in knowledge.ranges or names[0] in labels]
    design = _design(len(varied), count)
    points = np.tile(means, (len(design), 1))
    for names, shares in zip(varied, design.T, strict=True):
        places = [records.names.index(name) for name in names]
        if names[0] in labels:
            points[:, places] = np.eye(len(names))[np.rint(shares * (len(names) - 1)).astype(int)]
        else:
            points[:, places[0]] = np.interp(shares, (0, 1), knowledge.ranges[names[0]])
    return points if labels else np.vstack([means, points])


@dataclass(frozen=True, eq=False)
class Constraints:
    """The records' knowledge, ready for populations whose equations are of the records' outputs."""

    known: tuple[Any, ...]  # as `kernels.cpu.projection` describes, but for the depth
    limits: np.ndarray  # (outputs, 2): the user's own
    sources: np.ndarray  # (signals + 1,): the signal that each one equals at rest
    bounds: Sequence[tuple[int, np.ndarray, tuple[float, float]]]  # output, factors and range
    wanted: np.ndarray  # (outputs,): those that must settle

    @classmethod
    def of(cls, records: Records, count: int = COARSE) -> Constraints | None:
        """The constraints at about ``count`` operating points; ``None`` if nothing is known."""
        if (knowledge := records.knowledge) is None:
            return None
        names, outputs = records.names, len(records.outputs)
        spreads = np.nan_to_num(np.nanstd(records.signals, axis=1))
        spreads = np.maximum(spreads, 1e-6 * np.abs(records.levels())) + (spreads == 0)
        points = np.empty((0, len(names)))
        settling = np.array([knowledge.stable or y in knowledge.gains for y in records.outputs])
        if settling.any():
            points = _operating_points(records, knowledge, count)
        targets = np.zeros((len(points), outputs))
        if knowledge.steady:
            rows = len(next(iter(knowledge.steady.values())))
            steady = np.array([knowledge.steady.get(n, np.full(rows, np.nan)) for n in names]).T
            given = ~np.isnan(steady[:, :outputs])
            if given.any():
                points = np.vstack([points, np.where(np.isnan(steady), records.levels(), steady)])
                targets = np.vstack([targets, given / given.sum(axis=0).clip(min=1)])
        points[:, len(names) - len(records.noise) :] = 0
        gains, ranges, bounds = [], [], []
        for o, output in enumerate(records.outputs):
            for name, pair in knowledge.gains.get(output, {}).items():
                sides = [(e, sign) for e, sign in zip(pair, (1, -1), strict=True) if np.isfinite(e)]
                size = (
                    max([0, *(abs(e) for e, _ in sides)]) or spreads[o] / spreads[names.index(name)]
                )
                gains += [(o, names.index(name))] * len(sides)
                ranges += [(*side, size) for side in sides]
            each = knowledge.bounds.get(output, {}).items()
            bounds += [(o, term_table(term, names), pair) for term, pair in each]
        sources = [names.index(knowledge.copies.get(name, name)) for name in names]
        known = (
            points,
            spreads[:outputs].copy(),
            np.array(gains, np.int64).reshape(-1, 2),
            np.array(ranges, np.float64).reshape(-1, 3),
            targets,
            float(np.exp(-1 / knowledge.slowest)),
        )
        limits = np.array([knowledge.limits.get(name, UNLIMITED) for name in records.outputs])
        return cls(known, limits, np.array([*sources, -1]), bounds, settling | targets.any(axis=0))

    @property
    def points(self) -> np.ndarray:
        """The operating points, with any steady ones last; shape (points, signals)."""
        return self.known[0]

    @property
    def scale(self) -> np.ndarray:
        """Each output's standard deviation, shape (outputs,)."""
        return self.known[1]

    def without_pull(self) -> Constraints:
        """A copy in which a steady point needs only a stable rest, whatever its outputs there."""
        *first, targets, slowest = self.known
        return replace(self, known=(*first, np.zeros_like(targets), slowest))

    def _agents(self, population: Population) -> tuple[np.ndarray, ...]:
        coef, signal, lag, functions, limits = _on_host(population)
        limits[:] = self.limits
        return coef, self.sources[signal], lag, functions, limits

    def _bounds(self, population: Population) -> np.ndarray:
        """Each coefficient's range, shape (agents, all terms, 2)."""
        result = np.full((*population.coef.shape, 2), UNLIMITED)
        if self.bounds:
            _, signal, lag, functions, _ = _on_host(population)
            applied = functions if functions.size else np.zeros((*signal.shape, 4))
            factors = np.concatenate([signal[..., None], lag[..., None], applied], axis=4)
            for o, wanted, pair in self.bounds:
                powers = (wanted[:, None] == wanted).all(axis=2).sum(axis=0)
                found = (factors[:, o, :, :, None] == wanted).all(axis=4).sum(axis=2)
                same = (found == powers).all(axis=2) & ((signal[:, o] >= 0).sum(2) == len(wanted))
                # Padding looks like the constant, and comes after it.
                result[:, o][same & (same.cumsum(axis=1) == 1)] = pair
        return result.reshape(len(result), -1, 2)

    def _projected(
        self, population: Population, free: np.ndarray, metric: np.ndarray, weights: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        _silence_others(agents := self._agents(population), self.wanted)
        free, metric, weights = (np.array(part, order="C") for part in (free, metric, weights))
        fits = free.reshape(len(free), -1), self._bounds(population), metric, weights
        misfit = project(agents, (*self.known, _depth(agents)), fits, bool(free.any()))
        failed = np.isinf(misfit[:, :1, None])
        coef = np.where(failed, population.coef.cpu().numpy(), agents[0])
        misfit = np.fmin(misfit, UNMET * self.scale**2 * np.where(failed[:, 0], 1, 0.5))
        return population.coef.new_tensor(coef), population.coef.new_tensor(misfit)

    def nearest(
        self, population: Population, free: Tensor, metric: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The coefficients that meet the constraints at the least cost, and their `misfit`.

        ``metric``, (agents, columns, columns), gives the cost of moving those that are ``free``.
        ``weights``, (agents, outputs), give that of the misfit. An agent that cannot comply stays.
        """
        return self._projected(population, *(p.cpu().numpy() for p in (free, metric, weights)))

    def misfit(self, population: Population) -> Tensor:
        """Each output's mean squared distance from the steady points, (agents, outputs).

        For an agent that breaks a constraint, it is `UNMET` times the output's variance.
        """
        shape = tuple(population.coef.shape)
        fixed = np.zeros(shape, bool), np.empty((shape[0], 0, 0)), np.ones(shape[:2])
        return self._projected(population, *fixed)[1]

    def met(self, misfit: Tensor) -> np.ndarray:
        """Which agents with this misfit keep to every constraint, shape (agents,)."""
        return misfit[:, 0].cpu().numpy() < 0.75 * UNMET * self.scale[0] ** 2

    def rests(self, model: Sequence[Any], names: Sequence[str]) -> PopulationAtRest:
        """One model's equilibrium, gains and slowest pole at each of the `points`."""
        return _rests(
            self._agents(population_of([model], names)), self.points, self.scale, self.wanted
        )


class EachConstraints(NamedTuple):
    """The `Constraints` of each search, if it has any, for a population of many searches."""

    each: list[Constraints | None]

    @classmethod
    def of(cls, records: Sequence[Records]) -> EachConstraints | None:
        """The constraints of each search's records; ``None`` if nothing is known of any."""
        each = [*map(Constraints.of, records)]
        return cls(each) if any(each) else None

    def _divided(self, population: Population) -> Iterator[tuple[Constraints, Tensor, Population]]:
        searches = (parts := with_defaults(population))[-1]
        for search in searches.unique().tolist():
            if constraints := self.each[search]:
                agents = (searches == search).nonzero()[:, 0]
                yield constraints, agents, taken(Population(*parts), agents)

    def nearest(self, population: Population, *fits: Tensor) -> tuple[Tensor, Tensor]:
        """`Constraints.nearest`, for each agent within its own search's constraints."""
        coef, misfit = population.coef.clone(), torch.zeros_like(population.coef[..., 0])
        for constraints, agents, own in self._divided(population):
            coef[agents], misfit[agents] = constraints.nearest(own, *(p[agents] for p in fits))
        return coef, misfit

    def misfit(self, population: Population) -> Tensor:
        """`Constraints.misfit`, for each agent within its own search's constraints."""
        misfit = torch.zeros_like(population.coef[..., 0])
        for constraints, agents, own in self._divided(population):
            misfit[agents] = constraints.misfit(own)
        return misfit
