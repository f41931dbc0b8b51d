"""What every back end's kernels take and give. They are the loops that tensors cannot batch.

Data have a leading axis of searches, padded to one size. Agents of all the searches lie along one
axis, and each names the search whose data it reads. On a CPU, neither the padding nor the other
agents change a bit of its result.

Each agent is a set of coupled difference equations, and is run over every segment. The first
``outputs`` signals are simulated: before a segment's start they are read from the agent's starts,
or else from the measured data, and inside it from the agent's own results. Each result is held
within the agent's limits before it is used. The other signals are always read from the data.
Simulated signals appear at lags of 1 or more, and no lag reaches before sample 0. A factor that
takes a difference reads one sample past its lag. A measured output that is NaN adds nothing to an
error.

An agent diverges at the first sample where an output is NaN or past its bound. Its error is then
infinite and its trace is NaN from that sample on. No other agent is affected.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

# Rounding in a Gram matrix hides errors below this, so all such fits count as equally exact.
FLOOR = 1e-13
# A column that keeps less than this share of its energy, given the earlier ones, is dependent.
DEPENDENT = 3e-13
# The size of that rounding. It also charges a fit that rests on huge, cancelling coefficients.
RIDGE = 2e-15
# Forward selection ends after more than this many steps in a row that do not pay.
UNPAID_STEPS = 4
# Past this many terms, one agent's matrix leaves a CPU's cache or a GPU's registers.
WIDEST = 127
# The rows of a logistic fit are padded with zeros to a multiple of this.
ROW_BLOCK = 128
# A stepwise move must lower the log of the error, net of its price, by this much.
LEAST_GAIN = 1e-4
ABSENT = -2  # the signal of a term that only pads `Regressors`


class Population(NamedTuple):
    """Equations, padded with terms of coefficient 0 and with factors of signal -1.

    Neighbouring agents with terms in common share the work on them in a CPU's vector lanes.
    """

    coef: Tensor  # (agents, outputs, terms), float64
    signal: Tensor  # (agents, outputs, terms, degree), int64
    lag: Tensor  # (agents, outputs, terms, degree), int64
    limits: Tensor | None = None  # (agents, outputs, 2), float64: the lowest and highest value
    starts: Tensor | None = None  # (agents, segments, outputs, lags), float64: lag 1 comes first
    held_out: Tensor | None = None  # (agents, 2), int64: start and stop of samples scored apart
    # (agents, outputs, terms, degree, 4), float64: each factor's function by its place in
    # `FUNCTIONS`, counted from 1 and 0 for none; then `Applied`'s scale, shift and difference.
    functions: Tensor | None = None
    search: Tensor | None = None  # (agents,), int64; by default the first


class RunData(NamedTuple):
    """The data that each search's agents run over."""

    signals: Tensor  # (searches, signals, samples), float64
    # (searches, segments, 2), int64: start and stop, in order and not overlapping; then empty ones
    segments: np.ndarray
    bound: Tensor  # (searches, outputs), float64
    depth: int  # no lag is longer
    weights: Tensor | None = None  # (searches, outputs, samples), float64: on each squared error

    def weights_or_empty(self) -> Tensor:
        """The weights, which have no outputs if all are one."""
        return self.signals[:, :0] if self.weights is None else self.weights


class Run(NamedTuple):
    """A population's free run."""

    sse: Tensor  # (agents, outputs): squared error on the samples that are not held out
    held_out: Tensor  # (agents, outputs): the same on those that are
    trace: Tensor  # (agents, outputs, samples), NaN outside the segments; empty unless asked for


class Unknowns(NamedTuple):
    """What a linearisation differentiates by, and how it weighs squared errors."""

    free: Tensor  # (agents, outputs, terms), bool: the coefficients
    columns: int  # no agent has more of them
    on_output: Tensor  # (agents, outputs): the weight on each output's squared error
    on_start: Tensor | None  # the same on a start's distance from its measurement; None fixes it
    # Where a back end may keep what it has read of the terms, so as not to wait for a device again.
    # It holds for later calls on just the same agents, whatever their free coefficients become.
    notes: dict | None = None


class NormalEquations(NamedTuple):
    """The Gauss-Newton normal equations of each agent's run.

    Columns are an agent's free coefficients in order, then padding, and last the residual.
    Each segment's start touches only its own rows, so it is eliminated there (condensing), and
    the products are as small as if the starts were known.
    """

    products: Tensor  # (agents, columns + 1, columns + 1)
    # (agents, segments, outputs * lags, columns + 1): the best move of the starts is the last
    # column, less the others times the move of the coefficients. No rows if the starts are fixed.
    starts: Tensor


class Regressors(NamedTuple):
    """Each search's terms at some rows of its signals, padded with factors of signal -1.

    A term whose first signal is `ABSENT` is padding, and counts as zero.
    """

    signals: Tensor  # (searches, signals, samples), float64
    signal: Tensor  # (searches, terms, degree), int64
    lag: Tensor  # (searches, terms, degree), int64
    rows: Tensor  # (searches, rows), int64: samples at which every factor is known, and then -1
    weights: Tensor | None = None  # (searches, rows), float64, of any sign


class Gram(NamedTuple):
    """Each search's inner products of its candidates and its target, scaled to unit length.

    A structure is a row of candidate numbers in increasing order. Rows are padded with the
    number `n_candidates`, for which every array here has a last entry of zero.
    """

    matrix: Tensor  # (searches, candidates + 1, candidates + 1)
    rhs: Tensor  # (searches, candidates + 1): products with the target
    scale: Tensor  # (searches, candidates + 1): takes a scaled coefficient to the data's units
    energy: Tensor  # (searches,): the target's sum of squares
    rows: Tensor  # (searches,), int64: the sample size in significance tests
    sizes: Tensor  # (searches,), int64: the search's own candidates, which come first

    @property
    def n_candidates(self) -> int:
        """The most candidates in a search, which is also the padding in a structure."""
        return self.rhs.shape[1] - 1


class LocalModels(NamedTuple):
    """Linearised models, with the terms that each could add as further columns."""

    products: Tensor  # (agents, columns + 1, columns + 1), as in `NormalEquations`
    coef: Tensor  # (agents, columns)
    inside: Tensor  # (agents, columns), bool: the model's own terms
    price: Tensor  # (agents, columns), in the log of the error: 0 must stay, and inf is no column
    cap: Tensor  # (agents,), int64: the most terms


class Moves(NamedTuple):
    """Where stepwise selection leads from `LocalModels`."""

    coef: Tensor  # (agents, dampings, moves, columns): after each move, and zero once none pays
    shares: Tensor  # (agents, columns): of the first error, that each outside column would explain


class LeastSquaresFit(NamedTuple):
    """Each agent's least squares solution on unit columns, with errors as shares of the energy."""

    structures: Tensor  # (agents, terms); dependent terms are now padding, in their old places
    beta: Tensor  # (agents, terms)
    inverse: Tensor  # (agents, terms, terms): of each agent's own Gram matrix
    sse: Tensor  # (agents,)


class Design(NamedTuple):
    """Each agent's regressors, as products of some signals' values."""

    values: Tensor  # (searches, variables, rows)
    factors: Tensor  # (agents, terms, degree), int64: rows of ``values``
    scale: Tensor  # (agents, terms): what each product is multiplied by; 0 for padding
    search: Tensor  # (agents,), int64

    def take(self, index: Tensor) -> "Design":
        """The design of the agents at ``index``."""
        return Design(self.values, *(part.index_select(0, index) for part in self[1:]))

    def columns(self) -> Tensor:
        """The regressors, shape (agents, terms, rows)."""
        places = self.factors + self.search[:, None, None] * self.values.shape[1]
        return products_of(self.values.flatten(0, 1), places).mul_(self.scale[..., None])


class Labels(NamedTuple):
    """What a logistic model is fitted to. Both have shape (searches, rows), and are float64."""

    target: Tensor  # 0 or 1
    weight: Tensor


def products_of(values: Tensor, factors: Tensor) -> Tensor:
    """Multiply the rows of ``values`` that ``factors``, (..., degree), lists; (..., rows)."""
    first, *others = factors.flatten(0, -2).T
    product = values.index_select(0, first)
    for factor in others:
        product *= values.index_select(0, factor)
    return product.view(*factors.shape[:-1], values.shape[1])


class BackEnd(Protocol):
    """A package of kernels. ``search``, shape (agents,), is each agent's place in the data."""

    def simulate(self, population: Population, run_data: RunData, trace: bool) -> Run:
        """Run every agent over every segment of its search."""

    def normal_equations(
        self, population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
    ) -> NormalEquations:
        """Linearise each agent's run about its trace, on the samples that are not held out."""

    def inner_products(self, regressors: Regressors, count: int) -> Tensor:
        """The terms' weighted inner products with the last so many, (searches, terms, count)."""

    def newton_equations(
        self, design: Design, labels: Labels, beta: Tensor, ridge: Tensor
    ) -> Tensor:
        """Expand each agent's deviance, plus a ridge times its squared logits, about ``beta``.

        Each search has its own ``ridge``.
        Returns shape (agents, terms + 1, terms + 1): half the Hessian, bordered by minus half the
        gradient, with the value in the corner.
        """

    def columns(self, regressors: Regressors) -> Tensor:
        """Each term's values times the weights, shape (searches, terms, rows)."""

    def triangle(self, regressors: Regressors, above: Tensor) -> Tensor:
        """The R factor of the `columns` below an earlier one; both (searches, terms, terms).

        No term may be padding.
        """

    def solve(
        self, gram: Gram, structures: Tensor, search: Tensor, invert: bool
    ) -> LeastSquaresFit:
        """Fit every structure, shape (agents, terms), leaving out linearly dependent terms.

        Unless it is asked to ``invert``, the inverse may be empty.
        """

    def damped_steps(self, products: Tensor, dampings: Tensor) -> Tensor:
        """Solve `NormalEquations.products` with its diagonal raised by each share, (agents, tries).

        Returns shape (agents, tries, columns), which is zero where that is not positive definite.
        """

    def dot_products(self, left: Tensor, right: Tensor) -> Tensor:
        """``left @ right.mT`` for each agent, in an order that padding with zeros cannot change."""

    def eliminate(
        self, fit: LeastSquaresFit, search: Tensor, critical: Tensor, cap: Tensor, rows: Tensor
    ) -> Tensor:
        """Drop each agent's weakest term, again and again, by rank-one downdates of the inverse.

        An agent stops once it has at most ``cap`` terms, shape (agents,), and every squared
        statistic reaches its ``critical`` value, shape (searches, candidates + 1). Terms whose
        critical value is zero are never dropped. The statistics are t, from each search's ``rows``,
        or Wald's if that is 0. Returns the structures, with the dropped terms made padding.
        """

    def prune(
        self, gram: Gram, structures: Tensor, search: Tensor, critical: Tensor, cap: Tensor
    ) -> Tensor:
        """`solve`, and then `eliminate` by t-tests."""

    def forward_order(
        self, gram: Gram, forced: Tensor, search: Tensor, cost: Tensor, steps: Tensor, most: int
    ) -> Tensor:
        """Orthogonal forward selection: each path's candidates in order, padded to (paths, most).

        A path begins with its ``forced`` structure, less any dependent terms, and takes at most its
        ``steps``. A step takes the best likelihood ratio net of the path's ``cost``, shape (paths,
        candidates + 1), and the path ends once its steps no longer pay. A search of 0 rows takes
        the largest gain instead. A candidate of infinite cost is never taken.
        """

    def replacements(
        self, gram: Gram, structures: Tensor, search: Tensor, cost: Tensor, most: int
    ) -> tuple[Tensor, Tensor]:
        """The best candidates in place of each term, and last beside all; and each one's rank.

        Both have shape (agents, terms + 1, most + 1). First comes the padding, which drops the
        term, and then the others from the best down. An agent's terms share ``most`` places evenly,
        with at least one each. A rank is the error that would be left, raised by the likelihood
        ratio that the ``cost``, (searches, candidates + 1), asks for. It is infinite for no move.
        """

    def stepwise(self, local: LocalModels, dampings: Tensor, moves: int) -> Moves:
        """At each damping, make the best drop, add or swap, again and again while one pays."""


def home_of(call: tuple) -> torch.device:
    """The device that holds the arguments of a kernel call."""
    return (call[0] if isinstance(call[0], Tensor) else call[0][0]).device


def with_defaults(population: Population) -> tuple[Tensor, ...]:
    """A population's parts, contiguous. Absent limits are infinite, and other absent ones empty."""
    coef, signal, lag, limits, starts, held_out, functions, search = population
    agents, outputs, terms = coef.shape
    if limits is None:
        limits = torch.as_tensor(
            np.full((agents, outputs, 2), [-np.inf, np.inf]), device=coef.device
        )
    if starts is None:
        starts = coef.new_empty(agents, 1, outputs, 0)
    if held_out is None:
        held_out = lag.new_zeros(agents, 2)
    if functions is None:
        functions = coef.new_empty(agents, outputs, terms, 0, 4)
    if search is None:
        search = lag.new_zeros(agents)
    parts = coef, signal, lag, limits, starts, held_out, functions, search
    return tuple(part.contiguous() for part in parts)
