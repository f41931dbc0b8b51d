"""The state of a fixed model at the end of some measured outputs."""

from dataclasses import replace

import numpy as np
import torch

from ..records import Records
from ..records.limits import Limits
from ..solvers.population import Model
from ..solvers.problem import Problem
from ..solvers.refinement import TO_CONVERGENCE, refined
from ..solvers.shooting import Shooting


def closest_free_run(model: Model, records: Records, depth: int, limits: Limits) -> np.ndarray:
    """The free run that follows one record's outputs most closely, shape (outputs, samples).

    Its first ``depth`` samples are what is fitted. Outputs may be NaN, but not all of any one.
    """
    samples, gaps = np.arange(records.signals.shape[1]), np.isnan(records.measured)
    signals = records.signals.copy()
    for row, gap in zip(signals, gaps, strict=False):
        row[:depth] = np.interp(samples[:depth], samples[~gap], row[~gap])
    piece = np.array([[depth, len(samples)]])
    shooting = Shooting.of(
        [Problem(replace(records, signals=signals), piece, depth, limits)], state=depth
    )
    batch = shooting.batch([model])
    batch.free.fill_(False)
    batch, _ = refined(shooting, batch, torch.ones_like(shooting.spread), *TO_CONVERGENCE)
    return np.hstack([batch.starts[0, 0].flip(1), shooting.run(batch, True).trace[0, :, depth:]])
