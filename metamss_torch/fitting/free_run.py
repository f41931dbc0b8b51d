"""Free runs of single models on the CPU, through the population kernels."""

from collections.abc import Sequence

import numpy as np
import torch

from .. import kernels
from ..devices.memory import CPU
from ..records import Records, rows_of
from ..solvers.population import DIVERGED, population_of
from ..terms import Dictionary, Equation


def free_run(
    models: Sequence[Sequence[Equation]],
    records: Records,
    segments: np.ndarray,
    bound: np.ndarray | None = None,
    trace: bool = False,
    limits: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each model's squared error, (models, outputs), and trace, (models, outputs, samples).

    ``limits``, shape (outputs, 2), holds every model's outputs within a range. Noise is zero.
    """
    population = population_of(models, records.names)
    if limits is not None:
        population = population._replace(limits=torch.from_numpy(limits).expand(len(models), -1, 2))
    depth = max(equation.max_lag for model in models for equation in model)
    if bound is None:
        bound = DIVERGED * np.nanmax(np.abs(records.measured), axis=1)
    signals = records.with_noise(records.noise).signals if records.noise else records.signals
    data, bounds, weights = (
        None if part is None else torch.as_tensor(part[None], device=CPU)
        for part in (signals, bound, records.scoring(rows_of(segments)))
    )
    run_data = kernels.RunData(data, segments[None], bounds, depth, weights)  # type: ignore[arg-type]
    run = kernels.simulate(population, run_data, trace=trace)
    return run.sse.numpy(), run.trace.numpy()


def readable_segments(model: Sequence[Equation], records: Records) -> np.ndarray:
    """The segments of the records that a model can be simulated over, given its lags."""
    terms = [term for equation in model for term in equation.terms]
    return records.segments(Dictionary.of(records.names, terms).variables)
