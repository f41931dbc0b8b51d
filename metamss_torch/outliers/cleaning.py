"""What a fit does about bad readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..devices.threads import one_thread, quiet_blas
from ..fitting.bridging import bridged, warn_if_bridged
from ..records import Records
from .detection import blanked, find_faults
from .faults import Fault
from .report import warn_of_faults


def clean_records(
    records: Records,
    lags: Mapping[str, Sequence[int]],
    outliers: Any,
    *,
    labels: bool = False,
    bridges: bool = False,
    only_warn: bool = False,
) -> tuple[Records, np.ndarray]:
    """The records to fit, and the readings that were left out, (outputs and inputs, samples).

    ``lags`` are those that the fit may read, and ``outliers`` is the user's argument. The outputs
    may be ``labels``. A fit that ``bridges`` takes outputs that are measured seldom, or held.
    """
    if not (isinstance(outliers, str) and outliers in ("auto", "keep")):
        raise ValueError(f"outliers must be one of ['auto', 'keep']; got {outliers!r}.")
    with torch.inference_mode(), quiet_blas(), one_thread():
        faults = find_faults(records, lags, labels, spikes=outliers == "auto")
        between = np.isin(faults, [Fault.HELD, Fault.INTERPOLATED])
        if outliers == "keep":
            faults *= between
        left_out = (
            (faults > 0) & (faults != Fault.AT_A_STOP) & (outliers == "auto") & (not only_warn)
        )
        if not (bridges and records.inputs):  # nothing would bridge the gaps that these leave
            left_out &= ~between
        warn_of_faults(faults, left_out, records)
        records = blanked(records, left_out)
        if bridges:
            fed_back = {lag for name in records.outputs for lag in lags.get(name, ())[:64]}
            warn_if_bridged(records := bridged(records, sorted(fed_back)))
    return records, left_out


def without_outliers(records: Records, lags: Mapping[str, Sequence[int]]) -> tuple[Records, bool]:
    """The records with bad readings blanked, in silence; and whether there were any."""
    with torch.inference_mode(), quiet_blas(), one_thread():
        bad = np.isin(find_faults(records, lags), [Fault.SPIKE, Fault.FROZEN])
    return blanked(records, bad), bool(bad.any())
