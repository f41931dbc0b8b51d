"""Signals from one or more experiments, stacked in time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np

from .categories import Categories
from .dates import period_of, warn_unless_even, warn_unless_paired
from .knowledge import Knowledge
from .runs import rows_of, runs_of
from .sparse_inputs import with_sparse_inputs_filled
from .table import Table, index_of, on_host


def read_lengths(lengths: Any, n_samples: int) -> np.ndarray:
    """Check the sizes of stacked records; ``None`` means a single record."""
    if lengths is None:
        return np.array([n_samples])
    sizes = np.asarray(lengths.tolist() if hasattr(lengths, "tolist") else on_host(lengths)[0])
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ValueError(f"lengths must be a list of positive whole numbers; got {lengths!r}.")
    if sizes.sum() != n_samples:
        raise ValueError(f"lengths add up to {sizes.sum()}, but there are {n_samples} samples.")
    return sizes.astype(np.int64)


def noise_names(n_outputs: int, taken: Sequence[str]) -> tuple[str, ...]:
    """``e``, or ``e1, e2, ...``, with underscores added until no signal shares a name."""
    names = ["e"] if n_outputs == 1 else [f"e{i + 1}" for i in range(n_outputs)]
    while set(names) & set(taken):
        names = [name + "_" for name in names]
    return tuple(names)


@dataclass(frozen=True, eq=False)
class Records:
    """Named signals, shape (signals, samples): the outputs, the inputs, then any noise."""

    signals: np.ndarray
    lengths: np.ndarray
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    noise: tuple[str, ...] = ()
    weight: np.ndarray | None = None  # (samples,): positive, on each sample's squared error
    bridged: np.ndarray | None = None  # (outputs, samples): estimates, between sparse measurements
    categories: Categories = field(default_factory=dict)  # the columns that indicators stand for
    index: Any = None  # the caller's, if the data came in a frame
    complete: bool = False  # the data came without NaN, so later gaps need no warning
    level: np.ndarray | None = None  # (outputs, samples): an estimate that was taken from them
    level_gains: tuple[float, ...] = ()  # how fast each output's level drifts
    knowledge: Knowledge | None = None  # that every fit to these records keeps to
    dt: float | None = None  # seconds a sample, if the caller gave that

    @classmethod
    def join(
        cls, inputs: Table | None, outputs: Table, lengths: Any = None, names: Sequence[str] = "Xy"
    ) -> Records:
        """Check that inputs and outputs belong together, and name their signals."""
        if inputs is None:
            inputs = Table(np.empty((len(outputs), 0)))
        if len(inputs) != len(outputs):
            raise ValueError(
                f"X has {len(inputs)} samples and y has {len(outputs)}; the lengths must be equal."
            )
        if outputs.width == 0:
            raise ValueError("y has no columns.")
        sizes = read_lengths(lengths, len(outputs))
        warn_unless_paired((names[0], inputs.index), (names[1], outputs.index))
        index = index_of(outputs, inputs)
        warn_unless_even(index, sizes)
        labels = outputs.labels("y"), inputs.labels("x")
        if shared := sorted(set(labels[0]) & {*labels[1], *inputs.categories}):
            raise ValueError(
                f"X and y both have a signal named {shared[0]!r}. Rename one, or drop it from X: "
                "an output's past is offered through ylag."
            )
        inputs = with_sparse_inputs_filled(inputs, sizes)
        signals = np.ascontiguousarray(np.vstack([outputs.values.T, inputs.values.T]))
        complete = not np.isnan(signals).any()
        return cls(
            signals, sizes, *labels, categories=inputs.categories, index=index, complete=complete
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each row of ``signals``."""
        return self.outputs + self.inputs + self.noise

    @property
    def measured(self) -> np.ndarray:
        """The outputs, shape (outputs, samples)."""
        return self.signals[: len(self.outputs)]

    @property
    def estimated(self) -> bool:
        """Whether the outputs hold estimates, so that only a free run can test a model on them."""
        return self.bridged is not None or self.level is not None

    @property
    def age(self) -> np.ndarray:
        """Each sample's position in its own record, shape (samples,)."""
        starts = np.cumsum(self.lengths) - self.lengths
        return np.arange(self.lengths.sum()) - np.repeat(starts, self.lengths)

    @property
    def number(self) -> np.ndarray:
        """The record that each sample lies in, shape (samples,)."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def period(self) -> float | None:
        """Seconds a sample: as the caller gave them, or else by a regular clock in the index."""
        return self.dt or period_of(self.index)

    def sampled_at(self, dt: Any) -> Records:
        """The records with a caller's ``dt``, which must agree with any clock that they have."""
        if dt is None:
            return self
        seconds = dt.total_seconds() if isinstance(dt, timedelta) else on_host(dt)[0]
        if (
            np.ndim(seconds)
            or np.asarray(seconds).dtype.kind not in "iuf"
            or not 0 < seconds < np.inf
        ):
            raise ValueError(f"dt must be the seconds between samples, above zero; got {dt!r}.")
        if (clocked := self.period) and not np.isclose(seconds, clocked, rtol=0.01, atol=0):
            raise ValueError(f"dt is {seconds:g} s, but the data's index steps by {clocked:g} s.")
        return replace(self, dt=float(seconds))

    def with_noise(self, names: Sequence[str], values: np.ndarray | float = 0.0) -> Records:
        """A copy of the records with these noise signals, shape (noise signals, samples)."""
        known = self.signals[: len(self.outputs) + len(self.inputs)]
        noise = np.broadcast_to(values, (len(names), known.shape[1]))
        return replace(self, signals=np.vstack([known, noise]), noise=tuple(names))

    def focus(self, output: str) -> Records:
        """The records of one output and its noise, with the other outputs as measured inputs."""
        position = self.outputs.index(output)
        inputs = tuple(name for name in self.outputs if name != output) + self.inputs
        noise = self.noise[position : position + 1]
        rows = [self.names.index(name) for name in (output, *inputs, *noise)]
        bridged = None if self.bridged is None else self.bridged[position : position + 1]
        return replace(
            self,
            signals=self.signals[rows],
            outputs=(output,),
            inputs=inputs,
            noise=noise,
            bridged=bridged if bridged is not None and bridged.any() else None,
            level=None if self.level is None else self.level[position : position + 1],
            level_gains=self.level_gains[position : position + 1],
        )

    def scoring(self, rows: np.ndarray) -> np.ndarray | None:
        """The weights on a free run's errors, (outputs, samples), with mean 1 on these rows.

        An estimate has none. ``None`` stands for all ones.
        """
        if self.weight is None and self.bridged is None:
            return None
        weights = np.ones_like(self.measured) * (1 if self.weight is None else self.weight)
        if self.bridged is not None:
            weights[self.bridged] = 0
        means = weights[:, rows].mean(axis=1, keepdims=True)
        return weights / np.where(means > 0, means, 1)

    def weighed(self, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A one-step residual of shape (samples,) at these rows, as least squares sees it."""
        if self.weight is None:
            return residual[rows]
        return residual[rows] * np.sqrt(self.weight[rows] / self.weight[rows].mean())

    def total_weight(self, rows: np.ndarray) -> float:
        """The sum of these rows' weights."""
        return float(len(rows) if self.weight is None else self.weight[rows].sum())

    def effective_rows(self, rows: np.ndarray) -> int:
        """How many samples of equal weight these rows are worth, by Kish's formula."""
        if self.weight is None or len(rows) == 0:
            return len(rows)
        weight = self.weight[rows] / self.weight[rows].max()
        return round(weight.sum() ** 2 / (weight @ weight))

    def centred(self, offsets: Mapping[str, float]) -> Records:
        """A copy of the records with an offset subtracted from some signals."""
        shift = np.array([offsets.get(name, 0.0) for name in self.names])
        knowledge = self.knowledge and self.knowledge.centred(offsets)
        return replace(self, signals=self.signals - shift[:, None], knowledge=knowledge)

    def knowing(self, knowledge: Knowledge | None) -> Records:
        """The records with their knowledge of the plant replaced, or removed by None."""
        return self if knowledge is self.knowledge else replace(self, knowledge=knowledge)

    def excerpt(self, segments: np.ndarray, depth: int) -> tuple[Records, np.ndarray]:
        """Each segment and the ``depth`` samples before it as a record; and the segments' rows."""
        taken = rows_of(segments - [depth, 0])
        excerpt = replace(
            self,
            signals=self.signals.take(taken, 1),
            lengths=np.diff(segments)[:, 0] + depth,
            weight=None if self.weight is None else self.weight[taken],
            bridged=None if self.bridged is None else self.bridged[:, taken],
            index=None,
            level=None if self.level is None else self.level[:, taken],
        )
        return excerpt, np.flatnonzero(excerpt.age >= depth)

    def without_inputs(self, names: Collection[str]) -> Records:
        """A copy of the records without the named inputs."""
        kept = [name not in names for name in self.names]
        inputs = tuple(name for name in self.inputs if name not in names)
        return replace(self, signals=self.signals[kept], inputs=inputs)

    def apart(self) -> list[Records]:
        """One `Records` for each stacked record, holding only its signals."""
        parts = np.split(self.signals, np.cumsum(self.lengths)[:-1], axis=1)
        names = self.outputs, self.inputs, self.noise
        return [Records(part, np.array(part.shape[1:]), *names) for part in parts]

    def split_at(self, sample: int) -> Records:
        """A copy of the records in which a new record starts at this sample."""
        ends = np.union1d(np.cumsum(self.lengths), [0, max(sample, 0)])
        return replace(self, lengths=np.diff(ends))

    def levels(self) -> np.ndarray:
        """Each signal's mean over its known samples, shape (signals,)."""
        known = ~np.isnan(self.signals)
        return np.where(known, self.signals, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)

    def segments(self, variables: np.ndarray) -> np.ndarray:
        """Runs of samples at which the outputs and all these (signal, lag) pairs are known.

        Returns (start, stop) pairs, shape (segments, 2). No lag reaches across records.
        """
        depth = int(variables[:, 1].max())
        missing = np.isnan(self.signals)
        usable = (self.age >= depth) & ~missing[: len(self.outputs)].any(axis=0)
        gappy = missing.any(axis=1)
        for signal, lag in variables.tolist():
            if signal >= 0 and gappy[signal] and lag < len(usable):
                usable[lag:] &= ~missing[signal, : len(usable) - lag]
        return runs_of(usable, self.lengths)
