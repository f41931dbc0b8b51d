"""Updating a model's coefficients with newer data, without the old data.

What the old data said is kept as the curvature of their error about the coefficients. For least
squares that is exact, and for a free run's error it is Gauss and Newton's approximation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.nn.functional import pad

from ..records import Records, rows_of
from ..records.limits import Limits
from ..solvers.population import Model
from ..solvers.problem import Problem, affordable
from ..solvers.qr import Triangle
from ..solvers.ragged import taken
from ..solvers.refinement import EXACT, TO_CONVERGENCE, refined, stepped
from ..solvers.shooting import Batch, Shooting
from ..terms import Equation
from .coefficients import LONG, SHORT, WHOLE, one_step_errors, start_weight
from .free_run import readable_segments

_EXCITED = 0.01  # of the old data's information in a sample
_STIFF = 100.0  # times the memory's root, which holds a direction still
_DAMPINGS = (1e-13, 1e-9, 1e-5, 1e-2, 1.0, 1e2, 0)
_ROUNDING = 1e-14  # in a curvature of unit diagonal


class Memory(NamedTuple):
    """The information that some data hold on a model's coefficients, all equations' end to end."""

    root: np.ndarray  # upper triangular: a move m of the coefficients adds |root @ m|² to the error
    weights: np.ndarray  # (outputs,): on each output's squared error
    samples: float  # their summed weight
    refined: bool  # the error is a free run's, which no noise term has a part in


def memory_of(
    model: Model, records: Records, limits: Limits, refine: bool, weights: np.ndarray | None = None
) -> Memory:
    """The records' information on the coefficients. Their noise must be the model's residual."""
    segments = readable_segments(model, records)
    samples = records.total_weight(rows_of(segments))
    # Samples that are weighed, as by forgetting, do not stand for one another.
    some, share = affordable(segments, sum(map(len, model)))
    if share < 1 and records.weight is None:
        records = records.excerpt(some, max(equation.max_lag for equation in model))[0]
    scale = share**-0.5 if records.weight is None else 1.0
    if not refine:
        weights = np.ones(len(model)) if weights is None else weights
        return Memory(scale * _one_step(model, records)[:, :-1], weights, samples, False)
    run = _PiecewiseRun.of(model, records.knowing(None), limits)
    fixed = run.batch._replace(free=run.batch.free & False)
    started, errors = refined(run.shooting, fixed, run.trust, 3)
    if weights is None:
        weights = 1 / (errors[0].clamp(EXACT, 1) * run.shooting.spread[0]).numpy()
    on_output = torch.from_numpy(weights * run.mean_weights)[None]
    batch = run.batch._replace(starts=started.starts)
    products = run.shooting.linearised(batch, batch.columns, on_output, run.trust).products
    curvature = np.nan_to_num(products[0, :-1, :-1].numpy(), posinf=0, neginf=0)
    lengths = np.sqrt(curvature.diagonal().clip(min=1e-300))
    values, vectors = np.linalg.eigh(curvature / lengths / lengths[:, None])
    root = np.zeros((sum(map(len, model)),) * 2)
    process = _process(model, records)
    rows = np.sqrt(values.clip(_ROUNDING))[:, None] * vectors.T * lengths
    root[np.ix_(process, process)] = _triangle(rows)
    return Memory(scale * root, weights, samples, True)


class FadedMemory(NamedTuple):
    """An old `Memory` after forgetting, and the directions that newer data must not move."""

    memory: Memory
    still: np.ndarray  # (directions, coefficients): what those data must not move
    moving: np.ndarray  # (coefficients, coefficients): takes those directions out of a move

    @property
    def root(self) -> np.ndarray:
        """The matrix R for which a move m costs |R @ m|², shape (rows, coefficients)."""
        return np.vstack([self.memory.root, _STIFF * self.still])

    def merged(self, new: Memory) -> Memory:
        """The memory of the old and the new data together."""
        root = _triangle(np.vstack([self.memory.root, new.root @ self.moving]))
        return self.memory._replace(root=root, samples=self.memory.samples + new.samples)


def faded(old: Memory, new: Memory, share: float) -> FadedMemory:
    """Keep a share of the old memory, neither learning nor forgetting what new data hardly excite.

    Otherwise a plant that rests for long would be forgotten, and noise would set the coefficients.
    """
    size = len(old.root)
    if share == 1 or not old.root.any():
        return FadedMemory(old, np.empty((0, size)), np.eye(size))
    lengths = np.linalg.norm(old.root, axis=0).clip(min=1e-300)
    inverse = np.linalg.pinv(old.root / lengths) / lengths[:, None]
    _, ratios, directions = np.linalg.svd(new.root @ inverse)
    count = new.samples / old.samples
    silent, rows = ratios**2 < _EXCITED * count, directions @ old.root
    # There the old data stand in for the new ones, so each sample keeps its worth.
    root = np.sqrt(share + count * silent)[:, None] * rows
    moving = np.eye(size) - inverse @ directions[silent].T @ rows[silent]
    return FadedMemory(old._replace(root=root, samples=share * old.samples), root[silent], moving)


def update_by_least_squares(model: Model, records: Records, old: FadedMemory) -> Model:
    """The model with the least one-step error on the records and in the old memory together."""
    table = np.vstack([np.pad(old.root, ((0, 0), (0, 1))), _one_step(model, records)])
    lengths = np.linalg.norm(table[:, :-1], axis=0).clip(min=1e-300)
    move = linalg.lstsq(table[:, :-1] / lengths, table[:, -1], cond=1e-13)[0] / lengths
    return _moved(model, move)


def update_by_simulation(model: Model, records: Records, limits: Limits, old: FadedMemory) -> Model:
    """The model with the least free-run error on the records and in the old memory together.

    The run's starts are fitted too.
    """
    run, process = _PiecewiseRun.of(model, records, limits), _process(model, records)
    shooting, batch, trust = run.shooting, run.batch, run.trust
    root, first = torch.from_numpy(old.root[:, process]), batch.coef[batch.free]
    weights = torch.from_numpy(old.memory.weights * run.mean_weights)[None]

    def moves(tried: Batch) -> Tensor:
        return tried.coef[tried.free].view(len(tried.coef), len(first)) - first

    def costs(tried: Batch) -> Tensor:
        starts = trust * (tried.starts - shooting.measured_starts).square().sum((1, 3))
        errors = ((shooting.run(tried).sse + starts) * weights).sum(1)
        return (errors + (moves(tried) @ root.T).square().sum(1)).nan_to_num(torch.inf, torch.inf)

    least, (iterations, tolerance) = float(costs(batch)), TO_CONVERGENCE
    for _ in range(iterations):
        equations = shooting.linearised(batch, len(first), weights, trust)
        remembered = pad(root, (0, 1))
        remembered[:, -1] = -root @ moves(batch)[0]
        equations = equations._replace(products=equations.products + remembered.T @ remembered)
        tried, dampings = batch.repeated(len(_DAMPINGS) - 1), root.new_tensor([_DAMPINGS])
        tried, _ = stepped(shooting, batch, tried, equations, weights, dampings)
        cost, best = costs(tried).min(0, keepdim=True)
        if float(cost) < least:
            batch = taken(tried, best)
        if not float(cost) < (1 - tolerance) * least:
            break
        least = float(cost)
    move = np.zeros(len(process))
    move[process] = moves(batch)[0].numpy()
    return _moved(model, move)


class _PiecewiseRun(NamedTuple):
    """A model's process terms on the longest pieces of some records that it does not diverge on."""

    shooting: Shooting
    batch: Batch
    trust: Tensor
    mean_weights: np.ndarray  # (outputs,): what a shooting has divided the samples' weights by

    @classmethod
    def of(cls, model: Model, records: Records, limits: Limits) -> _PiecewiseRun:
        segments, depth = readable_segments(model, records), max(e.max_lag for e in model)
        process, rows = tuple(e.without(records.noise) for e in model), rows_of(segments)
        problem = Problem(records, segments, depth, replace(limits, automatic=False))
        for count in (WHOLE, LONG, SHORT, len(rows)):
            shooting = Shooting.of([problem], count)
            batch = shooting.batch([process])
            if (errors := shooting.errors(batch).numpy()).max() < np.inf:
                break
        one_step = one_step_errors(model, records, segments) / shooting.spread.numpy()
        trust = torch.from_numpy(start_weight(errors, one_step, records))
        weight = np.ones(len(rows)) if records.weight is None else records.weight[rows]
        scored = np.ones((len(model), 1)) if records.bridged is None else ~records.bridged[:, rows]
        return cls(shooting, batch, trust, (weight * scored).mean(axis=1))


def _triangle(rows: np.ndarray) -> np.ndarray:
    return torch.linalg.qr(torch.from_numpy(rows), mode="r").R.numpy().copy()


def _process(model: Model, records: Records) -> np.ndarray:
    """Which terms read no noise, shape (coefficients,)."""
    return np.array([t in e.without(records.noise).terms for e in model for t in e.terms], bool)


def _one_step(model: Model, records: Records) -> np.ndarray:
    """The R factor of all the terms, and last the residual; (coefficients, coefficients + 1)."""
    rows, factors = rows_of(readable_segments(model, records)), []
    for output, equation in zip(records.outputs, model, strict=True):
        triangle = Triangle.of(equation.terms, records.focus(output), rows)
        factors.append(triangle.given(equation.as_dict()).factor[:-1])
    roots = linalg.block_diag(*(factor[:, :-1] for factor in factors))
    return np.column_stack([roots, np.concatenate([factor[:, -1] for factor in factors])])


def _moved(model: Model, move: np.ndarray) -> Model:
    parts = np.split(move, np.cumsum([len(equation) for equation in model]))
    return tuple(Equation(e.terms, e.coef + part) for e, part in zip(model, parts, strict=False))
