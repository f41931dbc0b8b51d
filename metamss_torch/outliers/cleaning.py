"""What a fit does about bad readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..devices.threads import one_thread, quiet_blas
from ..equations.bridging import bridged, warn_if_bridged
from ..records import Records
from .detection import Outliers, find_held, find_outliers
from .report import warn_of_outliers


def cleaned(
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
    nothing = Outliers.none(records)
    with torch.inference_mode(), quiet_blas(), one_thread():
        found = nothing if labels else find_held(records)
        if outliers == "auto":
            found = find_outliers(records, lags, found, labels)
        if outliers == "keep" or only_warn:
            left_out, kept = nothing, found
        elif bridges:
            left_out, kept = found, nothing
        else:  # held values stay, as nothing would bridge the gaps that they leave
            left_out, kept = found._replace(held=nothing.held), nothing._replace(held=found.held)
        warn_of_outliers(left_out, kept, records.names)
        records = left_out.blanked(records)
        if bridges:
            fed_back = {lag for name in records.outputs for lag in lags.get(name, ())[:64]}
            warn_if_bridged(records := bridged(records, sorted(fed_back)))
    return records, left_out.readings


def without_outliers(records: Records, lags: Mapping[str, Sequence[int]]) -> tuple[Records, bool]:
    """The records with bad readings blanked, in silence; and whether there were any."""
    with torch.inference_mode(), quiet_blas(), one_thread():
        found = find_outliers(records, lags, Outliers.none(records), False)
    return found.blanked(records), bool(found.readings.any())
