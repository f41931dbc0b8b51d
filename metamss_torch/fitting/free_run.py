"""Free runs of single models on the CPU, through the population kernels."""

from collections.abc import Sequence

import numpy as np
import torch

from .. import kernels
from ..devices.memory import CPU
from ..engine.population import DIVERGED, population_of
from ..records import Records, rows_of
from ..terms import Dictionary, Equation


def run_data_of(
    records: Records,
    segments: np.ndarray,
    depth: int,
    bound: np.ndarray | None = None,
    device: torch.device = CPU,
) -> kernels.RunData:
    """The records as a kernel takes them. Noise is zero in a free run."""
    signals = records.with_noise(records.noise).signals if records.noise else records.signals
    if bound is None:
        bound = DIVERGED * np.nanmax(np.abs(records.measured), axis=1)
    data, bounds = (torch.as_tensor(a, device=device) for a in (signals, bound))
    weights = records.scoring(rows_of(segments))
    on_sample = None if weights is None else torch.as_tensor(weights, device=device)
    return kernels.RunData(data, segments, bounds, depth, on_sample)


def free_run(
    models: Sequence[Sequence[Equation]],
    records: Records,
    segments: np.ndarray,
    bound: np.ndarray | None = None,
    trace: bool = False,
    limits: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each model's squared error, (models, outputs), and trace, (models, outputs, samples).

    ``limits``, shape (outputs, 2), holds every model's outputs within a range.
    """
    population = population_of(models, records.names)
    if limits is not None:
        population = population._replace(limits=torch.from_numpy(limits).expand(len(models), -1, 2))
    depth = max(equation.max_lag for model in models for equation in model)
    run_data = run_data_of(records, segments, depth, bound)
    run = kernels.simulate(population, run_data, trace=trace)
    return run.sse.numpy(), run.trace.numpy()


def readable_segments(model: Sequence[Equation], records: Records) -> np.ndarray:
    """The segments of the records that a model can be simulated over, given its lags."""
    terms = [term for equation in model for term in equation.terms]
    return records.segments(Dictionary.of(records.names, terms).variables)
