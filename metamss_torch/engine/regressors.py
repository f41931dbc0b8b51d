"""The regressor matrix, made one block of rows at a time and never held whole."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..terms import Dictionary
from .device import block_budget


def regressor_blocks(
    signals: Tensor, dictionary: Dictionary, rows: np.ndarray, held: int = 0
) -> Iterator[Tensor]:
    """Yield each term's values, then the first signal's, shape (terms + 1, rows in the block).

    ``held`` is the caller's own number of values a row, which shares the memory budget.
    """
    device = signals.device
    used, factors = np.unique(dictionary.factors, return_inverse=True)
    # Variable 0 is the number one and variable 1 the target, which makes the target one more term.
    variables = np.vstack([[-1, 0], [0, 0], dictionary.variables[used]])
    degree = dictionary.factors.shape[1]
    table = np.vstack([factors.reshape(-1, degree) + 2, [1] + [0] * (degree - 1)])
    columns = torch.as_tensor(table.T.copy(), device=device)
    flat = torch.cat([signals, torch.ones_like(signals[:1])]).flatten()
    starts = (variables[:, 0] % (len(signals) + 1)) * signals.shape[1] - variables[:, 1]
    offsets = torch.as_tensor(starts, device=device)[:, None]
    size = max(64, block_budget(device) // (2 * (len(table) + len(variables)) + held))
    for block in torch.as_tensor(rows, device=device).split(size):
        values = flat.take(offsets + block)
        product = values.index_select(0, columns[0])
        for column in columns[1:]:
            product *= values.index_select(0, column)
        yield product
