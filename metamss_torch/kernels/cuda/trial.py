"""A first launch of every kernel, which shows whether Triton builds and runs here."""

from typing import Any

import torch

from .. import reference
from ..contract import BackEnd, Population, RunData, Unknowns


def check(back_end: BackEnd, device: torch.device) -> None:
    """Raise an error unless the back end agrees with the reference on a tiny problem."""
    whole = torch.ones(1, 1, 1, 1, dtype=torch.int64, device=device)
    one = whole[0, 0].double()
    run_data = RunData(one.repeat(1, 3), whole.new_tensor([[1, 3]]), 9 * one[0], 1)
    magnitude = one.new_tensor([1, 1, 0, 0]).view(1, 1, 1, 1, 4)
    curved = Population(2 * one[None], 0 * whole, whole, None, one[None, None], None, magnitude)
    trace = reference.simulate(curved, run_data, True).trace
    matrix, rhs = one.new_tensor([[1, 0], [0, 0]]), one.new_tensor([0.5, 0])
    calls: dict[str, Any] = {
        "simulate": (curved, run_data, False),
        "normal_equations": (curved, run_data, trace, Unknowns(whole[0] > 0, 1, one, one)),
        "solve": (matrix, rhs, 0 * whole[0, 0]),
        "eliminate": (reference.solve(matrix, rhs, 0 * whole[0, 0]), rhs, whole[0, 0, 0], 9),
        "forward_order": (matrix, rhs, rhs, 0, 1, 9),
    }
    for name, arguments in calls.items():
        found, expected = (getattr(own, name)(*arguments) for own in (back_end, reference))
        if not all(torch.allclose(*pair) for pair in zip(found, expected, strict=True)):
            raise RuntimeError(f"a trial launch of {name} gave a wrong result")
