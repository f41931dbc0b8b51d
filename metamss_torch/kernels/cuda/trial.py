"""A first launch of a kernel, which shows whether Triton builds and runs it here."""

from typing import Any

import numpy as np
import torch

from .. import reference
from ..contract import BackEnd, Gram, Population, Regressors, RunData, Unknowns


def check(back_end: BackEnd, kernel: str, device: torch.device) -> None:
    """Raise an error unless the kernel agrees with the reference on a tiny problem."""
    whole = torch.ones(1, 1, 1, 1, dtype=torch.int64, device=device)
    one, first = whole[0, 0].double(), 0 * whole[0, 0]
    run_data = RunData(one.repeat(1, 1, 3), np.array([[[1, 3]]]), 9 * one, 1)
    magnitude = one.new_tensor([1, 1, 0, 0]).view(1, 1, 1, 1, 4)
    curved = Population(2 * one[None], 0 * whole, whole, None, one[None, None], None, magnitude)
    trace = one.new_tensor([[[np.nan, 2, 4]]])
    rhs, count = one.new_tensor([[0.5, 0]]), whole[0, 0, 0]
    gram, search = Gram((2 * rhs).diag_embed(), rhs, rhs, one[0], 9 * count, count), first[0]
    calls: dict[str, Any] = {
        "simulate": (curved, run_data, False),
        "normal_equations": (curved, run_data, trace, Unknowns(whole[0] > 0, 1, one, one)),
        "inner_products": (Regressors(2 * one[None], first[None], first[None], first), 1),
        "solve": (gram, first, search),
        "eliminate": (reference.solve(gram, first, search), search, rhs, count, gram.rows),
        "prune": (gram, first, search, rhs, count),
        "forward_order": (gram, first + 1, search, rhs, count, 1),
    }
    if (call := calls.get(kernel)) is None:  # it is the reference's own
        return
    found, expected = (getattr(tried, kernel)(*call) for tried in (back_end, reference))
    if not all(torch.allclose(*pair) for pair in zip(found, expected, strict=True)):
        raise RuntimeError(f"a trial launch of {kernel} gave a wrong result")
