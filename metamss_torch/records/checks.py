"""Whether records can support a fit."""

import numpy as np

from ..alerts import warn
from .records import Records
from .runs import count_rows


def check_length(records: Records, max_lag: int, n_terms: int = 1) -> None:
    """Refuse records that the lags use up."""
    needed, longest = max_lag + n_terms + 2, int(records.lengths.max())
    if np.maximum(records.lengths - max_lag, 0).sum() < n_terms + 2:
        where = "The longest record has" if len(records.lengths) > 1 else "There are"
        raise ValueError(
            f"{where} {longest} samples, but with lags up to {max_lag} at least {needed} "
            "are needed."
        )


def usable_segments(records: Records, variables: np.ndarray, n_terms: int = 1) -> np.ndarray:
    """The segments for a fit on these (signal, lag) pairs, with one warning of rows left out."""
    max_lag = int(variables[:, 1].max())
    check_length(records, max_lag, n_terms)
    segments = records.segments(variables)
    usable = count_rows(segments)
    lost = int(np.maximum(records.lengths - max_lag, 0).sum()) - usable
    if usable < n_terms + 2:
        read = np.union1d(np.arange(len(records.outputs)), variables[1:, 0])
        worst = records.names[read[np.isnan(records.signals[read]).sum(axis=1).argmax()]]
        raise ValueError(
            f"Only {usable} rows are free of NaN at lags up to {max_lag}, and at least "
            f"{n_terms + 2} are needed. Fill the gaps, "
            f"of which {worst!r} has most, or lower the lags. An output that is measured "
            "less often than its inputs needs the enhanced search, with refinement and no elag."
        )
    if lost and not records.complete:
        warn(f"{lost} rows touch a NaN and are left out; {usable} remain.")
    if short := int((records.lengths <= max_lag).sum()):
        warn(f"{short} of the records are no longer than the lags ({max_lag}) and are left out.")
    return segments


def check_magnitudes(records: Records, degree: int) -> None:
    """Refuse signals whose powers float64 cannot square."""
    peaks = np.abs(np.nan_to_num(records.signals)).max(axis=1, initial=0)
    for name, peak in zip(records.names, peaks, strict=True):
        if peak > 0 and abs(np.log10(peak)) * degree > 135:
            raise ValueError(
                f"{name!r} peaks at {peak:.3g}, so its terms of degree {degree} leave the range "
                "of float64. Rescale it."
            )
