"""A first launch of a kernel, which shows whether Triton builds and runs it here."""

from typing import Any

import numpy as np
import torch

from .. import reference
from ..contract import MERGED, BackEnd, Population, Regressors, RunData, Unknowns


def check(back_end: BackEnd, kernel: str, device: torch.device) -> None:
    """Raise an error unless the kernel agrees with the reference on a tiny problem."""
    whole = torch.ones(1, 1, 1, 1, dtype=torch.int64, device=device)
    one, first = whole[0, 0].double(), 0 * whole[0, 0]
    run_data = RunData(one.repeat(1, 3), np.array([[1, 3]]), 9 * one[0], 1)
    magnitude = one.new_tensor([1, 1, 0, 0]).view(1, 1, 1, 1, 4)
    curved = Population(2 * one[None], 0 * whole, whole, None, one[None, None], None, magnitude)
    trace = one.new_tensor([[[np.nan, 2, 4]]])
    matrix, rhs = one.new_tensor([[1, 0], [0, 0]]), one.new_tensor([0.5, 0])
    calls: dict[str, Any] = {
        "simulate": (curved, run_data, False),
        "normal_equations": (curved, run_data, trace, Unknowns(whole[0] > 0, 1, one, one)),
        "inner_products": (Regressors(2 * one, first, first, first[0]), 1),
        "solve": (matrix, rhs, first),
        "eliminate": (reference.solve(matrix, rhs, first), rhs, whole[0, 0, 0], 9),
        "forward_order": (matrix, rhs, rhs, 0, 1, 9),
    }
    if (call := calls.get(kernel)) is None:  # it is the reference's own
        return
    found, expected = (
        tried.run_all(kernel, [call], device)[0]
        if kernel in MERGED
        else getattr(tried, kernel)(*call)
        for tried in (back_end, reference)
    )
    if not all(torch.allclose(*pair) for pair in zip(found, expected, strict=True)):
        raise RuntimeError(f"a trial launch of {kernel} gave a wrong result")
